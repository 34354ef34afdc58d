"""How far the accelerated method goes along its direction."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sparsegnep.annotations import LEAST, TINY, Vector
from sparsegnep.kernels.arithmetic import multiplied
from sparsegnep.kernels.fusion import EACH, fused, where
from sparsegnep.kernels.operands import taken
from sparsegnep.kernels.products import product
from sparsegnep.problem.patterns import column_maxima, with_values
from sparsegnep.solver.point import Direction, Point
from sparsegnep.solver.steps.independent_blocks import IndependentBlocks
from sparsegnep.solver.steps.predictor_corrector import GAIN, LONG_ENOUGH, longest_steps

MARGIN, LEAST_MARGIN = 1e-2, 1e-4  # of the way to the boundary; in between, the merit
CAPS = (1.0, 0.7, 0.45, 0.25)  # on the steps of blocks or clipped pairs; each trial evaluates H
TRUSTED = 0.3  # of w: a true slack below this would jam the next step
CLIPPED_SHARE = 0.9  # how far a clipped λ or w falls
PROGRESS = 0.3  # per unit step: the fall in merit that bears a bold step out


def _damped(longest: Vector | float, merit: float) -> Vector:
    """Stay short of the boundary, less so as the residual vanishes."""
    share = 1 - np.where(longest > LONG_ENOUGH, min(max(merit, LEAST_MARGIN), MARGIN), MARGIN)
    return np.asarray(np.minimum(1.0, share * longest))


def open_way(point: Point, direction: Direction, merit: float) -> float:
    """The step that the bounds and linear rows allow."""
    problem = point.problem
    hard = slice(None if problem.rows.linear else problem.bounds.count)
    fastest = -problem.across.min(direction.slack[hard] / point.slack[hard], -LEAST)
    return float(_damped(1 / fastest, merit))


def clipped(point: Point, direction: Direction, share: float) -> Direction:
    """The direction with no λ or w falling by more than `share` of itself per unit step."""
    problem, bounds = point.problem, point.problem.bounds.count
    dx = _clipped_x(direction.x, share, *problem.bounds.sides(point.slack))
    of_rows = direction.slack[bounds:]
    if problem.rows.linear and not problem.affine:
        held_back = dx * _cuts_for_rows(point, dx, share)
        spared = problem.across_rows.completed(product(point.derivatives.own, held_back))
        dx, of_rows = dx - held_back, of_rows + spared[: len(of_rows)]
    slack, dual, m = np.empty(problem.m), np.empty(len(direction.dual)), problem.m
    for variables, side, sign in problem.bounds.each_side():
        multiplied(taken(dx, variables), sign, out=(slack[side],))
    _clipped(of_rows, share, point.slack[bounds:], out=(slack[bounds:],))
    _clipped(direction.dual[:m], share, point.dual[:m], out=(dual[:m],))
    dual[m:] = direction.dual[m:]
    return Direction(dx, dual, slack)


@fused(EACH)
def _rise(slope: Vector, dx: Vector) -> Any:
    return np.maximum(slope * dx, 0)


def _cuts_for_rows(point: Point, dx: Vector, share: float) -> Vector:
    """The part of each move to give up, so that no linear limit loses over `share` of its room.

    A cost may have a pole just beyond it, as a delay has at a link's capacity.
    """
    problem, G = point.problem, point.derivatives.own
    room = -point.rows[: problem.rows.n_inequalities]
    change, across = product(G, dx)[: len(room)], problem.across_rows
    # What the other ranks do to a common row is not known yet.
    may_lose = (change > share * room) | across.is_common(problem.n_rows)[: len(room)]
    rows = np.flatnonzero(may_lose & (room > 0))
    if not (rows.size or across.common.size):
        return np.zeros(len(dx))
    part, later = G[rows], across.completed_later
    rises, rise = with_values(part, _rise(part.data, taken(dx, part.indices))), 0 * room
    rise[rows] = product(rises, np.ones(problem.n))
    changes, rises_of_all = later(change), later(rise)
    excess = np.maximum(changes() - share * room, 0)[rows]
    return column_maxima(rises, excess / np.maximum(rises_of_all()[rows], TINY), 0)


@fused(EACH)
def _clipped(change: Vector, share: float, value: Vector) -> Any:
    return np.maximum(change, -share * value)


@fused(EACH)
def _clipped_x(dx: Vector, share: float, below: Vector, above: Vector) -> Any:
    """A slack of 0 stands for no bound."""
    dx = where(below > 0, np.maximum(dx, -share * below), dx)
    return where(above > 0, np.minimum(dx, share * above), dx)


def with_true_slacks(point: Point) -> Point:
    """A curved row that holds has its true slack, unless that is much less than w."""
    problem, g = point.problem, slice(point.problem.rows.n_inequalities)
    if problem.rows.linear or not g.stop:
        return point
    room, slack, rows = -point.rows[g], point.slack.copy(), point.H.rows.copy()
    holds = room > TRUSTED * slack[problem.bounds.count :]
    slack[problem.bounds.count :][holds], rows[g][holds] = room[holds], 0.0
    H = replace(point.H, rows=rows, pairs=point.dual[: problem.m] * slack)
    return replace(point, slack=slack, H=H)


def bold_steps(
    point: Point,
    direction: Direction,
    blocks: IndependentBlocks,
    merit: float,
    longest: Vector | None,
) -> Iterator[tuple[Direction, float, float | None]]:
    """Directions, boldest first, each with its length and the merit that it must reach.

    The last is the common step, which has no such limit of its own. `longest` is that to the
    boundary, if it is known.
    """
    common, across = 1.0, point.problem.across
    if point.problem.whole_m:
        steps = longest_steps(point, direction, blocks) if longest is None else (longest, longest)
        primal, dual = (_damped(step, merit) for step in steps)
        common = across.min(np.minimum(primal, dual)) if blocks.several else float(primal[0])
        for cap in (cap for cap in CAPS if cap == 1 or cap > GAIN * common):
            if blocks.several:
                of_x, of_dual = np.minimum(primal, cap), np.minimum(dual, cap)
                length = across.sum(of_x) / across.added(blocks.count)
                weighted = Direction(
                    direction.x * blocks.variables.spread(of_x / length),
                    direction.dual * blocks.multipliers.spread(of_dual / length),
                    direction.slack * blocks.pairs.spread(of_x / length),
                )
                yield weighted, length, 2 * merit
                del weighted
            elif blocks.outliers and common < LONG_ENOUGH:
                yield (
                    clipped(point, direction, CLIPPED_SHARE / cap),
                    cap,
                    (1 - PROGRESS * cap) * merit,
                )
    yield direction, common, None
