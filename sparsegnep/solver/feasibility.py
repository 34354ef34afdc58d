"""Minimising the violations, for a feasible point or a Farkas vector that the judge checks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import ROUNDING, TINY, Sparse, Vector
from sparsegnep.certify.verdicts import refuse_empty_rows, refuse_if_proven
from sparsegnep.linalg.analysis import Context
from sparsegnep.linalg.factorization import Factorization
from sparsegnep.linalg.interface import Interface
from sparsegnep.linalg.libraries import Outer, Singular
from sparsegnep.problem.patterns import diagonal_matrix, magnitudes, scaled
from sparsegnep.problem.transforms.elastic import least_violation
from sparsegnep.problem.transforms.equilibration import Equilibration
from sparsegnep.problem.transforms.lifting import Lifting
from sparsegnep.solver.loop import solve_auxiliary
from sparsegnep.solver.options import Settings
from sparsegnep.solver.point import carried, functions_at
from sparsegnep.solver.rule import Task
from sparsegnep.solver.start.points import perturbed
from sparsegnep.solver.start.scaling import locally_equilibrated
from sparsegnep.solver.state import State

SEARCH = Settings(tol=1e-9, max_iter=150)  # the least violation is an ordinary linear program
SETTLED = 1e-12  # a merit at which it may end unjudged, since only the proof must hold
NEARLY = 0.1  # a relative violation that steps mend without giving up the point
NOISE = (1e-4, 1e-8, 0.0)  # shares of the largest multiplier below which the others may be 0
VANISHED = 1e-4  # of a multiplier: what a repair leaves of one that should be 0
REPAIRS, REFINEMENTS = 12, 10  # a repair may tip other slopes; a refinement undoes the damping
DAMPING = 1e-13  # for slopes that depend on each other


def restored(task: Task, state: State) -> Vector | None:
    """An x of least violation, unless the best iterate is nearly feasible.

    Raises Stop if the multipliers there prove that no point is.
    """
    problem = task.problem
    best = replace(state, point=state.best or state.point)
    if replace(best.assessment.residuals, primal=0.0).within(task.settings.tol**0.5):
        refuse_empty_rows(problem, best.assessment)
    if best.assessment.residuals.primal <= task.settings.tol:
        return None
    point = best.point if state.scaling else locally_equilibrated(best.point)[0]
    if not problem.rows.linear:  # a symmetry may have trapped the run, and would trap the search
        point = (
            shaken if (shaken := functions_at(point.problem, perturbed(point))).is_finite else point
        )
    units, point = point.problem.find(Equilibration), carried(point, problem)
    assert units is not None
    rows, lifting = point.derivatives, Lifting(problem, point.derivatives)
    unit = problem.row_terms(rows, units.x_unit) / np.maximum(problem.row_lengths(rows.by_x), 1)
    unit = lifting.rows_forth(unit, magnitudes(rows.aggregate) @ units.x_unit)
    costless, x = lifting.problem, lifting.x_forth(point.x, point.y)
    G = costless.rows.derivatives(x, x[:0]).by_x
    relaxed, change = least_violation(costless, G, np.where(unit > 0, unit, 1.0))
    guess = None if problem.rows.linear else change.joined(x, 0.0)
    # No repair of the weights makes up for an inexact x, on which curved rows' slopes depend.
    tol = SEARCH.tol if problem.rows.linear else SETTLED
    settings = replace(SEARCH, tol=tol, options=replace(task.settings.options, zeta=None))
    least = Task(relaxed, settings, task.resources, guess)
    found = solve_auxiliary(least, lambda state: state.watch.current < SETTLED).assessment
    x = change.x_back(found.x)
    if costless.across_rows.dot(found.v, costless.row_values(x)) > SEARCH.tol:
        search = replace(task, problem=costless)
        for weights in _candidates(search, x, found.v, np.abs(found.v) * unit):
            refuse_if_proven(problem, lifting.x_back(x), lifting.rows_back(weights))
    return lifting.x_back(x) if best.assessment.residuals.primal > NEARLY else None


def _candidates(task: Task, x: Vector, weights: Vector, importance: Vector) -> Iterator[Vector]:
    """The multipliers with less and less noise cut off, each with its slopes repaired."""
    problem, across = task.problem, task.problem.across
    G = problem.rows.derivatives(x, problem.aggregates.values(x)).by_x
    share = problem.across_rows.dot(weights, problem.row_values(x)) / (2 * problem.whole_n)
    yield weights
    for noise in NOISE:
        kept = np.where(importance > noise * across.max(importance), weights, 0.0)
        tied = np.zeros(problem.n, dtype=bool)
        for _ in range(REPAIRS):
            yield kept
            slope, terms = G.T @ kept, magnitudes(G).T @ np.abs(kept)
            room = np.where(slope > 0, x - problem.bounds.lb, problem.bounds.ub - x)
            harmful = (np.abs(slope) > ROUNDING * terms) & (np.abs(slope) * room > share)
            if not across.any(harmful & ~tied):
                break
            tied = (terms > 0) & (tied | harmful)
            try:
                with across.together():
                    A = scaled(G, kept, 1 / np.maximum(terms, TINY))[:, tied]
                    kept = kept * _factors(task, A)
            except Singular:
                break


def _factors(task: Task, A: Sparse) -> Vector:
    """The factors nearest to 1 for which Aᵀ factors = 0; those that vanish are exactly 0."""
    (rows, columns), across, context = A.shape, task.problem.across_rows, Context(task.resources)
    if not (columns or across.common.size):
        return np.ones(rows)
    outer = None
    if across.common.size:
        interface = Interface("quasidefinite", context, across)
        interface.diagonal = lambda: np.ones(len(across.common))
        outer = Outer(across.common, interface)
    of_rows = diagonal_matrix(1.0 * ~across.is_common(rows))
    blocks = [[of_rows, A], [None, diagonal_matrix(np.full(columns, -DAMPING))]]
    factorization = Factorization("quasidefinite", context, outer=outer)
    factorization.factor(sparse.block_array(blocks, format="csc"))
    factors = np.ones(rows)
    for _ in range(REFINEMENTS):
        factors -= factorization.solve(np.append(np.zeros(rows), A.T @ factors))[:rows]
    return np.where(factors > VANISHED, factors, 0.0)
