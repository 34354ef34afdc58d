#!/bin/bash
# One routing game on many ranks, which survives the time limit: sbatch ranks.sbatch routing NET TRIPS
#SBATCH --time=04:00:00
#SBATCH --ntasks=2
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@120

# Open MPI needs pmix, and MPICH pmi2; `srun --mpi=list` shows what there is.
srun --mpi="${MPI_KIND:-pmix}" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    sparsegnep "$@" --checkpoint "solve-$SLURM_JOB_ID.npz" --out "solve-$SLURM_JOB_ID"
code=$?
if [ "$code" -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$code"
