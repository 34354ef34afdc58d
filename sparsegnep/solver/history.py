"""Recording iterates, and showing each step to a callback."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.solver.options import choose_zeta
from sparsegnep.solver.point import Point, pack
from sparsegnep.solver.potential import Metric
from sparsegnep.solver.result import Record
from sparsegnep.solver.rule import Rule
from sparsegnep.solver.state import Move, State
from sparsegnep.solver.widening import whole_point, whole_x


def _describe(point: Point, rule: Rule) -> Record:
    metric = Metric(point.form)
    residual, positive = metric.norm(point.H), metric.positive_rows(point.H)
    # With strict bounds ψ has fewer logarithms, and ζ shrinks in proportion.
    zeta = choose_zeta(rule.options, metric.m) * (
        metric.count(point.H) / (2 * metric.m) if metric.m else 1
    )
    smallest = positive.min(initial=np.inf)
    inside = smallest > 0
    largest = max(max(part.max(initial=0), -part.min(initial=0)) for part in (point.x, point.dual))
    return Record(
        residual=residual,
        potential=float(2 * zeta * np.log(residual) - metric.total(np.log(positive)))
        if inside
        else np.nan,
        mu=metric.total(positive) / max(metric.count(point.H), 1),
        smallest=float(
            min(point.H.pairs.min(initial=np.inf) if point.strict else smallest, residual)
        ),
        largest=float(largest),
    )


def begin(state: State, rule: Rule) -> State:
    """The starting state with its history."""
    record = rule.annotate(_describe(state.point, rule), None, state.point.form)
    return replace(
        state, history=(record,), ladder=tuple(rule.linear.ladder), linear_solver=rule.linear.name
    )


def advance(state: State, move: Move, rule: Rule) -> State:
    """(S.4): the state after a move."""
    solved = move.direction is not None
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
        _describe(move.state.point, rule),
        kind=move.kind,
        eta=move.eta,
        step=move.length,
        note="; ".join(filter(None, notes)),
    )
    reached = rule.annotate(reached, left, move.state.point.form)
    return replace(
        move.state,
        history=(*state.history[:-1], left, reached),
        ladder=tuple(rule.linear.ladder),
        linear_solver=rule.linear.name,
    )


def with_own_record(state: State, rule: Rule) -> tuple[Record, ...]:
    """The history, with its last entry describing this point and not that of a working set."""
    *earlier, last = state.history
    how = {name: getattr(last, name) for name in ("kind", "eta", "step", "note")}
    return (*earlier, replace(_describe(state.point, rule), **how))


class Step:
    """What a callback sees before the move from z^k. Vectors are in KKTSystem's layout."""

    def __init__(self, state: State, following: State, move: Move) -> None:
        self._point, self._move = state.point, move
        self.iteration = len(state.history) - 1
        self.record = following.history[-2]
        self.sigma, self.delta, self.floored = (
            move.sigma,
            move.accuracy.delta,
            move.accuracy.floored,
        )
        self.length = move.length

    @cached_property
    def x(self) -> Vector:
        """x^k."""
        return whole_x(self._point)

    @cached_property
    def z(self) -> Vector:
        """z^k."""
        return _packed(self._point)

    @cached_property
    def direction(self) -> Vector:
        """d^k, so that the next iterate is z + length * direction."""
        point, step = self._point, self._move.direction
        if step is None or self._move.state.round:
            return np.asarray((_packed(self._move.state.point) - self.z) / self.length)
        return pack(point.form, step.x, step.dual, step.slack, point.derivatives.aggregate @ step.x)


def _packed(point: Point) -> Vector:
    point = whole_point(point)
    return pack(point.form, point.x, point.dual, point.slack, point.y)


TABLE_HEADER = f"{'iter':>4} {'|H|':>9} {'mu':>9} {'sigma':>9} {'step':>6} {'krylov':>6}  move"


def table_row(iteration: int, record: Record) -> str:
    """A line under TABLE_HEADER."""
    note = f" ({record.note})" if record.note else ""
    return (
        f"{iteration:4d} {record.residual:9.2e} {record.mu:9.2e} {record.sigma:9.2e} "
        f"{record.step:6.3f} {record.krylov_iterations:6d}  {record.kind}{note}"
    )
