"""Cases from a saved game or a user's function."""

import json
import runpy
import sys
import traceback
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep.batch.cases.case import Case, Tables, Values, split_function
from sparsegnep.games.game import Progress, as_game, named_results, silently
from sparsegnep.saving import load
from sparsegnep.solver.result import Result
from sparsegnep.storage.text import FileError

SET = "set."  # before the name of a Model's parameter


def _user_function(path: str, name: str) -> Callable[..., Any]:
    if not Path(path).is_file():
        raise FileError(path, None, "there is no such file")
    folder = str(Path(path).resolve().parent)
    if folder not in sys.path:  # as for a script, its neighbours can be imported
        sys.path.append(folder)
    function: Callable[..., Any] | None = runpy.run_path(path).get(name)
    if not callable(function):
        raise FileError(path, None, f"it defines no function {name!r}")
    return function


@lru_cache(1)
def _kept_model(path: str, name: str, arguments: str, *identity: Any) -> Any:
    """Built once for the cases in a row that differ only in its parameters' values."""
    return _user_function(path, name)(**json.loads(arguments))


def _built(path: str, name: str, arguments: dict[str, Any]) -> Any:
    """What the function returns, with the parameters that the keys "set.NAME" give."""
    changes = {key: arguments.pop(key) for key in list(arguments) if key.startswith(SET)}
    if not changes:
        return _user_function(path, name)(**arguments)
    written_at = Path(path).stat().st_mtime_ns
    model = _kept_model(path, name, json.dumps(arguments), written_at, *sorted(changes))
    for key, value in changes.items():
        model.set(key.removeprefix(SET), value)
    return model


class FileCase(Case):
    """A saved game, or "model.py:function", which gets all other values as its arguments."""

    required = ("file",)

    def __init__(self, values: Values, progress: Progress = silently) -> None:
        path, name = split_function(str(values["file"]))
        if path.endswith(".py") and not name:
            raise FileError(path, None, f"name the function that returns the game: {path}:function")
        if not name:
            item = load(path)
            if isinstance(item, Result):
                raise FileError(path, None, "this is a result, not a game")
            self.game = item
            return
        arguments = {
            key: value
            for key, value in values.items()
            if not Case.takes(key, values) and key != "file"
        }
        try:
            self.game = as_game(_built(path, name, arguments), progress)
        except FileError:
            raise
        except Exception as error:
            lines = [
                frame.lineno
                for frame in traceback.extract_tb(error.__traceback__)
                if frame.filename == path
            ]
            raise FileError(
                path, lines[-1] if lines else None, f"{type(error).__name__}: {error}"
            ) from error

    @classmethod
    def read(cls, values: Values, progress: Progress) -> "Case":
        return cls(values, progress)

    @classmethod
    def takes(cls, key: str, values: Values) -> bool:
        is_for_function = "." not in key or key.startswith(SET)
        has_function = bool(split_function(str(values["file"]))[1])
        return super().takes(key, values) or (is_for_function and has_function)

    def figures(self, result: Result) -> dict[str, Any]:
        figures = {"total_cost": float(result.costs.sum())}
        return figures | (
            {f"x{i}": value for i, value in enumerate(result.x.tolist())}
            if len(result.x) <= 10
            else {}
        )

    def tables(self, result: Result) -> Tables:
        players = self._players(result)
        owners = np.repeat(players["player"], result.sizes)
        owners = np.append(owners, np.full(len(result.x) - len(owners), ""))  # states and prices
        variables = {"index": np.arange(len(owners)), "player": owners, "value": result.x}
        named = named_results(self.game, result)
        listed = {table: _listed(arrays) for table, arrays in named.items() if arrays}
        return {"variables": variables, "players": players} | listed


def _listed(arrays: dict[str, Any]) -> dict[str, Any]:
    """A row per entry, with its place (i, j, k) in the array that `Model.value` gives.

    If any array has labels, further columns hold those of the place.
    """
    places, labelled = [*"ijk"], [f"label_{axis}" for axis in "ijk"]
    table: dict[str, list[Any]] = {key: [] for key in ("name", *places, "value", *labelled)}
    for name, (array, axes) in arrays.items():
        values = np.ravel(array).tolist()
        own: dict[str, list[Any]] = {"name": [name] * len(values), "value": values}
        for axis, (place, labels) in enumerate(zip(np.indices(np.shape(array)), axes, strict=True)):
            own[places[axis]] = place.ravel().tolist()
            if labels:
                texts = np.array([_as_cell(label) for label in labels], dtype=object)
                own[labelled[axis]] = texts[place.ravel()].tolist()
        for key, cells in table.items():
            cells += own.get(key, [""] * len(values))
    has_labels = any(any(axes) for _, axes in arrays.values())
    return {key: cells for key, cells in table.items() if has_labels or key not in labelled}


def _as_cell(label: Any) -> Any:
    return label if isinstance(label, int | float) else str(label)
