#!/bin/bash
# A sweep in four shares: sbatch array.sbatch sweep.toml results
#SBATCH --time=01:00:00
#SBATCH --array=0-3
#SBATCH --cpus-per-task=1

exec sparsegnep sweep "$1" --out "$2"
