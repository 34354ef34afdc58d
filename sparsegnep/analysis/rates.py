"""The observed speed of convergence, beside what the paper proves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.analysis.final_point import final_point
from sparsegnep.solver.options import choose_delta, choose_zeta
from sparsegnep.solver.result import Kind, Result
from sparsegnep.storage.figures import new_figure

LAST_STEPS = 3  # over which the rate is measured


@dataclass(frozen=True)
class Convergence:
    """Measured on ‖H‖ over the last steps; NaN if the run was too short."""

    rate: float  # the largest of the last three ratios; below 1 is Q-linear (Theorem 4.12)
    order: float  # p in ‖H_{k+1}‖ = ‖H_k‖^p, for the last step
    proven_order: float | None  # 1, or 1 + δ (Theorem 5.2); None for "accelerated"
    iteration_bound: int | None  # Corollary 4.11; None unless the method is "linear"


def convergence(game: Any, result: Result) -> Convergence:
    """Measure how fast a run converged.

    Args:
        game: A Game or a Model.
        result: A result of it.

    Returns:
        The measured `rate` and `order`, the paper's `proven_order`, and the `iteration_bound` of
        Corollary 4.11.
    """
    m = final_point(game, result).problem.counted_inequalities
    history = [record for record in result.history if record.kind != Kind.POLISH]
    norms = np.array([record.residual for record in history if record.residual > 0])
    falls = np.diff(np.log(norms))
    rate = float(np.exp(falls[-LAST_STEPS:].max())) if falls.size else math.nan
    order = (
        float(np.log(norms[-1]) / np.log(norms[-2])) if falls.size and norms[-2] < 1 else math.nan
    )
    if result.method == "accelerated":
        return Convergence(rate, order, None, None)
    if result.method == "superlinear":
        return Convergence(rate, order, 1 + choose_delta(result.options, m), None)
    margin = choose_zeta(result.options, m) - m
    sigma, shortest = (
        max(record.sigma for record in history),
        min(record.step for record in history),
    )
    # ψ falls by at least this per step, and ψ >= 2(ζ - m) ln‖H‖. The corollary as printed
    # has a 4 under ln ε, which does not follow from that.
    fall = 2 * result.options.gamma * margin * (1 - sigma) * shortest
    bound = (history[0].potential - 2 * margin * math.log(result.tol)) / fall
    return Convergence(rate, order, 1.0, max(math.ceil(bound), 0) if math.isfinite(bound) else 0)


def plot_convergence(*results: Result) -> Any:
    """Returns a Matplotlib figure of ‖H‖ and the step lengths of one or more `results`."""
    figure = new_figure(7, 5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for result in results:
        label = f"{result.method}: {result.status}, {result.iterations} iterations"
        top.semilogy([record.residual for record in result.history], marker=".", label=label)
        steps = [record.step for record in result.history[1:]]
        bottom.plot(range(1, len(steps) + 1), steps, marker=".")
    top.set(ylabel="‖H‖", title="Convergence")
    top.legend()
    bottom.set(xlabel="iteration", ylabel="step", ylim=(0, 1.1))
    bottom.xaxis.get_major_locator().set_params(integer=True)
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
    return figure
