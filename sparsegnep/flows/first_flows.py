"""A rough equilibrium from a few Frank-Wolfe steps, which need no linear algebra."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import UNUSED, ArcCosts, Prices, price
from sparsegnep.flows.recognition import Flows
from sparsegnep.kernels.fusion import EACH, fused
from sparsegnep.kernels.workers import in_parallel

STEPS = 12  # each costs a pricing pass; only heavy congestion takes many, and gains little later
ENOUGH = 0.05  # the gap from which Newton's steps do better
NEARLY_CONSERVED = 0.3  # a guess that misses more of its demand says only what arcs cost
FIRST_LENGTH, TRIALS = 0.4, 4  # the usual step from cheapest paths, and tries to correct it
FLATTENED = 0.1  # of the first slope: where a line search is done
INSIDE = 0.25  # of its bracket: how far a trial keeps from the ends


def first_flows(flows: Flows, guess: Vector | None, tolls: Vector) -> Prices:
    """The priced flows after those steps."""
    x = np.full(flows.problem.n, UNUSED) if guess is None else np.maximum(guess, UNUSED)
    prices, length = price(ArcCosts(flows, x, tolls)), FIRST_LENGTH
    if prices.valid and (guess is None or prices.imbalance() > NEARLY_CONSERVED):
        x = prices.cheapest_flows()
        del prices
        prices = price(ArcCosts(flows, x, tolls))
    for _ in range(STEPS):
        if not (prices.valid and prices.gap > ENOUGH):
            break
        x, direction, slope = prices.x, prices.cheapest_flows(), -prices.gap * prices.paid
        direction -= x
        del prices
        costs, length = _line_search(flows, tolls, x, direction, slope, length)
        del direction, x
        prices = price(costs)
        del costs
    return prices


@fused(EACH)
def _moved(x: Vector, direction: Vector, length: float) -> Vector:
    return np.maximum(x + length * direction, UNUSED)


def _slope(costs: ArcCosts, direction: Vector) -> float:
    parts = in_parallel(
        lambda graph: costs.of(graph) @ direction[graph.variables], costs.flows.graphs
    )
    return costs.flows.problem.across.sum(np.array(parts))


def _line_search(
    flows: Flows, tolls: Vector, x: Vector, direction: Vector, slope: float, length: float
) -> tuple[ArcCosts, float]:
    """Roughly the point at which the costs stop favouring `direction`, and the step to it."""
    trial = np.empty(len(x))
    short, short_slope, long, long_slope = 0.0, slope, 1.0, np.nan
    for remaining in reversed(range(TRIALS)):
        _moved(x, direction, length, out=(trial,))
        costs = ArcCosts(flows, trial, tolls)
        reached = _slope(costs, direction)
        if abs(reached) < -FLATTENED * slope or not remaining:
            break
        if reached < 0:
            short, short_slope = length, reached
        else:
            long, long_slope = length, reached
        share = np.nan_to_num(short_slope / (short_slope - long_slope), nan=0.5)
        length = short + (long - short) * float(np.clip(share, INSIDE, 1 - INSIDE))
    return costs, length
