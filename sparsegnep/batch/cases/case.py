"""One case: named values in, a game and its report out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import fields
from itertools import chain
from typing import Any

import numpy as np

from sparsegnep.api import solve
from sparsegnep.games.game import Game, Progress, communicator, player_name
from sparsegnep.networks.roads.files.omx import split_omx_name
from sparsegnep.solver.options import Options, Settings
from sparsegnep.solver.result import Result

Values = Mapping[str, Any]
Tables = dict[str, dict[str, Any]]
SOLVER_KEYS = ("method", "linear_solver", "tol", "max_iter", "time_limit")
OPTION_KEYS = tuple(f"options.{field.name}" for field in fields(Options))


def picked(values: Values, *names: str) -> dict[str, Any]:
    """Those of the named values that were given."""
    return {name: values[name] for name in names if name in values}


def solver_arguments(values: Values) -> dict[str, Any]:
    """The keyword arguments of `solve`, checked."""
    options = {
        name.removeprefix("options."): value for name, value in picked(values, *OPTION_KEYS).items()
    }
    arguments: dict[str, Any] = picked(values, *SOLVER_KEYS) | {"options": Options(**options)}
    Settings(**arguments)
    return arguments


def split_function(file: str) -> tuple[str, str]:
    """The path and the function of "model.py:function"; no function for any other file."""
    path, _, function = file.rpartition(":")
    return (path, function) if path.endswith(".py") else (file, "")


def input_files(values: Values) -> dict[str, str]:
    """The files that a case reads, by key."""
    return {
        key: str(split_omx_name(split_function(str(value))[0])[0])
        for key, value in values.items()
        if key == "file" or key.endswith("_file")
    }


class Case(ABC):
    """Subclasses build `game` from the values named in `required` and `optional`."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    game: Game
    can_be_split = False  # if so, it takes the value "comm"
    is_about_its_picture = False  # if so, that is drawn unasked wherever Matplotlib is installed

    @abstractmethod
    def __init__(self, values: Values) -> None: ...

    @classmethod
    def read(cls, values: Values, progress: Progress) -> "Case":
        """The case, with the stages of a long set-up reported."""
        return cls(values)

    @classmethod
    def takes(cls, key: str, values: Values) -> bool:
        """Whether `key` means something for this kind of case."""
        return key in (*cls.required, *cls.optional, *SOLVER_KEYS, *OPTION_KEYS)

    def solve(self, **arguments: Any) -> Result:
        """The result to report."""
        return solve(self.game, **arguments)

    @abstractmethod
    def figures(self, result: Result) -> dict[str, Any]:
        """The headline numbers."""

    @abstractmethod
    def tables(self, result: Result) -> Tables:
        """Columns by table name."""

    def exports(self, result: Result, tables: Tables) -> dict[str, bytes]:
        """Files in the formats of other tools, by name."""
        return {}

    def pictures(self, result: Result) -> dict[str, Any]:
        """Matplotlib figures by name."""
        return {}

    def summary(self, result: Result) -> dict[str, Any]:
        """Status, size and, if it is solved, the headline numbers."""
        summary = {"status": str(result.status), "iterations": result.iterations}
        variables, players = np.sum(self.of_all_ranks([(len(result.x), len(result.sizes))]), axis=0)
        summary |= {"variables": int(variables), "players": int(players)}
        return summary | (self.figures(result) if result.success else {})

    def of_all_ranks(self, values: Iterable[Any]) -> list[Any]:
        """Each rank's values in turn."""
        comm, own = communicator(self.game), list(values)
        return list(chain(*comm.allgather(own))) if comm else own

    def _players(self, result: Result) -> dict[str, Any]:
        return {
            "player": self.of_all_ranks(
                player_name(self.game, p) for p in range(len(result.sizes))
            ),
            "cost": np.array(self.of_all_ranks(result.costs)),
        }
