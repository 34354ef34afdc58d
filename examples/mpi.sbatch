#!/bin/bash
# A sweep on MPI ranks, of which the first hands out the cases: sbatch mpi.sbatch sweep.toml results
#SBATCH --time=01:00:00
#SBATCH --ntasks=3
#SBATCH --cpus-per-task=1

exec mpiexec -n "$SLURM_NTASKS" sparsegnep sweep "$1" --out "$2" --engine mpi
