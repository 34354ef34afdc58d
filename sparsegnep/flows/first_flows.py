"""A rough equilibrium from a few Frank-Wolfe steps, which need no linear algebra."""

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.pricing import UNUSED, Prices, arc_costs, price
from sparsegnep.flows.recognition import Flows

STEPS = 12  # each costs a pricing pass; only heavy congestion takes many, and gains little later
ENOUGH = 0.05  # the gap from which Newton's steps do better
NEARLY_CONSERVED = 0.3  # a guess that misses more of its demand says only what arcs cost
FIRST_LENGTH, TRIALS = 0.4, 4  # the usual step from cheapest paths, and tries to correct it
FLATTENED = 0.1  # of the first slope: where a line search is done
INSIDE = 0.25  # of its bracket: how far a trial keeps from the ends


def first_flows(flows: Flows, guess: Vector | None, tolls: Vector) -> Prices:
    """The priced flows after those steps."""
    x = np.full(flows.problem.n, UNUSED) if guess is None else np.maximum(guess, UNUSED)
    prices, length = price(flows, x, tolls), FIRST_LENGTH
    if prices.valid and (guess is None or prices.imbalance() > NEARLY_CONSERVED):
        x = prices.cheapest_flows()
        del prices
        prices = price(flows, x, tolls)
    for _ in range(STEPS):
        if not (prices.valid and prices.gap > ENOUGH):
            break
        x, direction, slope = prices.x, prices.cheapest_flows(), -prices.gap * prices.paid
        direction -= x
        del prices
        x, cost, length = _line_search(flows, tolls, x, direction, slope, length)
        del direction
        prices = price(flows, x, tolls, cost)
    return prices


def _line_search(
    flows: Flows, tolls: Vector, x: Vector, direction: Vector, slope: float, length: float
) -> tuple[Vector, Vector, float]:
    """Roughly the point at which the costs stop favouring `direction`, with its costs and step."""
    short, short_slope, long, long_slope = 0.0, slope, 1.0, np.nan
    for remaining in reversed(range(TRIALS)):
        trial = np.maximum(x + length * direction, UNUSED)
        cost = arc_costs(flows, trial, tolls)
        reached = flows.problem.across.dot(cost, direction)
        if abs(reached) < -FLATTENED * slope or not remaining:
            break
        if reached < 0:
            short, short_slope = length, reached
        else:
            long, long_slope = length, reached
        share = np.nan_to_num(short_slope / (short_slope - long_slope), nan=0.5)
        length = short + (long - short) * float(np.clip(share, INSIDE, 1 - INSIDE))
    return trial, cost, length
