"""Checking answers, differentiating equilibria, and observing the paper's theory on a run."""

from sparsegnep.analysis.assumptions import check_assumptions
from sparsegnep.analysis.derivatives import check_derivatives
from sparsegnep.analysis.indicator import active_set
from sparsegnep.analysis.rates import convergence, plot_convergence
from sparsegnep.analysis.shifts import derivative

__all__ = [
    "active_set",
    "check_assumptions",
    "check_derivatives",
    "convergence",
    "derivative",
    "plot_convergence",
]
