"""From the judge's findings to a status."""

from sparsegnep.annotations import Vector
from sparsegnep.certify.farkas import conflict, violated_empty_rows
from sparsegnep.certify.minimality import Deviation, better_deviation, name_of
from sparsegnep.certify.optimality import Assessment, Findings
from sparsegnep.certify.status import Status, Stop
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.problem import Problem

NAMED = 12  # constraints in a message


def verdict(found: Findings, tol: float, resources: Resources) -> tuple[Stop, Deviation | None]:
    """At a point within `tol` of the KKT conditions: the status, and any deviation that gains."""
    assert found.residuals.within(tol)
    deviation = None
    if not found.problem.convex:
        assert isinstance(found, Assessment)
        deviation = better_deviation(found, tol, resources)
    if deviation is None:
        return Stop(Status.SOLVED, "The KKT conditions of all players hold to the tolerance."), None
    reason = (
        f"The KKT conditions hold, but this is no equilibrium: "
        f"{name_of(found.problem, deviation.player)} is not at a minimum, "
        f"and gains {deviation.gain:.3g} by moving."
    )
    return Stop(Status.NOT_EQUILIBRIUM, reason), deviation


def refuse_empty_rows(problem: Problem, found: Assessment | None = None) -> None:
    """Raise Stop if a row without variables is violated, which needs no search."""
    if names := violated_empty_rows(problem, found.violations if found else None):
        raise Stop(Status.INFEASIBLE, f"No variable can help to meet {_listed(names)}.", names)


def refuse_if_proven(problem: Problem, x: Vector, weights: Vector) -> None:
    """Raise Stop if these weights on the rows prove that no point meets them."""
    if names := conflict(problem, x, weights):
        proviso = "" if problem.rows.linear else ", if they are as convex as they look"
        reason = f"No point meets all constraints{proviso}. In conflict: {_listed(names)}."
        raise Stop(Status.INFEASIBLE, reason, names)


def _listed(names: tuple[str, ...]) -> str:
    names = tuple(dict.fromkeys(names))  # each player has a copy of a state's equation
    more = "; and more (see Result.conflict)" if len(names) > NAMED else ""
    return "; ".join(names[:NAMED]) + more
