"""A growing list of stages over one work array, and functions that read values off it."""

import threading
from functools import partial

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.autodiff.heartbeat import beat
from sparsegnep.autodiff.operations import Operation
from sparsegnep.autodiff.stages import Applied, Inputs, Stage, Sums
from sparsegnep.autodiff.values import (
    BRANCHES,
    JUMPS,
    MOVES,
    NOTHING,
    ONE,
    SIDES,
    SLOT,
    At,
    Side,
    Terms,
    Values,
    ascending,
    run_starts,
)
from sparsegnep.kernels.arithmetic import multiplied
from sparsegnep.kernels.entrywise import entrywise
from sparsegnep.kernels.lookups import indexed, marked
from sparsegnep.kernels.operands import taken
from sparsegnep.kernels.workers import over_chunks, side_by_side


def _grown(known: Vector, size: int) -> Vector:
    """A longer copy. The rest is not written, and so takes no memory yet."""
    longer = np.empty(size, known.dtype)
    longer[: len(known)] = known
    return longer


@entrywise
def _in_order(first: Vector, second: Vector) -> tuple[Vector, Vector]:
    return np.minimum(first, second), np.maximum(first, second)


class Program:
    """A stage is run again only if a vector that it depends on has changed.

    So what depends on parameters alone is computed once, and functions that are asked for at one
    point share their work.
    """

    def __init__(self) -> None:
        self.stages: list[Stage] = [Stage(stop=ONE + 1)]
        self.traits, self.stage_of = np.zeros(1, dtype=np.uint8), np.zeros(1, dtype=np.int32)
        self._lock = threading.RLock()
        self.forget_values()

    def forget_values(self) -> None:
        """Free the work array. Each stage will be run again when it is needed."""
        with self._lock:
            self._work = np.ones(1)
            self._given, self._versions = [NOTHING] * len(Side), [0] * len(Side)
            for stage in self.stages:
                stage.computed_at = -1

    def _append(self, stage: Stage, traits: Vector) -> Vector:
        """Returns the stage's slots."""
        beat()
        start = stage.start = self.stages[-1].stop
        stop = stage.stop = start + len(traits)
        if stop > np.iinfo(SLOT).max:
            raise MemoryError("the formulas have too many terms")
        if stop > len(self.traits):
            self.traits, self.stage_of = (_grown(a, 2 * stop) for a in (self.traits, self.stage_of))
        self.traits[start:stop], self.stage_of[start:stop] = traits, len(self.stages)
        stage.traits = int(np.bitwise_or.reduce(traits))
        stage.sources = self.stages_of(stage.operands())
        self.stages.append(stage)
        return np.arange(start, stop, dtype=SLOT)

    def stages_of(self, slots: list[Vector]) -> list[int]:
        """The numbers of the stages that fill any of these slots."""
        is_read = np.zeros(len(self.stages), dtype=bool)

        def mark(part: Vector, chunk: slice) -> None:
            is_read[self.stage_of.take(part[chunk])] = True

        for part in slots:
            over_chunks(partial(mark, part), len(part))
        return list((np.flatnonzero(is_read[1:]) + 1).tolist())

    def inputs(self, side: Side, places: Vector) -> Values:
        """These entries of a side's vector."""
        slots = self._append(Inputs(side, places), np.full(len(places), side.trait, dtype=np.uint8))
        return Values(np.ones(len(slots)), slots)

    def applied(self, operation: Operation, arguments: list[Values]) -> Values:
        """The operation's values, entry by entry."""
        traits = np.bitwise_or.reduce([self.traits.take(part.slot) for part in arguments])
        if not traits.any():
            with np.errstate(all="ignore"):
                numbers = (
                    operation(*(part.factor for part in arguments)) if len(traits) else NOTHING
                )
            return Values.constant(numbers)
        if operation.is_step:
            traits[traits & MOVES != 0] |= JUMPS
        if operation.is_condition:
            traits |= BRANCHES
        slots = self._append(Applied(operation, arguments), traits)
        values = Values(np.ones(len(slots)), slots)
        if (is_constant := traits & SIDES == 0).any():
            values[is_constant] = self.applied(operation, [a[is_constant] for a in arguments])
        return values

    def sums(self, size: int, targets: Vector, terms: Terms) -> Values:
        """A vector of `size` values, each the sum of the terms that have it as their target."""
        if not terms.factor.all():
            kept = marked(terms.factor != 0)
            targets, terms = indexed(targets, kept), terms[kept]
        order = ascending(targets)
        targets, terms = indexed(targets, order), terms[order]
        left, right = _in_order(terms.left, terms.right)
        is_first = run_starts(targets)
        needs_slot, slot = np.zeros(size, dtype=bool), np.zeros(size, dtype=SLOT)

        def mark_targets() -> None:
            # Multiples of one slot add up to another multiple of it.
            needs_slot[targets[(left != ONE) | (run_starts(right) & ~is_first)]] = True

        def add_factors() -> Vector:
            factor = np.bincount(targets, terms.factor, size).astype(float, copy=False)
            slot[targets] = right
            slot[factor == 0] = ONE
            return factor

        values = Values(side_by_side(mark_targets, add_factors)[1], slot)
        if (new := marked(needs_slot)).size:
            of_new = slice(None) if len(new) == size else marked(indexed(needs_slot, targets))
            terms = Terms(terms.factor, left, right)[of_new]
            starts = np.append(marked(indexed(is_first, of_new)), len(terms.factor)).astype(SLOT)
            traits = indexed(self.traits, terms.left) | indexed(self.traits, terms.right)
            traits = np.bitwise_or.reduceat(traits, starts[:-1])
            values.factor[new], values.slot[new] = 1.0, self._append(Sums(starts, terms), traits)
        return values

    def has(self, values: Values, traits: int) -> Vector:
        """Marks the values that have any of these traits."""
        return np.asarray(indexed(self.traits, values.slot) & traits != 0)

    def places_read(self, values: Values, side: Side) -> Vector:
        """The entries of a side's vector on which any of the values depends."""
        is_needed, places = np.zeros(self.stages[-1].stop, dtype=bool), [np.empty(0, dtype=int)]
        is_needed[values.slot] = True
        for stage in reversed(self.stages):
            if not (
                stage.traits & side.trait and (own := is_needed[stage.start : stage.stop]).any()
            ):
                continue
            if isinstance(stage, Inputs):
                places.append(stage.places[own])
            for slots in stage.operands(own):
                is_needed[slots] = True
        return np.concatenate(places)

    def read(self, stages: list[Stage], sides: list[Side], values: Values, at: At) -> Vector:
        """The values at a point, after running these stages, which read these sides."""
        with self._lock, np.errstate(all="ignore"):
            if self.stages[-1].stop > len(self._work):
                self._work = _grown(self._work, self.stages[-1].stop)
            for side in sides:
                if not np.array_equal(at[side], self._given[side]):
                    self._versions[side] = max(self._versions) + 1
                    self._given[side] = np.array(at[side], dtype=float)
            changed_at = [0]  # by the traits of sides
            for version in self._versions:
                changed_at += [max(version, earlier) for earlier in changed_at]
            for stage in stages:
                if stage.computed_at < (version := changed_at[stage.traits & SIDES]):
                    stage.run(self._work, self._given)
                    stage.computed_at = version
            return np.asarray(multiplied(taken(self._work, values.slot), values.factor))


class Function:
    """Some values of a program, as a function of its inputs."""

    def __init__(self, program: Program, values: Values) -> None:
        self._program, self.values = program, values
        needed = set(waiting := program.stages_of([values.slot]))
        while waiting:
            sources = [n for n in program.stages[waiting.pop()].sources if n not in needed]
            needed.update(sources)
            waiting += sources
        self._stages = [program.stages[number] for number in sorted(needed)]
        self._sides = sorted({stage.side for stage in self._stages if isinstance(stage, Inputs)})

    def has(self, traits: int) -> bool:
        """Whether any of its values has any of these traits."""
        return bool(self._program.has(self.values, traits).any())

    def __call__(self, at: At) -> Vector:
        if not self._stages:
            return self.values.factor.copy()
        return self._program.read(self._stages, self._sides, self.values, at)
