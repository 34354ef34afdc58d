"""Sweeps: many cases on a local pool, MPI ranks, a job array or any executor."""

from sparsegnep.batch.sweep import run_sweep

__all__ = ["run_sweep"]
