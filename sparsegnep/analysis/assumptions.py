"""A report on the paper's assumptions (A1) to (A8) for one run."""

from dataclasses import dataclass
from math import nan
from typing import Any, Literal

import numpy as np

from sparsegnep.analysis.final_point import final_point
from sparsegnep.analysis.matrix_conditions import SINGULAR, MatrixConditions
from sparsegnep.certify.status import Status
from sparsegnep.problem.transforms.merging import find_copies
from sparsegnep.solver.point import Point
from sparsegnep.solver.result import Result
from sparsegnep.solver.start.scaling import locally_equilibrated

GROWN = 1e3  # times its first value: a ratio that has no bound along the run
VANISHED, UNDECIDED = 1e-6, 30  # a scaled λ and w below the first, or the second times √(λw)


@dataclass(frozen=True)
class Finding:
    """`value` is the number that `detail` speaks of; NaN if there is none."""

    verdict: Literal["holds", "fails", "undecided"]
    value: float
    detail: str


class AssumptionReport(dict[str, Finding]):
    """Findings under the keys "A1" to "A8"."""

    def __str__(self) -> str:
        return "\n".join(
            f"({name}) {item.verdict:9} {item.value:9.2e}  {item.detail}"
            for name, item in self.items()
        )


def _bounded(result: Result) -> Finding:
    largest = max(record.largest for record in result.history)
    if result.status in (Status.DIVERGED, Status.INFEASIBLE):
        return Finding("fails", largest, "the largest entry of x and λ; they grew without bound")
    converged = result.status in (Status.SOLVED, Status.NOT_EQUILIBRIUM)
    return Finding("holds" if converged else "undecided", largest, "the largest entry of x and λ")


def _copies(point: Point, result: Result) -> tuple[Finding, Finding]:
    """(A2) and (A7)."""
    problem = point.problem
    if np.array_equal(find_copies(problem), np.arange(problem.n_rows)):
        finding = Finding("holds", 0.0, "the difference between copies, which are stored once")
        return finding, finding
    same_start = Finding(
        "holds", 0.0, "the difference between copies of w⁰, which depends on g alone"
    )
    if any(record.delta for record in result.history):
        return same_start, Finding("undecided", nan, "copies were solved apart, and inexactly")
    return same_start, Finding("holds", 0.0, "the residual, since all solves were exact")


def _centring(result: Result) -> Finding:
    steps = [record for record in result.history[:-1] if record.sigma > 0 and record.smallest > 0]
    ratios = [record.sigma * record.mu / (record.smallest * record.residual) for record in steps]
    detail = "the least c for which σμ / min H <= c ‖H‖ along the run"
    if result.method != "accelerated":
        return Finding("holds", max(ratios, default=0.0), detail)
    grew = bool(ratios) and max(ratios) > GROWN * ratios[0]
    return Finding(
        "fails" if grew else "undecided",
        max(ratios, default=0.0),
        f"{detail}; this σ does not aim at it",
    )


def _nonsingular_curvature(conditions: MatrixConditions, constant: bool) -> Finding:
    value, detail = (
        conditions.reciprocal_condition(np.empty(0, dtype=int)),
        "the reciprocal condition of JxF",
    )
    if value is None:
        return Finding("undecided", nan, "JxF is too large to factor")
    if value < SINGULAR:
        return Finding("fails", value, detail)
    return (
        Finding("holds", value, detail)
        if constant
        else Finding("undecided", value, f"{detail}, at the last iterate only")
    )


def _regular_solution(point: Point, conditions: MatrixConditions) -> Finding:
    problem = point.problem
    scaled, worth = locally_equilibrated(point)
    distance, pressure = scaled.slack, worth.pressure(scaled)
    larger = np.maximum(distance, pressure)
    degenerate = np.flatnonzero(
        larger <= np.maximum(VANISHED, UNDECIDED * np.sqrt(distance * pressure))
    )
    if degenerate.size:
        row = int(degenerate[np.argmin(larger[degenerate])])
        name = (
            problem.bounds.name(row)
            if row < problem.bounds.count
            else problem.rows.name(row - problem.bounds.count)
        )
        return Finding(
            "fails", float(point.dual[row]), f"the multiplier of {name}, which is active"
        )
    active = np.flatnonzero(pressure > distance)
    value = conditions.reciprocal_condition(
        np.append(active, np.arange(problem.m, len(point.dual)))
    )
    if value is None:
        return Finding(
            "undecided", nan, "the multipliers are positive, but M is too large to factor"
        )
    detail = "the reciprocal condition of the active rows' system"
    if value < SINGULAR:
        return Finding("fails", value, f"{detail}; they are dependent, or x is not isolated")
    agree = conditions.minors_agree(active)
    if agree is None:
        return Finding(
            "undecided", value, f"{detail}; the first part holds, the signs of det M are too many"
        )
    return (
        Finding("holds", value, detail)
        if agree
        else Finding("fails", value, f"{detail}; det M changes sign")
    )


def _nonsingular_newton(point: Point, conditions: MatrixConditions, a4: Finding) -> Finding:
    if a4.verdict == "fails":
        return Finding("undecided", nan, "the test by P₀ needs (A4)")
    if conditions.reciprocal_condition(np.arange(point.problem.m, len(point.dual))) == 0:
        return Finding("fails", 0.0, "the reciprocal condition of the equalities' system")
    minor, detail = conditions.least_principal_minor(), "the least principal minor of M (P₀)"
    if minor is None:
        return Finding("undecided", nan, "M has too many principal minors to test for P₀")
    if minor < -SINGULAR:  # P₀ is necessary only if the constraints are linear
        return Finding("fails" if point.problem.rows.linear else "undecided", minor, detail)
    return Finding(a4.verdict, minor, detail)


def _forcing(result: Result) -> Finding:
    inexact = [record for record in result.history if record.delta]
    floored = sum(record.floored for record in inexact)
    worst = max(
        (record.delta / record.smallest for record in inexact if not record.floored), default=0.0
    )
    detail = "the largest δ_k / min H" + (
        f", without {floored} steps at the floor of δ_k" if floored else ""
    )
    return Finding(
        "holds" if worst <= result.options.c_tilde * (1 + SINGULAR) else "fails", worst, detail
    )


def check_assumptions(game: Any, result: Result) -> AssumptionReport:
    """Test the paper's assumptions (A1) to (A8) on a run.

    Args:
        game: A Game or a Model.
        result: A result of it.

    Returns:
        A dict from "A1" to "A8", which prints as a table. Each finding has a `verdict` of "holds",
        "fails" or "undecided", a `value` and a `detail`.
    """
    with np.errstate(all="ignore"):
        point = final_point(game, result)
        conditions = MatrixConditions(point)
        a1, (a2, a7) = _bounded(result), _copies(point, result)
        a4 = _nonsingular_curvature(conditions, point.problem.affine)
        a5 = Finding("undecided", nan, "the run reached no solution")
        if a1.verdict == "holds":
            a5 = _regular_solution(point, conditions)
        a6 = _nonsingular_newton(point, conditions, a4)
    findings = (a1, a2, _centring(result), a4, a5, a6, a7, _forcing(result))
    return AssumptionReport({f"A{number}": finding for number, finding in enumerate(findings, 1)})
