"""Keeping each set of labels in one order throughout a Model."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, product
from typing import Any

import numpy as np

from sparsegnep.games.formulas import Formulas, Parameter, Party
from sparsegnep.games.labels import NO_AXES, Axis, Labels, axes_of, matched, pandas_axes


class LabelOrders:
    """Formulas go by position, so pandas data must take the order that its labels already have."""

    def __init__(self, formulas: Formulas) -> None:
        self._formulas = formulas

    def _declared_labels(self) -> Iterator[Labels]:
        """The axes that were given as `labels`, and not as the index of some data."""
        formulas = self._formulas
        holders = [*formulas.parties.values(), *formulas.items]
        owned = [variable for party in holders for variable in party.variables]
        for item in (*owned, *formulas.states, *formulas.prices):
            yield from item.labels
        for aggregate in formulas.aggregates:
            yield from aggregate.labels
        yield from (party.labels for party in holders)

    def in_known_order(self, labels: Labels) -> Labels:
        """For the labels of some data: the model's first axis with the same ones, if it has any.

        Failing that, one of their length that has most of them, so that a misspelling is named.
        """
        if not labels:
            return None
        wanted = set(labels)
        of_data = (own for item in self._formulas.parameters for own in item.labels)
        known = chain(self._declared_labels(), of_data)
        alike = [own for own in known if own and len(own) == len(labels)]
        best = max(alike, key=lambda own: len(wanted.intersection(own)), default=())
        overlap, is_text = len(wanted.intersection(best)), isinstance(labels[0], str)
        if overlap == len(labels) or (is_text and 2 * overlap > len(labels)):
            return best
        return labels if len(wanted) == len(labels) else None  # an index with repeats names nothing

    def require_order_of_data(self, axes: Iterable[Labels], name: str) -> None:
        """Refuse labels that earlier data has in another order, in which formulas may use it."""
        for labels, item in product(filter(None, axes), self._formulas.parameters):
            if any(own and own != labels and set(own) == set(labels) for own in item.labels):
                raise ValueError(
                    f"{name} has the labels of {item.name} in another order; use that order, "
                    f"or add {item.name} afterwards"
                )

    def matched(self, value: Any, holder: Party | None, own: Sequence[Axis], name: str) -> Any:
        """Pandas data on a holder's members, followed by the `own` axes. Other data stays as it is.

        An own axis without labels takes the order of an earlier axis with the data's labels.
        """
        if not (given := pandas_axes(value)):
            return value
        members, own = axes_of(holder, (1, 1), NO_AXES), list(own)
        if members and not members[0][1] and len(given) > len(own):
            given = given[1:]  # members without labels go by position
        taken = {label for _, known in (*members, *own) for label in known or ()}
        for labels in filter(None, given):
            fitting = [at for at, axis in enumerate(own) if axis == (len(labels), None)]
            if fitting and taken.isdisjoint(labels):
                own[fitting[0]] = len(labels), self.in_known_order(labels)
        return matched(value, [*members, *own], name)

    def new_values(self, item: Parameter, value: Any) -> Any:
        """Pandas data for a parameter. An index that no `labels` name may be replaced."""
        if not pandas_axes(value):
            return value
        own = axes_of(None, item.symbol.shape, item.labels)
        for at, (length, labels) in enumerate(own):
            if labels and length in np.shape(value) and labels not in self._declared_labels():
                own[at] = length, None
        return self.matched(value, item.family, own, item.name)
