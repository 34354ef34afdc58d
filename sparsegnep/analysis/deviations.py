"""Problems in which players deviate from a point while the others stay."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sparsegnep.annotations import FEW_ROUNDINGS, ROUNDING, Sparse, Vector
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
    column_maxima,
    diagonal_matrix,
    entry_rows,
    keep_entries,
    magnitudes,
    read_only,
    scaled,
    stack_rows,
)
from sparsegnep.problem.players import NOBODY, Players
from sparsegnep.problem.problem import Problem
from sparsegnep.ranks.across import NONE

RADIUS = 10  # lengths; without a box, rounding error in a linear cost would be an infinite gain
TRACE = 1e-8  # of a curved row's terms: far less than its linearisation errs by
PULL = 1e-3  # of the cost scales: enough to bound a step, too little to show in the forces


def _room(found: Assessment) -> Vector:
    """By how much a deviation may raise each row: it is to be no worse than the point.

    A slack of a few roundings is none, or a player that the row shuts out would seem to gain.
    """
    values, g = found.problem.row_values(found.x), slice(found.problem.rows.n_inequalities)
    room = np.zeros(len(values))
    room[g] = np.where(-values[g] > FEW_ROUNDINGS * found.row_scales[g], -values[g], 0.0)
    return room


def _without_noise(constants: Vector, terms: Vector) -> Vector:
    """The solver would take what rounding leaves of a 0 for a magnitude of the problem."""
    return np.where(np.abs(constants) > ROUNDING * terms, constants, 0.0)


def _without_traces(found: Assessment, slopes: Sparse) -> Sparse:
    """The solver would take what is left of a vanishing slope for a magnitude.

    One that is the same a length away is real, however little its variable is used.
    """
    whole, x, rows = found.problem, found.x, entry_rows(slopes)
    terms = np.abs(slopes.data) * found.length[slopes.indices]
    of_rows = whole.across_rows.completed(np.bincount(rows, terms, whole.n_rows))
    inwards = np.where(x - whole.bounds.lb < whole.bounds.ub - x, 1.0, -1.0)
    other = read_only(whole.bounds.keep_inside(x + inwards * found.length))
    there = whole.rows.derivatives(other, whole.aggregates.values(other)).own
    if not slopes.nnz:  # only now, since other ranks join in the evaluations
        return slopes
    is_steady = np.isclose(there[rows, slopes.indices], slopes.data, rtol=0.5, atol=0)
    return keep_entries(slopes, is_steady | (terms > TRACE * of_rows[rows]))


@dataclass(frozen=True, eq=False)
class ModelDeviation:
    """All best responses at once, for second-order costs and linearised rows."""

    problem: Problem
    source: Vector  # for each of its rows but the fixed variables', the row that it copies


def model_deviation(
    found: Assessment, hessian: OwnHessian, shift: Vector, is_joint: Vector | None
) -> ModelDeviation:
    """Each player has its own copy of a shared row, and stays within a box.

    The players marked `is_joint` have one copy between them. Without marks, all
    move together and freely, which is as easy as the game itself.
    The model is exact for quadratic games. Price takers keep their gradient fixed.
    """
    whole, x = found.problem, found.x
    y = whole.aggregates.values(x)
    strategic = whole.players.spread(~whole.players.price_takers).astype(float)
    S, U = (
        scaled(hessian.direct, strategic) + diagonal_matrix(shift),
        scaled(hessian.left, strategic),
    )
    U.eliminate_zeros()
    used = np.unique(U.indices)
    U, B, at_x = U[:, used], hessian.right[used], found.gradient
    terms = magnitudes(S) @ np.abs(x) + magnitudes(U) @ (magnitudes(B) @ np.abs(x))
    at_zero = _without_noise(at_x - S @ x - U @ (B @ x), terms)

    def gradient(other: Vector, y: Vector) -> Vector:
        return np.asarray(at_zero + S @ other + U @ y)

    def values(other: Vector) -> Vector:
        rounding = ROUNDING * (terms + np.abs(at_x)) * np.abs(other - x)
        change = 0.5 * (at_x + gradient(other, B @ other)) * (other - x)
        return whole.players.each(np.add, change + rounding)

    pins = len(whole.bounds.fixed)
    A = whole.rows.derivatives(x, y).own[: whole.n_rows - pins]
    if not whole.rows.linear:
        A = _without_traces(found, A)
    source, common = np.arange(A.shape[0]), whole.rows.common
    lb, ub, room = whole.bounds.lb, whole.bounds.ub, -whole.row_values(x)
    if is_joint is not None:
        room = _room(found)
        terms_of_rows = whole.across_rows.completed(np.pad(abs(A) @ found.length, (0, pins)))
        beside = column_maxima(A, terms_of_rows[source], -1)  # it may have to balance others
        radius = RADIUS * np.maximum(found.length, beside)
        lb, ub = np.maximum(lb, x - radius), np.minimum(ub, x + radius)
        A, source, common = _copies(whole, A, is_joint)
        is_single = np.diff(A.indptr) == 1
        is_single[common] = False
        _tighten(found, A[is_single], source[is_single], lb, ub)
        A, source = A[~is_single], source[~is_single]
        common = (np.cumsum(~is_single) - 1)[common]
    bounds = Bounds(lb, ub)
    A = stack_rows([A, diagonal_matrix(np.ones(len(x)))[bounds.fixed]], len(x))
    completed = whole.across.sharing(common).completed
    limit = completed(A @ x) + np.append(room[source], (lb - x)[bounds.fixed])
    limit = _without_noise(limit, completed(magnitudes(A) @ np.abs(x)))
    derivatives = RowDerivatives.plain(A, B)
    rows = Rows(
        np.full(len(limit), SHARED),
        int(np.searchsorted(source, whole.rows.n_inequalities)),
        lambda other, y: completed(A @ other) - limit,
        lambda other, y: derivatives,
        common=common,
    )
    costs = Costs(gradient, lambda other, y: (S, U), values, affine=True)
    return ModelDeviation(
        Problem(
            whole.players, bounds, costs, Aggregates.linear(B), rows, True, across=whole.across
        ),
        source,
    )


def _copies(whole: Problem, A: Sparse, is_joint: Vector) -> tuple[Sparse, Vector, Vector]:
    """The rows' copies, the row of each, and those in which the joint players of all ranks meet."""
    joint, stride = len(is_joint), np.int64(len(is_joint) + 1)
    coalition = np.where(is_joint, joint, np.arange(joint))[whole.players.owner[A.indices]]
    common = whole.rows.common * stride + joint if whole.across.any(is_joint) else NONE
    keys, copy = np.unique(
        np.append(common, entry_rows(A) * stride + coalition), return_inverse=True
    )
    copies = sparse.csr_array((A.data, (copy[len(common) :], A.indices)), (len(keys), whole.n))
    return copies, keys // stride, copy[: len(common)]


def _tighten(found: Assessment, A: Sparse, source: Vector, lb: Vector, ub: Vector) -> None:
    """Turn rows of one entry into bounds. Most copies are, and would leave no interior."""
    limit = found.x[A.indices] + _room(found)[source] / A.data
    equal = source >= found.problem.rows.n_inequalities
    np.minimum.at(ub, A.indices, np.where((A.data > 0) | equal, limit, np.inf))
    np.maximum.at(lb, A.indices, np.where((A.data < 0) | equal, limit, -np.inf))
    shut = ub - lb <= ROUNDING * (np.abs(found.x) + found.length)
    lb[shut] = ub[shut] = found.x[shut]


def stakes(found: Assessment, prices: Vector) -> Vector:
    """Each player's cost scale. A price's is at least its market's value at these `prices`."""
    problem = found.problem
    values = problem.players.each(np.add, np.abs(prices) * found.force_scales)
    return np.where(problem.is_price, np.fmax(found.cost_scales, values), found.cost_scales)


def frozen_game(found: Assessment) -> Problem:
    """The game with its first derivatives held at the point, and a slight pull towards that.

    Its multipliers fit this very point, where the game's own would fit the exact solution.
    """
    whole, x, players = found.problem, found.x, found.problem.players
    pull = PULL * players.spread(stakes(found, found.length) / players.sizes) / found.length**2
    pull = np.nan_to_num(pull, posinf=0.0)  # a fixed variable has no length
    if whole.states:  # these follow the decisions
        pull[whole.states.parts] = 0.0
    at_x = found.gradient
    pair = diagonal_matrix(pull), sparse.csr_array((whole.n, whole.aggregates.size))
    costs = Costs(lambda other, y: at_x + pull * (other - x), lambda other, y: pair, affine=True)
    return replace(whole if whole.rows.linear else _linearised(whole, x), costs=costs, convex=True)


def _linearised(whole: Problem, x: Vector) -> Problem:
    """The problem with the tangents at x in the place of its rows and aggregates."""
    y = whole.aggregates.values(x)
    at_x, slopes = whole.rows.values(x, y), whole.rows.derivatives(x, y)
    offset = y - whole.across_aggregates.completed(slopes.aggregate @ x)
    aggregates = Aggregates.linear(slopes.aggregate, offset, whole.across_aggregates)

    def values(other: Vector, totals: Vector) -> Vector:
        direct = whole.across_rows.completed(slopes.by_x @ (other - x))
        return np.asarray(at_x + direct + slopes.by_y @ (totals - y))

    rows = replace(whole.rows, values=values, derivatives=lambda x, y: slopes, curvature=None)
    return replace(whole, aggregates=aggregates, rows=rows)


def exact_deviation(found: Assessment, player: int) -> Problem:
    """One player's own nonlinear problem, with the others fixed.

    Other ranks must join in each evaluation. They get an idle variable, whose solution is 1:
    at 0 it would show the judge no scale, and have to be met to the last digit.
    """
    whole, own = found.problem, found.problem.players.block(player)
    idle = int(player == NOBODY)
    y = whole.aggregates.values(found.x)
    holds = np.diff(whole.rows.derivatives(found.x, y).own[:, own].indptr) > 0
    held, curvature = (
        np.flatnonzero(((whole.rows.owner == player) | holds) & (not idle)),
        whole.rows.curvature,
    )
    limit = (whole.rows.values(found.x, y) + _room(found))[held]

    def at(x: Vector) -> Vector:
        return read_only(np.concatenate([found.x[: own.start], x[idle:], found.x[own.stop :]]))

    def own_part(pair: Pair) -> Pair:
        if idle:
            return diagonal_matrix(np.ones(1)), sparse.csr_array((1, len(y)))
        return pair[0][own, own], pair[1][own]

    def columns(matrix: Sparse) -> Sparse:
        return sparse.csr_array((matrix.shape[0], 1)) if idle else matrix[:, own]

    def derivatives(x: Vector, y: Vector) -> RowDerivatives:
        rows = whole.rows.derivatives(at(x), y)
        return RowDerivatives.plain(columns(rows.own[held]), columns(rows.aggregate))

    return Problem(
        Players(np.array([own.stop - own.start + idle]), np.zeros(1, dtype=bool)),
        Bounds(
            np.append(whole.bounds.lb[own], [-np.inf] * idle),
            np.append(whole.bounds.ub[own], [np.inf] * idle),
        ),
        Costs(
            lambda x, y: np.append(whole.costs.gradient(at(x), y)[own], x[:idle] - 1),
            lambda x, y: own_part(whole.costs.jacobian(at(x), y)),
        ),
        replace(
            whole.aggregates,
            values=lambda x: whole.aggregates.values(at(x)),
            jacobian=lambda x: columns(whole.aggregates.jacobian(at(x))),
        ),
        Rows(
            np.zeros(len(held), dtype=int),
            int(np.searchsorted(held, whole.rows.n_inequalities)),
            lambda x, y: whole.rows.values(at(x), y)[held] - limit,
            computed_once(derivatives, whole.rows.linear),
            curvature
            and (lambda x, y, v: own_part(curvature(at(x), y, np.bincount(held, v, whole.n_rows)))),
        ),
        across=whole.across,
    )
