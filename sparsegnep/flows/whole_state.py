"""The whole game's state at some prices, without the arrays that a step there would need."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.certify.groups import assess_in_groups
from sparsegnep.certify.optimality import Findings
from sparsegnep.flows.pricing import PricedGraph, Prices
from sparsegnep.problem.problem import Iterate, Problem
from sparsegnep.solver.history import Totals, describe, record_of
from sparsegnep.solver.options import Options
from sparsegnep.solver.point import Point, evaluate
from sparsegnep.solver.result import Record
from sparsegnep.solver.state import State


class _Unevaluated(Point):
    """An iterate at which H and the derivatives are evaluated only if somebody asks."""

    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        vars(self).update(
            iterate._asdict(), problem=problem, y=problem.aggregates.values(iterate.x)
        )

    def __getattr__(self, name: str) -> Any:
        vars(self).update(vars(evaluate(self.problem, self.iterate)))
        return object.__getattribute__(self, name)


@dataclass(frozen=True)
class _WholeState(State):
    @cached_property
    def findings(self) -> Findings:
        point = self.point
        return assess_in_groups(point.problem, point.x, point.row_multipliers) or self.assessment


def whole_state(prices: Prices, options: Options, last: State | None = None) -> State:
    """It takes the place of the `last` state, if there is one."""
    problem = prices.flows.problem.original
    point = _Unevaluated(problem, prices.original())
    reached_as = last.history[-1] if last else None
    is_plain = problem.across.everywhere(problem.rows.network) and not prices.flows.limits.exist
    if is_plain and prices.exact:
        record: Record = record_of(_totals(prices, point), options, reached_as)
    else:
        record = describe(point, options, reached_as)
    state = _WholeState(point, history=(record,))
    if last is None:
        return state
    return replace(state, history=(*last.history[:-1], record), linear_solver=last.linear_solver)


def _totals(prices: Prices, point: Point) -> Totals:
    """Cheapest paths leave only the balances and λ ∘ w in H."""

    def of_part(part: PricedGraph) -> tuple[Vector, ...]:
        variables, errors = part.graph.variables, prices.balance_errors(part)
        pairs = point.x[variables] * point.dual[variables]
        return pairs @ pairs + errors @ errors, pairs.sum(), np.log(pairs).sum(), pairs.min()

    squares, sums, logarithms, least = np.transpose(prices.each(of_part))
    across, n = point.problem.across, point.problem.whole_n
    return Totals(
        residual=across.sum(squares) ** 0.5,
        inequalities=n,
        positive_rows=n,
        positive_sum=across.sum(sums),
        logarithms=across.sum(logarithms),
        smallest=across.min(least),
        largest=max(across.magnitude(point.x), across.magnitude(point.dual)),
    )
