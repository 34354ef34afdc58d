#!/bin/bash
# One long solve that survives the time limit: sbatch requeue.sbatch routing NET TRIPS
#SBATCH --time=04:00:00
#SBATCH --cpus-per-task=2
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@120

# The warning signal reaches job steps only, hence srun. It does not inherit --cpus-per-task.
srun --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" sparsegnep "$@" \
    --checkpoint "solve-$SLURM_JOB_ID.npz" --out "solve-$SLURM_JOB_ID"
code=$?
if [ "$code" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
