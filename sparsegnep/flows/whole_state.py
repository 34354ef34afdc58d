"""The whole game's state at some prices, without the arrays that a step there would need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.groups import assess_in_groups
from sparsegnep.certify.optimality import Findings
from sparsegnep.flows.pricing import PricedGraph, Prices
from sparsegnep.problem.functions import violations
from sparsegnep.problem.patterns import read_only
from sparsegnep.problem.problem import Iterate
from sparsegnep.solver.history import Totals, describe, record_of
from sparsegnep.solver.options import Options
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.result import Kind, Record
from sparsegnep.solver.state import State


class PricedPoint(Point):
    """The iterate of some prices. All but its x is computed only if somebody asks."""

    prices: Prices

    def __init__(self, prices: Prices) -> None:
        problem, x = prices.flows.problem.original, read_only(prices.x)
        y = prices.costs.y if prices.x is prices.costs.x else problem.aggregates.values(x)
        vars(self).update(prices=prices, problem=problem, x=x, y=y)

    def __getattr__(self, name: str) -> Any:
        if name in Iterate._fields:
            vars(self).update(self.prices.original()._asdict())
        else:
            vars(self).update(vars(evaluate(self.problem, self.iterate)))
        return object.__getattribute__(self, name)


@dataclass(frozen=True)
class _WholeState(State):
    @cached_property
    def findings(self) -> Findings:
        point = self.point
        return assess_in_groups(point.problem, point.x, point.row_multipliers) or self.assessment


@dataclass(frozen=True)
class PricedState(_WholeState):
    """One between passes of shifts. Its last record has only what the prices give."""

    point: PricedPoint


def priced_state(prices: Prices, gap: float, last: State | None = None) -> State:
    """The first state, or that after a pass from the `last`. `gap` includes that at the limits."""
    limits, tolls, problem = prices.flows.limits, prices.tolls, prices.flows.problem
    values = limits.values(prices.x)
    of_limits = violations(values, limits.n_inequalities) ** 2
    of_limits += (tolls * np.minimum(values, 0) * limits.is_inequality) ** 2
    distances = np.array([part.longest_distance for part in prices.parts])
    largest = [problem.across.max_later(values) for values in (prices.x, distances)]
    record = Record(
        residual=(prices.squares + limits.across.sum(of_limits)) ** 0.5,
        potential=np.nan,
        mu=gap * prices.paid / problem.whole_m,
        smallest=0.0,
        largest=max(value() for value in largest),
        kind=(Kind.SHIFT if last else Kind.START).value,
    )
    return PricedState(PricedPoint(prices), history=(*(last.history if last else ()), record))


def whole_state(prices: Prices, options: Options, last: State) -> State:
    """It takes the place of the `last` state, with a full record."""
    point = PricedPoint(prices)
    problem, reached_as = point.problem, last.history[-1]
    is_plain = problem.across.everywhere(problem.rows.network) and not prices.flows.limits.exist
    if is_plain and prices.exact:
        record: Record = record_of(_totals(prices, point), options, reached_as)
    else:
        record = describe(point, options, reached_as)
    history = *last.history[:-1], record
    return _WholeState(point, history=history, linear_solver=last.linear_solver)


def _totals(prices: Prices, point: Point) -> Totals:
    """Cheapest paths leave only the balances and λ ∘ w in H."""
    dual = point.dual  # computed on demand, with other ranks, so not on the threads

    def of_part(part: PricedGraph) -> tuple[Vector, ...]:
        variables = part.graph.variables
        errors = part.graph.balance_errors(prices.x[variables])
        pairs = point.x[variables] * dual[variables]
        return pairs @ pairs + errors @ errors, pairs.sum(), np.log(pairs).sum(), pairs.min()

    squares, sums, logarithms, least = np.transpose(prices.each(of_part))
    across, n = point.problem.across, point.problem.whole_n
    squared, total, logarithm = map(across.sum_later, (squares, sums, logarithms))
    largest = [across.magnitude_later(values) for values in (point.x, dual)]
    smallest = across.min(least)
    return Totals(
        residual=squared() ** 0.5,
        inequalities=n,
        positive_rows=n,
        positive_sum=total(),
        logarithms=logarithm(),
        smallest=smallest,
        largest=max(value() for value in largest),
    )
