"""Naming the equations that hold worst, so that a failure says where."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.optimality import Assessment
from sparsegnep.problem.problem import Problem

NAMED = 3  # of each kind
UNSETTLED = 10  # times √tol, by which a constraint that is active without a multiplier may be off


def _worst(errors: Vector, least: float) -> list[int]:
    """The places of the few largest errors above `least`. NaN counts as the largest."""
    errors = np.nan_to_num(errors, nan=np.inf)
    places = np.flatnonzero(errors > least)
    return list(places[np.argsort(-errors[places], kind="stable")[:NAMED]].tolist())


def _sentence(problem: Problem, opening: str, names: list[str]) -> str:
    listed = dict.fromkeys(problem.across.named(names)[:NAMED])
    return f"{opening}: {'; '.join(listed)}." if listed else ""


def worst_equations(found: Assessment, tol: float) -> str:
    """Sentences on what misses `tol` most. Inequalities come first: balances only pass it on."""
    problem, g = found.problem, found.problem.rows.n_inequalities
    row, variable = problem.rows.name, problem.bounds.variable_name
    of_inequalities, of_equalities = np.split(found.row_errors, [g])
    kinds = {
        "Most violated": [row(j) for j in _worst(of_inequalities, tol)],
        "Equalities that hold worst": [row(g + j) for j in _worst(of_equalities, tol)],
        "Least optimal": [
            variable(i) for i in _worst(np.maximum(found.force_errors, found.bound_pairs), tol)
        ],
        "Slack, but with a multiplier": [row(j) for j in _worst(found.row_pairs, tol)],
    }
    return " ".join(filter(None, (_sentence(problem, *kind) for kind in kinds.items())))


def unsettled_variables(found: Assessment, tol: float) -> str:
    """A sentence on the variables of which `tol` has not settled even half its digits, if any."""
    if found.problem.rows.network:  # only the totals of its flows are unique
        return ""
    worst = _worst(found.unsettled, UNSETTLED * np.sqrt(tol))
    names = [found.problem.bounds.variable_name(i) for i in worst]
    return _sentence(found.problem, "The tolerance leaves unsettled", names)


def runaways(problem: Problem, distances: Vector) -> str:
    """A sentence on the variables that have gone farthest, each in its expected size."""
    farthest = _worst(distances, np.sqrt(problem.across.max(distances)))
    return _sentence(problem, "Running off", [problem.bounds.variable_name(i) for i in farthest])
