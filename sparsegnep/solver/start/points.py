"""Starting points."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sparsegnep.annotations import LEAST, ROUNDING, Vector
from sparsegnep.kkt.matrix import NewtonMatrix
from sparsegnep.kkt.refinement import Regularization
from sparsegnep.kkt.solver import LinearSolver
from sparsegnep.linalg.libraries import Singular
from sparsegnep.problem.patterns import squares, with_values
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.solver.dual_scaling import DualScaling
from sparsegnep.solver.point import Point, evaluate, functions_at, newton_matrix
from sparsegnep.solver.start.balancing import balanced
from sparsegnep.solver.start.magnitudes import (
    moves_together,
    near_guess,
    variable_magnitudes,
)
from sparsegnep.solver.start.scaling import estimate_scaling
from sparsegnep.solver.start.ties import tied_variables
from sparsegnep.solver.start.units import Units

# The scaled λw at the start. Less lets μ fall before the point is feasible, but a game that
# may be nonconvex starts at 1, or the barrier would carry it far from its first point.
CENTRE, WIDER = 10.0, 10
WIDEST_MARGIN = 0.4  # of a box, so that the margins of its two sides never meet
GUESS_MARGIN = 0.1  # of the usual: a guess is the user's choice among equilibria
SMALL_MARGIN = 1e-2  # in the user's units, where the game is not defined farther inside
RETREATS = 30  # halvings of the way to a start at which the game is not defined
IGNORED = 1e8  # the softness that keeps the inequalities out of the projection
PROJECTION = 1e-9, 1e-3  # its regularisation, for redundant rows, and its rough accuracy
FARTHEST = 1e2  # times the distance to each row alone: the longest projection that is believed
PERTURBATION = 0.1  # in units of x: enough to leave a saddle or a symmetry
SPREAD = 100  # how far above μ a recentred λw may stay
PAPER_MULTIPLIER, PAPER_SLACK, PAPER_MARGIN = 10.0, 10.0, 5.0  # Section 7


def _pushed_inside(problem: Problem, x: Vector, margin: Vector | float) -> Vector:
    lb, ub = problem.bounds.lb, problem.bounds.ub
    margin = np.minimum(margin, WIDEST_MARGIN * (ub - lb))
    return problem.bounds.keep_inside(np.clip(x, lb + margin, ub - margin))


def _candidates(problem: Problem, base: Vector) -> Iterator[Vector]:
    if problem.affine:
        yield base
    outside = (base <= problem.bounds.lb) | (base >= problem.bounds.ub)
    yield _pushed_inside(problem, base, 1.0 * outside)
    yield _pushed_inside(problem, base, SMALL_MARGIN / problem.whole_n * outside)
    away = np.random.default_rng(0).uniform(0.5, 1, problem.n)
    yield _pushed_inside(problem, base + away, SMALL_MARGIN)


def _defined_point(problem: Problem, base: Vector) -> Point:
    """A point near `base` where the game's functions are finite."""
    for candidate in _candidates(problem, base):
        point = functions_at(problem, candidate)
        S, _ = problem.curvature(point.x, point.y, point.row_multipliers)
        if point.is_finite and problem.across.all(np.isfinite(S.data)):
            return point
    rows, variables = (
        np.flatnonzero(~np.isfinite(v))[:1] for v in (point.rows, point.H.stationarity)
    )
    culprits = [problem.rows.name(int(row)) for row in rows]
    culprits += [f"a derivative by {problem.bounds.variable_name(int(i))}" for i in variables]
    culprit, *_ = *problem.across.named(culprits), "a second derivative"
    raise ValueError(
        f"{culprit} is NaN or inf at the start; give bounds or an x0 where it is defined"
    )


def paper_start(problem: Problem, guess: Vector | None) -> Point:
    """Section 7: λ⁰ = 10 and w⁰ = max(10, 5 - g(x⁰))."""
    point = functions_at(problem, np.zeros(problem.n) if guess is None else guess)
    if not point.is_finite:
        point = _defined_point(problem, np.clip(point.x, problem.bounds.lb, problem.bounds.ub))
    g = np.append(problem.bounds.values(point.x), point.rows[: problem.rows.n_inequalities])
    dual = np.where(np.arange(len(point.dual)) < problem.m, PAPER_MULTIPLIER, 0.0)
    # The last term keeps g + w positive where 5 is below the rounding error of g.
    slack = np.maximum(PAPER_SLACK, np.maximum(PAPER_MARGIN, ROUNDING * np.abs(g)) - g)
    return evaluate(problem, Iterate(point.x, dual, slack), False)


def _least_norm_move(
    problem: Problem, rows: Vector, matrix: NewtonMatrix, units: Vector, linear: LinearSolver
) -> Vector:
    """The shortest move that meets the linearised equalities."""
    n, inequalities, across = problem.n, problem.rows.n_inequalities, problem.across
    rhs = np.concatenate([np.zeros(n + inequalities), -rows[inequalities:]])
    if not across.any(rhs != 0):
        return np.zeros(n)
    lengths = problem.across_rows.completed(squares(matrix.G) @ units**2)
    lengths[lengths == 0] = 1.0
    slack = np.where(np.arange(problem.n_rows) < inequalities, IGNORED * lengths, 0.0)
    S, U = (with_values(block, np.zeros(block.nnz)) for block in (matrix.S, matrix.U))
    weights, (level, accuracy) = np.concatenate([units, 1 / np.sqrt(lengths)]), PROJECTION
    projection = replace(matrix, S=S, U=U, barrier=1 / units**2, slack=slack)
    size = problem.across_unknowns.norm(rhs * weights)
    try:
        linear.factor(projection, Regularization(projection.barrier, lengths, 0.0, level), weights)
        move = linear.estimate(rhs, accuracy * size)[:n]
    except Singular:
        move = np.zeros(n)
    linear.release()
    # Own rows that contradict each other would send their players far away.
    farthest = np.inf if across.everywhere(matrix.G is matrix.Et) else FARTHEST * size
    return move if across.norm(move / units) < farthest else np.zeros(n)


def _common_size(point: Point, matrix: NewtonMatrix, units: Vector, linear: LinearSolver) -> Vector:
    """The typical way to where F vanishes, as far as the bounds and the inequalities allow."""
    problem, across, (level, accuracy) = point.problem, point.problem.across, PROJECTION
    stiffness = np.abs(matrix.S.diagonal()) + LEAST
    slack = IGNORED / level * (matrix.across.completed(squares(matrix.G) @ (1 / stiffness)) + 1)
    rhs, weights = np.append(-point.gradient, 0 * slack), np.append(units, 1 / np.sqrt(slack))
    try:
        free = replace(matrix, barrier=level * stiffness, slack=slack)
        linear.factor(free, Regularization(stiffness, slack, 0.0, 0.0), weights)
        move = linear.solve(rhs, accuracy * problem.across_unknowns.norm(rhs * weights), np.inf)[0][
            : problem.n
        ]
    except Singular:
        move = np.zeros(problem.n)
    linear.release()
    move = np.clip(point.x + move, problem.bounds.lb, problem.bounds.ub) - point.x
    rise, room = matrix.across.completed(matrix.G @ move), np.maximum(-point.rows, 0)
    share = across.min(room[rise > room] / rise[rise > room], 1.0)
    size = share * units * across.norm(move / units) / np.sqrt(problem.whole_n)
    return np.asarray(np.minimum(size, problem.bounds.ub - problem.bounds.lb))


def centred_start(
    problem: Problem, guess: Vector | None, linear: LinearSolver
) -> tuple[Point, DualScaling]:
    """A point of the equilibrated problem, well inside the bounds and on its central path."""
    base = np.clip(0.0 if guess is None else guess, problem.bounds.lb, problem.bounds.ub)
    amounts = None
    if balance := balanced(problem, base, _pushed_inside(problem, base, 1.0)):
        amounts = np.abs(balance.x - base)
        base = guess = balance.x
    reference = balance or _defined_point(problem, base)
    matrix = linear.analyse(newton_matrix(reference))
    units, groups = Units(matrix, problem.across), tied_variables(problem, matrix.G)
    rows = problem.row_values(base) if problem.rows.linear else reference.rows
    move = _least_norm_move(problem, rows, matrix, units.values, linear)
    size, weight = variable_magnitudes(reference, matrix, base, move, units, groups)
    if moves_together(reference, matrix, units.values):
        size = np.fmax(size, _common_size(reference, matrix, units.values, linear))
    if guess is not None and not (problem.affine or problem.convex):
        size = near_guess(size, reference, units)
    if amounts is not None:
        size = np.where(amounts > 0, amounts, size)
    if matrix.Et is not matrix.G:  # a row may read other players, whose money is another
        groups = tied_variables(problem, matrix.Et)
    del matrix, units  # for millions of variables, the start would set the peak memory
    target = base + move if problem.rows.linear else reference.x
    x = _pushed_inside(problem, target, size * (1.0 if guess is None else GUESS_MARGIN))
    reference_x = reference.x
    del reference, target, move, base
    point = functions_at(problem, x)
    for _ in range(RETREATS):
        if point.is_finite:
            break
        point = functions_at(problem, _pushed_inside(problem, 0.5 * (point.x + reference_x), 0.0))
    point = point if point.is_finite else functions_at(problem, reference_x)
    scaling = estimate_scaling(point, size, groups, weight)
    problem = scaling.problem
    assert problem.transform is not None
    x = problem.transform.forth(point.iterate).x
    del point
    slack = np.append(-problem.bounds.values(x), np.ones(problem.rows.n_inequalities))
    if not problem.rows.linear:
        g = problem.row_values(x)[: problem.rows.n_inequalities]
        slack[problem.bounds.count :] = np.maximum(np.abs(g), GUESS_MARGIN)
    dual = np.zeros(problem.bounds.count + problem.n_rows)
    dual[: problem.m] = (CENTRE if problem.affine or problem.convex else 1.0) * scaling.pair / slack
    return evaluate(problem, Iterate(x, dual, slack)), scaling


def earlier_point(problem: Problem, original: Iterate) -> Point:
    """An earlier iterate of the user's game, made to fit this problem's bounds."""
    x, dual, slack = problem.from_original(original)
    x = _pushed_inside(problem, x, 0.0)
    slack[: problem.bounds.count] = -problem.bounds.values(x)
    dual[: problem.m] = np.maximum(dual[: problem.m], LEAST)
    return evaluate(problem, Iterate(x, dual, np.maximum(slack, LEAST)))


def perturbed(point: Point, spread: float = PERTURBATION, seed: int = 0) -> Vector:
    """The x of an equilibrated point, moved at random within its bounds."""
    noise = np.random.default_rng(seed).uniform(-spread, spread, len(point.x))
    return point.problem.bounds.keep_inside(point.x + noise)


def recentred(point: Point, scaling: DualScaling, mu: float) -> Point:
    """Move a point off the boundary until each scaled λw is at least `mu`."""
    problem, bounds = point.problem, point.problem.bounds
    pressure = np.maximum(scaling.pressure(point), LEAST)
    # A slack beside a large multiplier needs less room than one beside a small one.
    room = np.minimum(np.sqrt(mu), mu / pressure)
    below, above = np.zeros((2, problem.n))
    below[bounds.lower], above[bounds.upper] = np.split(room[: bounds.count], [bounds.n_lower])
    margin = np.where(point.x - bounds.lb < bounds.ub - point.x, below, above)
    x = _pushed_inside(problem, point.x, margin)
    g = problem.row_values(x)[: problem.rows.n_inequalities]
    slack = np.concatenate([-bounds.values(x), np.maximum(-g, room[bounds.count :])])
    dual = point.dual.copy()
    dual[: problem.m] = scaling.pair * np.clip(pressure, mu / slack, max(SPREAD * mu, 1.0) / slack)
    return evaluate(problem, Iterate(x, dual, slack))


def widened(point: Point, scaling: DualScaling) -> Point:
    """Mehrotra's shift, tenfold: for a point that is too small for the solution that it seeks."""
    problem, pressure = point.problem, scaling.pressure(point)
    gap, total = problem.across_pairs.dot(pressure, point.slack), problem.across_pairs.sum
    room, price = WIDER * gap / total(pressure), WIDER * gap / total(point.slack)
    x = _pushed_inside(problem, point.x, room)
    slack = np.append(
        -problem.bounds.values(x), np.maximum(point.slack[problem.bounds.count :], room)
    )
    dual = point.dual.copy()
    dual[: problem.m] = scaling.pair * np.maximum(pressure, room * price / slack)
    return evaluate(problem, Iterate(x, dual, slack))
