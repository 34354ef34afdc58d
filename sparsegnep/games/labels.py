"""Labels for the entries of an axis, and matching pandas data to them."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence, Sized
from itertools import product
from numbers import Real
from typing import Any, Protocol

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_integers
from sparsegnep.storage.extras import import_extra

Labels = tuple[Hashable, ...] | None
Axes = tuple[Labels, Labels]  # of a matrix's rows, and of its columns
Axis = tuple[int, Labels]  # a length, and labels
NO_AXES: Axes = None, None


class Members(Protocol):
    """A player, a family or some items."""

    name: str
    members: int | None
    labels: Labels


def member_name(holder: Members, member: int) -> str:
    """For messages."""
    if holder.members is None:
        return holder.name
    return f"{holder.name} {holder.labels[member] if holder.labels else member}"


def entry_labels(shape: tuple[int, int], axes: Axes, entry: int) -> str:
    """Such as "[May, 3]", for an entry that is counted row by row."""
    places = zip(divmod(entry, shape[1]), shape, axes, strict=True)
    shown = [
        str(labels[at] if labels else at) for at, length, labels in places if labels or length > 1
    ]
    return f"[{', '.join(shown)}]"


def axes_of(holder: Members | None, shape: tuple[int, int], labels: Axes) -> list[Axis]:
    """The length and the labels of each axis that a value has for the user."""
    own = [axis for axis in zip(shape, labels, strict=True) if axis[0] > 1 or axis[1]]
    return (
        own if holder is None or holder.members is None else [(holder.members, holder.labels), *own]
    )


def _is_sequence(given: Any) -> bool:
    return isinstance(given, Iterable) and not isinstance(given, str | bytes | set | frozenset)


def as_labels(given: Any, length: int, name: str) -> Labels:
    """So many different labels, or None."""
    if given is None:
        return None
    if not _is_sequence(given):
        raise ValueError(f"{name}: labels must be a sequence, not {type(given).__name__}")
    is_plain_array = isinstance(given, np.ndarray) and given.dtype.kind not in "mM"
    labels = tuple(given.tolist() if is_plain_array else given)
    if len(labels) != length:
        raise ValueError(f"{name} needs {length} labels, but has {len(labels)}")
    try:
        _require_different(labels, name)
    except TypeError:
        raise ValueError(f"{name}: each label must be a text, a number or the like") from None
    return labels


def _require_different(labels: Sequence[Hashable], name: str) -> None:
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has the label {Counter(labels).most_common(1)[0][0]!r} twice")


def as_axes(given: Any, shape: tuple[int, int], name: str) -> Axes:
    """From one sequence per axis, or None for one without labels. A vector needs only its own."""
    if given is None:
        return NO_AXES
    parts = list(given) if isinstance(given, list | tuple) else []
    lengths = [len(part) if isinstance(part, Sized) and _is_sequence(part) else 0 for part in parts]
    has_axes = all(length or part is None for part, length in zip(parts, lengths, strict=True))
    is_pair = len(parts) == 2 and has_axes
    if min(shape) > 1 and not is_pair:
        raise ValueError(f"{name} is a matrix, so labels must be a pair: rows, then columns")
    # A vector's two labels may be tuples themselves.
    if min(shape) == 1 and not (is_pair and lengths[shape[1] == 1] <= 1):
        own = parts[0] if len(parts) == 1 and lengths[0] == max(shape) else given
        parts = [own, None] if shape[1] == 1 else [None, own]
    return as_labels(parts[0], shape[0], name), as_labels(parts[1], shape[1], name)


def pandas_axes(value: Any) -> list[Labels]:
    """The labels on each axis of a Series or DataFrame; empty for all else."""
    if not (hasattr(value, "axes") and hasattr(value, "reindex")):  # pandas need not be installed
        return []
    pandas = import_extra("pandas", "pandas")
    counted = [
        isinstance(axis, pandas.RangeIndex) and axis.equals(pandas.RangeIndex(len(axis)))
        for axis in value.axes
    ]
    return [None if plain else tuple(axis) for axis, plain in zip(value.axes, counted, strict=True)]


def places_of(wanted: Iterable[Hashable], labels: Sequence[Hashable], complaint: str) -> Vector:
    """Where each wanted label is. The `complaint` is followed by the first that is not there."""
    place = {label: number for number, label in enumerate(labels)}
    try:
        return np.array([place[label] for label in wanted], dtype=int)
    except KeyError as error:
        raise ValueError(f"{complaint} {error.args[0]!r}") from None


def member_numbers(owner: Any, count: int, labels: Labels, name: str) -> Vector:
    """From labels, or from numbers below `count` unless the labels are numbers themselves."""
    given = owner
    if labels or not (
        isinstance(owner, np.ndarray) and owner.ndim == 1 and owner.dtype.kind == "i"
    ):
        given = owner.tolist() if hasattr(owner, "tolist") else owner
        given = list(given) if _is_sequence(given) else [[]]
    if len(given) and isinstance(given[0], list):
        raise ValueError(f"{name} must be a sequence with one member for each item")
    has_numbers = all(isinstance(label, Real) for label in labels or ())
    if labels and (has_numbers or not all(isinstance(entry, Real) for entry in given)):
        return places_of(given, labels, f"{name} has the unknown label")
    numbers = as_integers(given, name)
    if (outside := (numbers < 0) | (numbers >= count)).any():
        raise ValueError(
            f"{name} holds {numbers[outside][0]}, but members run from 0 to {count - 1}"
        )
    return numbers


def is_long_table(value: Any, labels: Labels) -> bool:
    """Whether it is a Series with two levels, unless those together make the given labels."""
    is_series = len(pandas_axes(value)) == 1
    return (
        is_series
        and value.index.nlevels == 2
        and not (labels and labels[0] in value.index and isinstance(labels[0], tuple))
    )


def unstacked(series: Any, name: str) -> Any:
    """The DataFrame of a long table, which must have each pair of labels once."""
    _require_different(series.index, name)
    rows, columns = (series.index.unique(level) for level in (0, 1))
    pairs = places_of(product(rows, columns), series.index, f"{name} lacks the label")
    frame = import_extra("pandas", "pandas").DataFrame
    return frame(series.to_numpy()[pairs].reshape(len(rows), -1), rows, columns)


def matched(value: Any, axes: Sequence[Axis], name: str) -> Any:
    """A Series or DataFrame as an array with these axes, each a length and its labels.

    Each of its own axes goes to the one with which it shares labels, or else to the next in turn.
    Without labels on both sides, or if the value is of another kind, it is returned as it is.
    """
    given = pandas_axes(value)
    for labels, (length, wanted) in zip(given, axes, strict=False):
        is_numbering = not labels and wanted and set(wanted) == set(range(length))
        if is_numbering and wanted != tuple(range(length)):
            raise ValueError(
                f"{name} is indexed 0, 1, 2, ..., and the labels are those numbers in another "
                "order; pass an array to go by position, or index it by the labels"
            )
    if not (any(given) and any(labels for _, labels in axes)):
        return value
    if len(given) == 1 < len(axes) and is_long_table(value, axes[0][1]):
        return matched(unstacked(value, name), axes, name)
    numbers = value.to_numpy()
    if len(given) > len(axes) and 1 in numbers.shape:
        given, numbers = [given[numbers.shape[0] == 1 < numbers.shape[1]]], numbers.ravel()
    if len(given) > len(axes):
        raise ValueError(f"{name} must have one axis, but has shape {numbers.shape}")
    targets: list[int] = []
    for own, labels in enumerate(given):
        known, free = set(labels or ()), [at for at in range(len(axes)) if at not in targets]
        fits = {
            at: (len(known.intersection(axes[at][1] or ())), axes[at][0] == numbers.shape[own], -at)
            for at in free
        }
        targets.append(max(free, key=fits.__getitem__))
        length, wanted = axes[targets[-1]]
        if labels and wanted:
            _require_different(labels, name)
            places_of(labels, wanted, f"{name} has the unknown label")
            numbers = numbers.take(places_of(wanted, labels, f"{name} lacks the label"), axis=own)
        elif numbers.shape[own] != length:
            raise ValueError(f"{name} has {numbers.shape[own]} entries where {length} are needed")
    lengths = [length for length, _ in axes]
    shape = [length if at in targets else 1 for at, length in enumerate(lengths)]
    return np.broadcast_to(numbers.transpose(np.argsort(targets)).reshape(shape), lengths)
