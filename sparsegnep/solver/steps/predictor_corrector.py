"""Mehrotra's predictor-corrector direction, with Gondzio's centrality correctors."""

from dataclasses import dataclass, replace

import numpy as np

from sparsegnep.annotations import TINY, Vector
from sparsegnep.solver.point import Blocks, Direction, Point
from sparsegnep.solver.steps.lanes import Lanes
from sparsegnep.solver.steps.newton_system import NewtonSystem

FORCING = 0.2  # δ_k: a direction with a larger scaled residual calls for a stronger solver
NEWTON_AIM = {False: 1e-4, True: 1e-12}  # without inequalities; by whether the solve is direct
LOOSER = 3  # for a predictor that goes unchecked
CORRECTORS = 2  # a third rarely lengthens the step
# Gondzio's values: the step that needs no corrector, the longer one wished for as a factor and
# a term, the band of products around the centre, and the gain that is worth another solve.
LONG_ENOUGH, WISHED, BAND, GAIN = 0.9, (1.5, 0.1), 10, 1.1
LAG = 0.3  # no lane aims below this share of the mean target, or it would leave the path


@dataclass(frozen=True)
class Prediction:
    """A direction, and the right-hand side that it solves."""

    direction: Direction
    target: Blocks
    sigma: float


def longest_steps(point: Point, direction: Direction, lanes: Lanes) -> tuple[Vector, Vector]:
    """Per lane, the steps at which some w, and some λ, reaches zero."""
    m = point.problem.m
    primal = lanes.pairs.longest_step(point.slack, direction.slack)
    dual = lanes.pairs.longest_step(point.dual[:m], direction.dual[:m])
    if lanes.count == 1:  # F couples x and λ, so only lanes, which are checked, may differ
        primal = dual = np.minimum(primal, dual)
    return primal, dual


def _affine_steps(point: Point, affine: Direction, lanes: Lanes) -> tuple[Vector, Vector]:
    if not lanes.outliers:
        primal, dual = longest_steps(point, affine, lanes)
        return np.minimum(primal, 1), np.minimum(dual, 1)
    m = point.problem.m
    rates = np.minimum(affine.slack / point.slack, affine.dual[:m] / point.dual[:m])
    length = np.array([1 / max(-point.problem.across.ranked(rates, lanes.outliers), 1)])
    return length, length


def _pairs_after(point: Point, direction: Direction, primal: Vector, dual: Vector) -> Vector:
    m = point.problem.m
    pairs = primal * direction.slack
    pairs += point.slack
    multipliers = dual * direction.dual[:m]
    multipliers += point.dual[:m]
    pairs *= multipliers
    return pairs


def predict(
    system: NewtonSystem, lanes: Lanes, pair: Vector, size: float, aim: float, least_sigma: float
) -> Prediction:
    """Aim at λw = σμ `pair`. `size` is ‖H‖ in the norm that the system was factored for.

    The linear solver aims at the relative residual `aim`.
    """
    point, m, spread = system.point, system.point.problem.m, lanes.pairs.spread
    target = Blocks(-point.H.stationarity, None, -point.H.rows, -point.H.pairs)
    # The predictor only steers σ, so where solves are expensive it goes unchecked.
    if lanes.count > 1 and not system.is_direct:
        affine = system.estimate(target, LOOSER * aim * size, LOOSER * FORCING * size)
    else:
        affine, _ = system.solve(
            target, (aim if m else NEWTON_AIM[system.is_direct]) * size, FORCING * size
        )
    if not m:
        return Prediction(affine, target, 0.0)
    primal, dual = _affine_steps(point, affine, lanes)
    mu = np.maximum(lanes.pairs.mean(point.H.pairs / pair), TINY)
    reached = lanes.pairs.mean(_pairs_after(point, affine, spread(primal), spread(dual)) / pair)
    aimed = np.clip((reached / mu) ** 3, least_sigma, 1.0) * mu
    mean_aim = point.problem.across.dot(aimed, lanes.pairs.sizes) / m
    centre = spread(np.maximum(aimed, LAG * mean_aim)) * pair
    # After a short affine step its second-order term says little about the real one.
    second_order = affine.slack * affine.dual[:m]
    if lanes.outliers:
        second_order = np.maximum(affine.slack, -point.slack / primal)
        second_order *= np.maximum(affine.dual[:m], -point.dual[:m] / dual)
    second_order *= spread(np.minimum(primal, dual))
    del affine
    second_order -= centre
    target = replace(target, pairs=np.subtract(target.pairs, second_order, out=second_order))
    sigma = mean_aim / (point.problem.across.dot(mu, lanes.pairs.sizes) / m)
    best = Prediction(system.estimate(target, aim * size, FORCING * size), target, sigma)
    # Lanes gain little from further correctors, each of which costs a Krylov solve.
    return (
        _recentred(system, lanes, best, centre, aim * size, FORCING * size)
        if lanes.count == 1
        else best
    )


def _recentred(
    system: NewtonSystem, lanes: Lanes, best: Prediction, centre: Vector, *limits: float
) -> Prediction:
    """Pull the products that block a longer step back towards the centre."""
    point = system.point
    longest = longest_steps(point, best.direction, lanes)[0]
    for _ in range(1 if lanes.outliers else CORRECTORS):
        if longest[0] >= LONG_ENOUGH:
            break
        wished = np.minimum(WISHED[0] * longest + WISHED[1], 1.0)
        trial = _pairs_after(point, best.direction, wished, wished)
        change = np.maximum(np.clip(trial, centre / BAND, BAND * centre) - trial, -BAND * centre)
        target = replace(best.target, pairs=best.target.pairs + change)
        direction = system.estimate(target, *limits)
        previous, longest = longest, longest_steps(point, direction, lanes)[0]
        if longest[0] > previous[0]:
            best = Prediction(direction, target, best.sigma)
        if not longest[0] > GAIN * previous[0]:
            break
    return best
