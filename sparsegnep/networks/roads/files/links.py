"""What all formats of links share: labels of nodes, weights of costs, and errors with lines."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_number
from sparsegnep.networks.roads.network import RoadNetwork, RowError
from sparsegnep.storage.text import FileError, FilePath

log = logging.getLogger(__name__)
ENDS = {
    "from": ("tail", "init_node", "from_node", "source"),
    "to": ("head", "term_node", "to_node", "target"),
}
GMNS_ENDS = {"from": ("from_node_id",), "to": ("to_node_id",)}
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclass
class Weights:
    """They turn tolls and lengths into time."""

    toll: float
    length: float

    def __post_init__(self) -> None:
        self.toll = as_number(self.toll, "toll_weight", closed=True)
        self.length = as_number(self.length, "distance_weight", closed=True)

    @property
    def columns(self) -> list[str]:
        """Those that count."""
        return [name for name, weight in vars(self).items() if weight]

    def fixed_cost(self, path: FilePath, numbers: dict[str, Vector]) -> Any:
        """Per link, or 0."""
        if not self.toll and np.any(numbers.get("toll", 0)):
            log.warning("%s: the tolls count for nothing without toll_weight (--toll-weight)", path)
        return sum(getattr(self, name) * numbers[name] for name in self.columns)


def as_ids(labels: Sequence[str]) -> Vector:
    """Integers, if all are written as such."""
    is_whole = all(map(_INTEGER.fullmatch, set(labels)))
    return np.array([int(label) for label in labels] if is_whole else labels)


def build_network(path: FilePath, lines: Sequence[int] | Vector, **fields: Any) -> RoadNetwork:
    """A bad value is blamed on its link's line."""
    try:
        return RoadNetwork(**fields)
    except RowError as error:
        name, index, cause = error.args
        raise FileError(path, int(lines[index]), f"{name} {cause}") from None
