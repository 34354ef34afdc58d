"""Writing a network game for the players of one rank."""

from typing import Any

import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.gallery.networks.graphs import adding_at
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model


def own_family(model: Model, name: str, count: int, own: Vector | None) -> tuple[Any, Vector]:
    """The `own` members of a family of `count`, by default all; and their numbers."""
    if own is None:
        return model.players(count, name), np.arange(count)
    return model.players(len(own), name, labels=own), own


def among_all(rows: Expression, own: Vector, count: int) -> Expression:
    """These as the `own` rows of `count`. The others are 0 here, and other ranks add theirs."""
    return rows if len(own) == count else matmul(adding_at(own, count), rows)
