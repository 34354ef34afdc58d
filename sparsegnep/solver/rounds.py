"""Where a round on a working set begins, and when it is over."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.flows.selection import Selection
from sparsegnep.games.standard_form import StandardForm
from sparsegnep.solver.point import evaluate
from sparsegnep.solver.recovery.watchdog import watched_from
from sparsegnep.solver.scaling import Scaling, fill_gaps, group_mean
from sparsegnep.solver.state import Round, State, Watch

CONGESTED = 0.2  # from this gap on, the working set would change too often
LAST_ROUND = 1e-5  # the gap from which a round goes on to the tolerance
IDLE_ROUNDS = 3  # in which the gap must halve


def margin(gap: float) -> float:
    """How much dearer than the cheapest, relative to a mean arc, an arc may be and still enter."""
    return float(min(0.1, 0.3 * gap**0.5))


def opening_state(form: StandardForm, selection: Selection, x: Vector, missed: float) -> State:
    """Near the whole game's x, with each block centred as far as its own gap requires.

    `missed` is the share of the demand that x fails to deliver.
    """
    arcs = selection.arcs
    block, excess, x = arcs.block, arcs.excess, x[arcs.variable]
    size = group_mean(block, np.maximum(arcs.cheapest, x))
    cost = group_mean(block, np.abs(form.gradient(x, form.game._aggregates(x))))
    cost = fill_gaps(np.maximum(cost, arcs.unit))
    member = np.empty(form.n_rows + 1, dtype=int)
    member[arcs.head_row] = np.arange(form.n)
    pair = size * cost
    scaling = Scaling(size, cost, size[member[:-1]], cost[member[:-1]], pair)
    gap = group_mean(block, x * excess) / pair
    # A block without a gap of its own still feels the others' moves.
    mu = np.maximum(gap, max(0.3 * gap.mean(), 0.1 * missed, 1e-10))
    x = np.maximum(x, np.minimum(np.sqrt(np.minimum(mu, 1)) * size, mu * pair / excess))
    dual = np.concatenate([np.maximum(excess, mu * pair / x), selection.potential])
    return watched_from(evaluate(form, x, dual, x, True), scaling, Watch())


def with_round(state: State, gap: float, paid: float, last: Round | None) -> State:
    """An opening state with what the prices showed."""
    current = Round(gap, paid, state.watch.current, gap, 0, last.setbacks if last else 0)
    if last and not _has_halved(last, gap):
        current = replace(current, mark=last.mark, idle=last.idle + 1, setbacks=last.setbacks + 1)
    return replace(state, round=current)


def _has_halved(last: Round, gap: float) -> bool:
    return gap <= 0.5 * last.mark


def may_drop(last: Round, gap: float) -> bool:
    """After a setback the working set only grows, so that the rounds cannot cycle."""
    return not last.setbacks and _has_halved(last, gap)


def is_futile(last: Round, gap: float) -> bool:
    """Whether new working sets have stopped closing the gap."""
    return gap > 2 * CONGESTED or (last.idle >= IDLE_ROUNDS and not _has_halved(last, gap))


def needs_new_prices(state: State, current: Round) -> bool:
    """Whether the working set's own gap is far below what the last prices showed."""
    # The closer the solution, the more of the gap a round can close.
    aim = 0.1 * current.gap * (10 * current.gap) ** 0.25
    caution = 0.1 ** min(current.setbacks, 2)  # the last prices may have come too early
    return bool(
        current.gap > LAST_ROUND
        and state.point.H.pairs.sum() < caution * aim * current.paid
        and state.watch.current < caution * 0.3 * current.first_merit
    )
