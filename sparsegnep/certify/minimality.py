"""Whether a KKT point is a minimum for every player.

Hessians only suggest directions. A player is refuted by a feasible deviation that really
lowers its cost, so neither rounding nor odd multipliers can reject a true minimum.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.sparse.linalg import lsmr

from sparsegnep.annotations import MANY_ROUNDINGS, ROUNDING, TINY, Vector
from sparsegnep.certify.optimality import Assessment
from sparsegnep.kkt.inertia import Inertia, Restraints
from sparsegnep.linalg.resources import Resources
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.problem.patterns import read_only, scaled
from sparsegnep.problem.players import NOBODY
from sparsegnep.problem.problem import Problem

NEARBY = 1e-2  # of its length: how far each variable is moved to see past a flat Hessian
FLATTER = 0.1  # a direction is flat if it bends this much less at the point than nearby
PROBES = (0.3, 0.1, *10.0 ** -np.arange(2, 9))  # the deviations tried, in lengths
TOUCHING = 1e-3  # and the distance within which a constraint may block one
DOUBLINGS = 4  # of one that gains, which then crosses a whole length
CORRECTIONS = 5  # Gauss-Newton steps that bring a deviation back onto the rows
LSMR_PASSES = 10  # over the variables, in one such step; exact arithmetic would need one
FEASIBLE = 1e-9  # of the change in a row's terms: the violation that they may leave
EXPLAINED = 10  # times what the errors in the KKT conditions are worth: a gain that they may cause
SLIGHT = 1e-6  # of a cost scale: a cost that a player cannot avoid must not hide its saddles
MOST_PLAYERS = 50  # per direction; each is probed with evaluations of the whole game
NODES, WEIGHTS = np.polynomial.legendre.leggauss(5)


@dataclass(frozen=True, eq=False)
class Deviation:
    """A feasible x that differs in one player's variables, and saves it `gain`."""

    player: int
    x: Vector
    gain: float


def in_turn(problem: Problem, players: Vector, urgency: Vector | None = None) -> Iterator[int]:
    """These players of every rank, one after the other. To the other ranks each is NOBODY.

    They come rank by rank, or by a falling `urgency`, which has an entry for each of them.
    """
    across = problem.across
    of_ranks = across.gathered(np.zeros(len(players), np.int8) if urgency is None else urgency)
    listed = [np.full(len(each), NOBODY) for each in of_ranks]
    listed[across.rank] = players
    order = np.argsort(-np.concatenate(of_ranks), kind="stable")
    return iter(np.concatenate(listed)[order].tolist())


def of_player(problem: Problem, player: int, per_player: Vector) -> float:
    """One player's value, on all ranks."""
    return problem.across.sum(per_player[[] if player == NOBODY else [player]])


def name_of(problem: Problem, player: int) -> str:
    """The same for its name."""
    return problem.across.named([] if player == NOBODY else [problem.players.name(player)])[0]


def _given_aggregates(problem: Problem, player: int, x: Vector) -> Vector | None:
    """Those that a price taker expects to stay as they are when it deviates."""
    takes_prices = of_player(problem, player, problem.players.price_takers)
    return problem.aggregates.values(read_only(x)) if takes_prices else None


def cost_saved(problem: Problem, player: int, x: Vector, other: Vector) -> float:
    """By the real costs; without those, or within their rounding, by integrating the gradient."""
    given = _given_aggregates(problem, player, x)
    if (values := problem.costs.values) and given is None:
        before, after = (
            of_player(problem, player, values(read_only(point))) for point in (x, other)
        )
        if abs(before - after) > MANY_ROUNDINGS * abs(before) or np.isnan(after) > np.isnan(before):
            return float(before - after)
    points = (read_only(x + 0.5 * (1 + node) * (other - x)) for node in NODES)
    totals = problem.aggregates.values if given is None else lambda at: given
    slopes = [problem.costs.gradient(at, totals(at)) for at in points]
    return problem.across.dot(0.5 * WEIGHTS @ slopes, x - other)


def better_deviation(found: Assessment, tol: float, resources: Resources) -> Deviation | None:
    """A deviation near a KKT point that gains more than the point's errors explain, if any."""
    if found.problem.convex:
        return None
    problem, players = found.problem, found.problem.players
    allowed = np.minimum(
        tol * found.cost_scales, EXPLAINED * found.gains + SLIGHT * tol * found.cost_scales
    )
    with np.errstate(all="ignore"):
        for direction in _suspect_directions(found, resources):
            size = players.each(np.maximum, np.abs(direction) / found.length)
            for player in islice(in_turn(problem, np.flatnonzero(size)), MOST_PLAYERS):
                resources.check_time()
                step = direction[players.block(player)] / size[player]
                for share in (sign * share for share in PROBES for sign in (1, -1)):
                    deviation = _probe(found, player, share * step)
                    if deviation and deviation.gain > of_player(problem, player, allowed):
                        return _extended(found, deviation, share * step)
    return None


def _extended(found: Assessment, best: Deviation, step: Vector) -> Deviation:
    """Go on while that gains more: the farther from the saddle, the better a restart."""
    for doubling in range(1, DOUBLINGS):
        farther = _probe(found, best.player, 2**doubling * step)
        if not (farther and farther.gain > best.gain):
            break
        best = farther
    return best


def own_hessian(found: Assessment, x: Vector, v: Vector) -> OwnHessian:
    """That of each player's Lagrangian. An entry that is not finite says nothing."""
    problem, x = found.problem, read_only(x)
    S, U = problem.curvature(x, problem.aggregates.values(x), v)
    if not np.isfinite(S.data.sum() + U.data.sum()):
        S, U = S.copy(), U.copy()
        for matrix in (S, U):
            np.nan_to_num(matrix.data, copy=False, posinf=0.0, neginf=0.0)
    return OwnHessian(S, U, problem.aggregates.jacobian(x), problem.players)


def inertia(found: Assessment, hessian: OwnHessian, resources: Resources) -> Inertia:
    """Curvature counts as flat where it is worth nothing beside the player's cost scale."""
    players = found.problem.players
    curved = players.each(np.maximum, found.length * hessian.magnitude(found.length))
    money = np.maximum(found.cost_scales / players.sizes, SLIGHT * curved)  # it may pay nothing
    least = players.spread(SLIGHT * money) / found.length**2
    return Inertia(hessian, found.length, np.minimum(least, 1 / TINY), players.costless, resources)


def _suspect_directions(found: Assessment, resources: Resources) -> Iterator[Vector]:
    """Where a Hessian bends down: at the point, or beside it along what is flat at the point."""
    problem, x, v = found.problem, found.x, found.v * found.binding
    here, players = own_hessian(found, x, v), problem.players
    yield from _downward(found, here, resources)
    if problem.affine:
        return
    move = NEARBY * found.length * np.random.default_rng(0).choice([-1, 1], problem.n)
    move[found.on_bound] = 0.0
    for sign in (1, -1):
        room = np.where(sign * move > 0, problem.bounds.ub - x, x - problem.bounds.lb)
        beside = own_hessian(found, x + sign * np.clip(move, -0.5 * room, 0.5 * room), v)
        for direction in _downward(found, beside, resources):
            at_point, nearby = (
                np.abs(players.each(np.add, direction * hessian.apply(direction)))
                for hessian in (here, beside)
            )
            yield direction * players.spread(at_point <= FLATTER * nearby)


def _downward(found: Assessment, hessian: OwnHessian, resources: Resources) -> Iterator[Vector]:
    """Constraints without a multiplier may block either sense, so they are tried free and held."""
    if found.problem.across.everywhere(hessian.is_dominant()):
        return
    problem, x, test = found.problem, found.x, inertia(found, hessian, resources)
    if problem.across.everywhere(test.is_convex()):
        return
    y = problem.aggregates.values(x)
    rows, margin = problem.rows.derivatives(x, y), TOUCHING * found.length
    touched = np.minimum(x - problem.bounds.lb, problem.bounds.ub - x) <= margin
    tight = problem.rows.values(x, y) >= -problem.row_terms(rows, margin)
    for pinned, held in ((found.on_bound, found.binding), (touched, tight)):
        pinned, own = pinned | found.on_bound, rows.own[(held | found.binding) & ~problem.followed]
        restraints = Restraints(np.where(pinned, np.inf, 0.0), own, np.zeros(own.shape[0]))
        direction = test.downward_directions(restraints)
        if not problem.across.any(direction != 0):
            return
        yield direction * ~pinned


def _probe(found: Assessment, player: int, step: Vector) -> Deviation | None:
    """The step, corrected until it violates no row of the player's more than the point does."""
    problem, x, own = found.problem, found.x.copy(), found.problem.players.block(player)
    given = _given_aggregates(problem, player, found.x)
    x[own] += step
    if problem.states and player not in problem.players.owner[problem.states.of_players]:
        own = np.r_[own, problem.states.remainder]
        step = np.append(step, np.zeros(problem.states.size))
    length, before = found.length[own] * ~found.on_bound[own], problem.row_values(found.x)
    allowed, g = problem.rows.violations(before), problem.rows.n_inequalities
    for _ in range(CORRECTIONS + 1):
        at = read_only(problem.bounds.keep_inside(x))
        y = problem.aggregates.values(at)
        values, rows = problem.rows.values(at, y), problem.rows.derivatives(at, y)
        is_own = (problem.rows.owner == player) & (player != NOBODY)
        if given is not None:
            values = np.where(is_own, problem.rows.values(at, given), values)
        G = rows.own[:, own]
        held = (np.diff(G.indptr) > 0) | is_own
        excess = np.where(held, np.maximum(problem.rows.violations(values) - allowed, 0), 0.0)
        if not problem.across.all(np.isfinite(excess)):
            return None
        terms = np.maximum(abs(G) @ found.length[own], TINY)
        rounding = ROUNDING * problem.row_terms(rows, abs(at))
        if problem.across.all(~held | (excess <= FEASIBLE * (abs(G) @ np.abs(step)) + rounding)):
            saved = cost_saved(problem, player, found.x, at)
            saved -= problem.across.dot(np.abs(found.v), excess)
            return Deviation(player, x, saved)
        if player == NOBODY:
            continue
        kept = np.flatnonzero(held & (found.binding | (excess > 0) | (np.arange(len(held)) >= g)))
        missed = values - np.where(found.binding, before, 0.0)
        system = scaled(G[kept], 1 / terms[kept], length)
        steps = LSMR_PASSES * len(length)
        x[own] -= length * lsmr(system, (missed / terms)[kept], 0, ROUNDING, ROUNDING, 0, steps)[0]
    return None
