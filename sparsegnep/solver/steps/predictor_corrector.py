"""Mehrotra's predictor-corrector direction, with Gondzio's centrality correctors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsegnep.annotations import LEAST, TINY, Vector
from sparsegnep.kernels.arithmetic import divided, multiplied
from sparsegnep.kernels.fusion import EACH, MIN, fused
from sparsegnep.solver.point import Blocks, Direction, Point
from sparsegnep.solver.steps.independent_blocks import IndependentBlocks
from sparsegnep.solver.steps.newton_system import NewtonSystem

FORCING = 0.2  # δ_k: a direction with a larger scaled residual calls for a stronger solver
NEWTON_AIM = {False: 1e-4, True: 1e-12}  # without inequalities; by whether the solve is direct
LOOSER = 3  # for a predictor that goes unchecked
CORRECTORS = 2  # a third rarely lengthens the step
# Gondzio's values: the step that needs no corrector, the longer one wished for as a factor and
# a term, the band of products around the centre, and the gain that is worth another solve.
LONG_ENOUGH, WISHED, BAND, GAIN = 0.9, (1.5, 0.1), 10, 1.1
LAG = 0.3  # no block aims below this share of the mean target, or it would leave the path


@dataclass(frozen=True)
class Prediction:
    """A direction, and the right-hand side that it solves."""

    direction: Direction
    target: Blocks
    sigma: float
    longest: Vector | None = None  # its common step to the boundary, if that is known


def _rate(w: Vector, dw: Vector, dual: Vector, change: Vector) -> Any:
    return np.minimum(dw / w, change / dual)


_each_rate, _least_rate = fused(EACH)(_rate), fused(MIN)(_rate)


def longest_steps(
    point: Point, direction: Direction, blocks: IndependentBlocks
) -> tuple[Vector, Vector]:
    """Per block, the steps at which some w, and some λ, reaches zero."""
    m = point.problem.m
    if not blocks.several:  # F couples x and λ, so only blocks, which are checked, may differ
        rates = _least_rate(*_pairs_and_steps(point, direction))
        longest = np.array([-1 / point.problem.across.min(rates, -LEAST)])
        return longest, longest
    primal = blocks.pairs.longest_step(point.slack, direction.slack)
    return primal, blocks.pairs.longest_step(point.dual[:m], direction.dual[:m])


def _affine_steps(
    point: Point, affine: Direction, blocks: IndependentBlocks
) -> tuple[Vector, Vector]:
    if not blocks.outliers:
        primal, dual = longest_steps(point, affine, blocks)
        return np.minimum(primal, 1), np.minimum(dual, 1)
    rates = _each_rate(*_pairs_and_steps(point, affine))
    rate = point.problem.across_pairs.ranked(rates, blocks.outliers)
    length = np.array([1 / max(-rate, 1)])
    return length, length


def _pairs_and_steps(point: Point, direction: Direction) -> tuple[Vector, ...]:
    m = point.problem.m
    return point.slack, direction.slack, point.dual[:m], direction.dual[:m]


@fused(EACH)
def _scaled_pairs_after(
    w: Vector, dw: Vector, dual: Vector, change: Vector, of_w: Vector, of_dual: Vector, unit: Vector
) -> Any:
    return (of_w * dw + w) * (of_dual * change + dual) / unit


@fused(EACH, EACH)
def _corrected(
    w: Vector,
    dw: Vector,
    dual: Vector,
    change: Vector,
    length: Vector,
    clips: float,
    aimed: Vector,
    unit: Vector,
) -> Any:
    """The centre, and the target for λ ∘ w. Outliers count as if they stopped at the boundary."""
    dw = np.maximum(dw, -clips * w / length)
    change = np.maximum(change, -clips * dual / length)
    # After a short affine step its second-order term says little about the real one.
    centre = aimed * unit
    return centre, -(dual * w) - (dw * change * length - centre)


@fused(EACH)
def _within_band(
    w: Vector, dw: Vector, dual: Vector, change: Vector, length: float, centre: Vector, old: Vector
) -> Any:
    trial = (length * dw + w) * (length * change + dual)
    banded = np.minimum(np.maximum(trial, centre / BAND), BAND * centre)
    return old + np.maximum(banded - trial, -BAND * centre)


def predict(
    system: NewtonSystem,
    blocks: IndependentBlocks,
    pair: Vector,
    size: float,
    aim: float,
    least_sigma: float,
) -> Prediction:
    """Aim at λw = σμ `pair`. `size` is ‖H‖ in the norm that the system was factored for.

    The linear solver aims at the relative residual `aim`.
    """
    point, m, spread = system.point, system.point.problem.whole_m, blocks.pairs.spread
    H = point.H
    stationarity, rows, products = (
        multiplied(block, -1.0) for block in (H.stationarity, H.rows, H.pairs)
    )
    target = Blocks(stationarity, None, rows, products)
    del products
    # The predictor only steers σ, so where solves are expensive it goes unchecked.
    if blocks.several and not system.is_direct:
        affine = system.estimate(target, LOOSER * aim * size, LOOSER * FORCING * size)
    else:
        affine, _ = system.solve(
            target, (aim if m else NEWTON_AIM[system.is_direct]) * size, FORCING * size
        )
    if not m:
        return Prediction(affine, target, 0.0)
    mean_pair = blocks.average_later(divided(H.pairs, pair))
    primal, dual = _affine_steps(point, affine, blocks)
    pairs = _pairs_and_steps(point, affine)
    after = blocks.average_later(_scaled_pairs_after(*pairs, spread(primal), spread(dual), pair))
    mu, reached = np.maximum(mean_pair(), TINY), after()
    aimed = np.clip((reached / mu) ** 3, least_sigma, 1.0) * mu
    mean_aim = blocks.overall(aimed)
    aimed, length = spread(np.maximum(aimed, LAG * mean_aim)), spread(np.minimum(primal, dual))
    clips = 1.0 if blocks.outliers else np.inf
    centre, corrected = _corrected(*pairs, length, clips, aimed, pair)
    target = replace(target, pairs=corrected)
    del affine, pairs, aimed, length
    sigma = mean_aim / blocks.overall(mu)
    best = Prediction(system.estimate(target, aim * size, FORCING * size), target, sigma)
    # Blocks gain little from further correctors, each of which costs a Krylov solve.
    if blocks.several:
        return best
    return _recentred(system, blocks, best, centre, aim * size, FORCING * size)


def _recentred(
    system: NewtonSystem,
    blocks: IndependentBlocks,
    best: Prediction,
    centre: Vector,
    *limits: float,
) -> Prediction:
    """Pull the products that block a longer step back towards the centre."""
    point = system.point
    longest = longest_steps(point, best.direction, blocks)[0]
    best = replace(best, longest=longest)
    for _ in range(1 if blocks.outliers else CORRECTORS):
        if longest[0] >= LONG_ENOUGH:
            break
        wished = np.minimum(WISHED[0] * longest + WISHED[1], 1.0)
        pairs = _pairs_and_steps(point, best.direction)
        target = replace(best.target, pairs=_within_band(*pairs, wished, centre, best.target.pairs))
        direction = system.estimate(target, *limits)
        previous, longest = longest, longest_steps(point, direction, blocks)[0]
        if longest[0] > previous[0]:
            best = Prediction(direction, target, best.sigma, longest)
        if not longest[0] > GAIN * previous[0]:
            break
    return best
