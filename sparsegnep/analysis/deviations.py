"""Problems in which players deviate from a point while the others stay."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import ROUNDING, Sparse, Vector
from sparsegnep.certify.optimality import Assessment
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import (
    Aggregates,
    Costs,
    Pair,
    RowDerivatives,
    Rows,
    computed_once,
)
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import (
    diagonal_matrix,
    entry_rows,
    magnitudes,
    read_only,
    scaled,
    stack_rows,
)
from sparsegnep.problem.players import Players
from sparsegnep.problem.problem import Problem

RADIUS = 10  # lengths; without a box, rounding error in a linear cost would be an infinite gain
PULL = 1e-3  # of the stakes: enough to bound a step, too little to show in the forces
VISIBLE = ROUNDING**0.5  # of x: a move that rounding cannot hide, where a vertex shows no length


def _room(found: Assessment) -> Vector:
    """By how much a deviation may raise each row: it is to be no worse than the point."""
    values, g = found.problem.row_values(found.x), slice(found.problem.rows.n_inequalities)
    room = np.zeros(len(values))
    room[g] = np.maximum(-values[g], 0)
    return room


def _without_noise(constants: Vector, terms: Vector) -> Vector:
    """The solver would take what rounding leaves of a 0 for a magnitude of the problem."""
    return np.where(np.abs(constants) > ROUNDING * terms, constants, 0.0)


@dataclass(frozen=True, eq=False)
class ModelDeviation:
    """All best responses at once, for second-order costs and linearised rows."""

    problem: Problem
    source: Vector  # for each of its rows but the fixed variables', the row that it copies


def model_deviation(
    found: Assessment, hessian: OwnHessian, shift: Vector, coalition: Vector | None
) -> ModelDeviation:
    """Each coalition has its own copy of a shared row, and stays within a box.

    Without coalitions all move together and freely, which is as easy as the game itself.
    The model is exact for quadratic games. Price takers keep their gradient fixed.
    """
    whole, x = found.problem, found.x
    y, owner = whole.aggregates.values(x), whole.players.owner
    strategic = whole.players.spread(~whole.players.price_takers).astype(float)
    S, U = (
        scaled(hessian.direct, strategic) + diagonal_matrix(shift),
        scaled(hessian.left, strategic),
    )
    U.eliminate_zeros()
    used = np.unique(U.indices)
    U, B, at_x = U[:, used], hessian.right[used], whole.costs.gradient(x, y)
    terms = magnitudes(S) @ np.abs(x) + magnitudes(U) @ (magnitudes(B) @ np.abs(x))
    at_zero = _without_noise(at_x - S @ x - U @ (B @ x), terms)

    def gradient(other: Vector, y: Vector) -> Vector:
        return np.asarray(at_zero + S @ other + U @ y)

    def values(other: Vector) -> Vector:
        rounding = ROUNDING * (terms + np.abs(at_x)) * np.abs(other - x)
        change = 0.5 * (at_x + gradient(other, B @ other)) * (other - x)
        return whole.players.each(np.add, change + rounding)

    A = whole.rows.derivatives(x, y).own[: whole.n_rows - len(whole.bounds.fixed)]
    source = np.arange(A.shape[0])
    lb, ub, room = whole.bounds.lb, whole.bounds.ub, -whole.row_values(x)
    if coalition is not None:
        room = _room(found)
        radius = RADIUS * np.maximum(found.length, np.nan_to_num(found.reach, posinf=0.0))
        if whole.across.max(found.length) < (least := VISIBLE * whole.across.magnitude(x)):
            radius = np.maximum(radius, least)
        lb, ub = np.maximum(lb, x - radius), np.minimum(ub, x + radius)
        keys = entry_rows(A).astype(np.int64) * len(coalition) + coalition[owner[A.indices]]
        keys, copy = np.unique(keys, return_inverse=True)
        A = sparse.csr_array((A.data, (copy, A.indices)), shape=(len(keys), len(x)))
        A, source = _without_single_entries(found, A, keys // len(coalition), lb, ub)
    bounds = Bounds(lb, ub)
    A = stack_rows([A, diagonal_matrix(np.ones(len(x)))[bounds.fixed]], len(x))
    limit = A @ x + np.append(room[source], (lb - x)[bounds.fixed])
    limit = _without_noise(limit, magnitudes(A) @ np.abs(x))
    derivatives = RowDerivatives.plain(A, B)
    rows = Rows(
        np.full(len(limit), SHARED),
        int(np.searchsorted(source, whole.rows.n_inequalities)),
        lambda other, y: A @ other - limit,
        lambda other, y: derivatives,
    )
    costs = Costs(gradient, lambda other, y: (S, U), values, affine=True)
    return ModelDeviation(
        Problem(whole.players, bounds, costs, Aggregates.linear(B), rows, True), source
    )


def _without_single_entries(
    found: Assessment, A: Sparse, source: Vector, lb: Vector, ub: Vector
) -> tuple[Sparse, Vector]:
    """Turn such rows into bounds. Most copies are, and as rows they would leave no interior."""
    single = np.diff(A.indptr) == 1
    variable, entry = A.indices[A.indptr[:-1][single]], A.data[A.indptr[:-1][single]]
    limit = found.x[variable] + _room(found)[source[single]] / entry
    equal = source[single] >= found.problem.rows.n_inequalities
    np.minimum.at(ub, variable, np.where((entry > 0) | equal, limit, np.inf))
    np.maximum.at(lb, variable, np.where((entry < 0) | equal, limit, -np.inf))
    shut = ub - lb <= ROUNDING * (np.abs(found.x) + found.length)
    lb[shut] = ub[shut] = found.x[shut]
    return A[~single], source[~single]


def frozen_game(found: Assessment) -> Problem:
    """The game with its gradient held at the point, and a slight pull towards that.

    Its multipliers fit this very point, where the game's own would fit the exact solution.
    """
    whole, x, players = found.problem, found.x, found.problem.players
    pull = PULL * players.spread(found.stakes / players.sizes) / found.length**2
    pull = np.nan_to_num(pull, posinf=0.0)  # a fixed variable has no length
    if whole.states:  # these follow the decisions
        pull[whole.states.parts] = 0.0
    at_x = whole.costs.gradient(x, whole.aggregates.values(x))
    pair = diagonal_matrix(pull), sparse.csr_array((whole.n, whole.aggregates.size))
    costs = Costs(lambda other, y: at_x + pull * (other - x), lambda other, y: pair, affine=True)
    return replace(whole, costs=costs, convex=True)


def exact_deviation(found: Assessment, player: int) -> Problem:
    """One player's own nonlinear problem, with the others fixed."""
    whole, own = found.problem, found.problem.players.block(player)
    y = whole.aggregates.values(found.x)
    holds = np.diff(whole.rows.derivatives(found.x, y).own[:, own].indptr) > 0
    held, curvature = np.flatnonzero((whole.rows.owner == player) | holds), whole.rows.curvature
    limit = (whole.rows.values(found.x, y) + _room(found))[held]

    def at(x: Vector) -> Vector:
        return read_only(np.concatenate([found.x[: own.start], x, found.x[own.stop :]]))

    def own_part(pair: Pair) -> Pair:
        return pair[0][own, own], pair[1][own]

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        rows = whole.rows.derivatives(at(x), y)
        return RowDerivatives.plain(rows.own[held][:, own], rows.aggregate[:, own])

    return Problem(
        Players(whole.players.sizes[[player]], np.zeros(1, dtype=bool)),
        Bounds(whole.bounds.lb[own], whole.bounds.ub[own]),
        Costs(
            lambda x, y: whole.costs.gradient(at(x), y)[own],
            lambda x, y: own_part(whole.costs.jacobian(at(x), y)),
        ),
        replace(
            whole.aggregates,
            values=lambda x: whole.aggregates.values(at(x)),
            jacobian=lambda x: whole.aggregates.jacobian(at(x))[:, own],
        ),
        Rows(
            np.zeros(len(held), dtype=int),
            int(np.searchsorted(held, whole.rows.n_inequalities)),
            lambda x, y: whole.rows.values(at(x), y)[held] - limit,
            computed_once(derivatives, whole.rows.linear),
            curvature
            and (lambda x, y, v: own_part(curvature(at(x), y, np.bincount(held, v, whole.n_rows)))),
        ),
    )
