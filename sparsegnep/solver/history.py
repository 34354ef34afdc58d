"""Recording iterates, and showing each step to a callback."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.entrywise import by_chunks
from sparsegnep.kernels.fusion import MAX, fused
from sparsegnep.problem.layout import pack, shown
from sparsegnep.problem.problem import Iterate
from sparsegnep.problem.transforms.equilibration import Equilibration
from sparsegnep.solver.options import Options, choose_zeta
from sparsegnep.solver.point import Point
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Record
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.state import Move, State


class Totals(NamedTuple):
    """What a Record is made of, in the user's units."""

    residual: float
    inequalities: int  # the paper's m
    positive_rows: int  # of H; of these, the sum and the sum of the logarithms
    positive_sum: float
    logarithms: float
    smallest: float
    largest: float


@fused(MAX)
def _size_of_x(x: Vector, unit: Vector) -> Any:
    return np.abs(x * unit)


@fused(MAX)
def _size_of_dual(dual: Vector, unit: Vector) -> Any:
    return np.abs(dual / unit)


def describe(point: Point, options: Options, reached_as: Record | None = None) -> Record:
    """A point's entry, with the move of another entry if one is given."""
    metric, across = Metric(point.problem), point.problem.across
    positive, units = metric.positive_rows(point.H), point.problem.find(Equilibration)
    x_unit, dual_unit = (units.x_unit, units.bound_and_row_units) if units else (1.0, 1.0)
    smallest, squares = across.min_later(positive), metric.inner_later(point.H, point.H)
    smallest_shown = across.min_later(point.H.pairs) if point.strict else smallest
    positive_sum = metric.total_later(positive)
    with np.errstate(all="ignore"):  # they count only if all are positive
        logarithms = metric.total_later(by_chunks(np.log, positive))
    largest_x = across.max_later(_size_of_x(point.x, x_unit))
    largest_dual = across.max_later(_size_of_dual(point.dual, dual_unit))
    totals = Totals(
        residual=float(np.sqrt(squares())),
        inequalities=metric.m,
        positive_rows=metric.count(point.H),
        positive_sum=positive_sum(),
        logarithms=logarithms() if smallest() > 0 else np.nan,
        smallest=smallest_shown(),
        largest=max(largest_x(), largest_dual()),
    )
    return record_of(totals, options, reached_as)


def record_of(totals: Totals, options: Options, reached_as: Record | None) -> Record:
    """The same from its totals."""
    m, count, residual = totals.inequalities, totals.positive_rows, totals.residual
    # With strict bounds ψ has fewer logarithms, and ζ shrinks in proportion.
    zeta = (count / (2 * m) if m else 1) * choose_zeta(options, m)
    record = Record(
        residual=residual,
        potential=float(2 * zeta * np.log(residual) - totals.logarithms),
        mu=totals.positive_sum / max(count, 1),
        smallest=min(totals.smallest, residual),
        largest=totals.largest,
    )
    how = ("kind", "eta", "step", "note") if reached_as else ()
    return replace(record, **{name: getattr(reached_as, name) for name in how})


def _recorded(state: State, history: tuple[Record, ...], rule: Rule) -> State:
    choice, name = rule.linear.choice, rule.linear.name
    recorded = replace(state, history=history, choice=choice, linear_solver=name)
    if state.is_judged:  # the point is the same, so it need not be judged again
        vars(recorded)["assessment"] = state.assessment
    return recorded


def begin(state: State, rule: Rule) -> State:
    """The starting state with its history."""
    record = describe(state.point, rule.options)
    return _recorded(state, (rule.annotate(record, None, state.point.problem),), rule)


def advance(state: State, move: Move, rule: Rule) -> State:
    """(S.4): the state after a move."""
    solved, point = move.direction is not None, move.state.point
    notes, rule.linear.notes = [*rule.linear.notes, move.note], []
    left = replace(
        state.history[-1],
        sigma=move.sigma if solved else state.history[-1].sigma,
        delta=move.accuracy.delta,
        floored=move.accuracy.floored,
        linear_residual=move.accuracy.reached,
        krylov_iterations=rule.linear.iterations if solved else 0,
    )
    reached = replace(
        describe(point, rule.options),
        kind=move.kind.value,
        eta=move.eta,
        step=move.length,
        note="; ".join(filter(None, notes)),
    )
    reached = rule.annotate(reached, left, point.problem)
    return _recorded(move.state, (*state.history[:-1], left, reached), rule)


class Step:
    """What a callback sees before the move from z^k. Vectors are in KKTSystem's layout."""

    def __init__(self, state: State, following: State, move: Move) -> None:
        self._point, self._next, self._direction = state.point, following.point, move.direction
        self.iteration, self.record = len(state.history) - 1, following.history[-2]
        self.sigma, self.length = move.sigma, move.length
        self.delta, self.floored = move.accuracy.delta, move.accuracy.floored

    @cached_property
    def x(self) -> Vector:
        """x^k."""
        return shown(self._point.problem.original, self._point.original_x)

    @cached_property
    def z(self) -> Vector:
        """z^k."""
        return _packed(self._point)

    @cached_property
    def direction(self) -> Vector:
        """d^k, so that the next iterate is z + length * direction."""
        problem, step = self._next.problem, self._direction
        if step is None or not all(transform.linear for transform in problem.transforms()):
            return np.asarray((_packed(self._next) - self.z) / self.length)
        original = problem.to_original(Iterate(step.x, step.dual, step.slack))
        dy = problem.across_aggregates.completed(self._point.derivatives.aggregate @ step.x)
        return pack(problem.original, original, dy)


def _packed(point: Point) -> Vector:
    iterate = point.problem.to_original(point.iterate)
    problem = point.problem.original
    return pack(problem, iterate, problem.aggregates.values(iterate.x))


TABLE_HEADER = f"{'iter':>4} {'|H|':>9} {'mu':>9} {'sigma':>9} {'step':>6} {'krylov':>6}  move"


def table_row(iteration: int, record: Record) -> str:
    """A line under TABLE_HEADER."""
    note = f" ({record.note})" if record.note else ""
    return (
        f"{iteration:4d} {record.residual:9.2e} {record.mu:9.2e} {record.sigma:9.2e} "
        f"{record.step:6.3f} {record.krylov_iterations:6d}  {record.kind}{note}"
    )
