"""The loops of a left-looking LDLᵀ without pivoting.

A column of L needs only its descendants in the elimination tree, so separate subtrees can be
factored, and solved with, at the same time. Each column stores 1 / D first.
"""

from typing import NamedTuple

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.kernels.compiler import kernel

FEW_CHILDREN = 64  # up to which Cuthill and McKee's sorting by degree is worth its time


class Graph(NamedTuple):
    """A symmetric pattern, where its values are in the given triangle, and an order of its rows."""

    starts: Vector
    neighbours: Vector
    sources: Vector
    order: Vector
    rank: Vector  # the inverse of `order`


class Pattern(NamedTuple):
    """That of L by columns, and again by rows without the diagonal."""

    starts: Vector
    rows: Vector
    sources: Vector  # in the given triangle, counted from 1; 0 for fill
    row_starts: Vector
    columns: Vector
    places: Vector  # of the same entries among the columns'


@kernel
def breadth_first(starts: Vector, neighbours: Vector, visits: Vector, order: Vector) -> None:
    """Order each component from its far end. Vertices that have had two `visits` are left out.

    SciPy's reverse Cuthill-McKee takes quadratic time on a long row.
    """
    done = 0
    for seed in range(len(visits)):
        root, end = seed, done
        for visit in range(visits[seed], 2):
            order[done], visits[root], at, end = root, visit + 1, done, done + 1
            while at < end:
                first = end
                for entry in range(starts[order[at]], starts[order[at] + 1]):
                    if visits[neighbours[entry]] == visit:
                        visits[neighbours[entry]], order[end] = visit + 1, neighbours[entry]
                        end += 1
                if end - first <= FEW_CHILDREN:
                    _sort_by_degree(order[first:end], starts)
                at += 1
            root = order[end - 1]
        done = end


@kernel
def _sort_by_degree(vertices: Vector, starts: Vector) -> None:
    for place in range(1, len(vertices)):
        vertex = vertices[place]
        degree = starts[vertex + 1] - starts[vertex]
        while place and starts[vertices[place - 1] + 1] - starts[vertices[place - 1]] > degree:
            vertices[place] = vertices[place - 1]
            place -= 1
        vertices[place] = vertex


@kernel
def count_entries(graph: Graph, parent: Vector, lengths: Vector, most: int) -> bool:
    """Find the tree and each column's length; False as soon as L has more than `most` entries."""
    visited_by, entries = np.empty(len(parent), dtype=np.int32), len(parent)
    for row in range(len(parent)):
        parent[row], visited_by[row], lengths[row], vertex = -1, row, 1, graph.order[row]
        for entry in range(graph.starts[vertex], graph.starts[vertex + np.uint64(1)]):
            column = np.int64(graph.rank[graph.neighbours[entry]])
            while column < row and visited_by[column] != row:
                if parent[column] < 0:
                    parent[column] = row
                visited_by[column] = row
                lengths[column] += 1
                entries += 1
                column = parent[column]
        if entries > most:
            return False
    return True


@kernel
def add_up_subtrees(parent: Vector, weights: Vector) -> None:
    """Replace each column's weight by that of its subtree."""
    for column in range(len(parent)):
        if parent[column] >= 0:
            weights[parent[column]] += weights[column]


@kernel
def inherit(parent: Vector, labels: Vector) -> None:
    """Columns labelled -1 get the label of their nearest ancestor that has one."""
    for column in range(len(parent) - 1, -1, -1):
        if labels[column] < 0:
            labels[column] = labels[parent[column]]


@kernel
def list_entries(graph: Graph, parent: Vector, pattern: Pattern) -> None:
    """Fill in all of a Pattern but `starts`; its `sources` must be 0."""
    visited_by, last = np.empty(len(parent), np.int32), np.empty(len(parent), np.uint32)
    listed = 0
    for row in range(len(parent)):
        visited_by[row], last[row], vertex = row, pattern.starts[row], graph.order[row]
        pattern.rows[last[row]], pattern.row_starts[row] = row, listed
        for entry in range(graph.starts[vertex], graph.starts[vertex + np.uint64(1)]):
            neighbour = column = np.int64(graph.rank[graph.neighbours[entry]])
            while column < row and visited_by[column] != row:
                visited_by[column] = row
                last[column] += 1
                pattern.rows[last[column]] = row
                pattern.columns[listed], pattern.places[listed] = column, last[column]
                listed += 1
                column = parent[column]
            if neighbour <= row:
                pattern.sources[last[neighbour]] = graph.sources[entry]
    pattern.row_starts[len(parent)] = listed


@kernel
def eliminate(
    start: int, stop: int, first: int, last: int, pattern: Pattern, given: Vector, L: Vector
) -> None:
    """Update columns `start` to `stop` by those from `first` to `last`.

    If `given` is not empty it begins with those values. If `last` is `stop`, it finishes them.
    """
    starts, rows, sources, row_starts, columns, places = pattern
    sums, one = np.zeros(len(starts)), np.uint64(1)
    for column in range(np.uint64(start), np.uint64(stop)):
        for entry in range(row_starts[column], row_starts[column + one]):
            other = columns[entry]
            if first <= other < last:
                factor = L[places[entry]] / L[starts[other]]
                for place in range(places[entry], starts[other + one]):
                    sums[rows[place]] += factor * L[place]
        scale = 1.0
        for place in range(starts[column], starts[column + one]):
            value = L[place]
            if len(given):
                value = given[sources[place] - one] if sources[place] else 0.0
            value, sums[rows[place]] = (value - sums[rows[place]]) * scale, 0.0
            if place == starts[column] and last == stop:
                scale = value = 1 / value
            L[place] = value


@kernel
def add_to_corner(start: int, stop: int, pattern: Pattern, L: Vector, corner: Vector) -> None:
    """Add these columns' terms in the last rows and columns to a dense upper triangle.

    A dense row would otherwise fetch every column from memory once more.
    """
    starts, rows, one = pattern.starts, pattern.rows, np.uint64(1)
    first = np.uint64(len(starts) - 1 - len(corner))
    for column in range(np.uint64(start), np.uint64(stop)):
        end, pivot = np.uint64(starts[column + one]), 1 / L[starts[column]]
        place = end - one
        while rows[place] >= first:
            factor, line = pivot * L[place], corner[rows[place] - first]
            for other in range(place, end):
                line[rows[other] - first] += factor * L[other]
            place -= one


@kernel
def forward(
    start: int, stop: int, top: int, pattern: Pattern, L: Vector, x: Vector, of_top: Vector
) -> None:
    """Solve with these columns of L D. What falls on rows from `top` on goes to `of_top`."""
    starts, rows, one = pattern.starts, pattern.rows, np.uint64(1)
    for column in range(np.uint64(start), np.uint64(stop)):
        value = x[column]
        x[column] = value * L[starts[column]]
        for place in range(starts[column] + one, np.uint64(starts[column + one])):
            if rows[place] < top:
                x[rows[place]] -= L[place] * value
            else:
                of_top[np.uint64(rows[place] - top)] -= L[place] * value


@kernel
def backward(start: int, stop: int, pattern: Pattern, L: Vector, x: Vector) -> None:
    """Solve with these rows of Lᵀ."""
    starts, rows, one = pattern.starts, pattern.rows, np.uint64(1)
    for signed in range(stop - 1, start - 1, -1):
        column = np.uint64(signed)
        value, place = x[column], np.uint64(starts[column + one]) - one
        while place > starts[column]:  # from the end, since the first has only just been found
            value -= L[place] * x[rows[place]]
            place -= one
        x[column] = value
