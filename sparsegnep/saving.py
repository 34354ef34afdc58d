"""Saving and loading quadratic games and results."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.certify.optimality import Residuals
from sparsegnep.certify.status import Status
from sparsegnep.games.constraints import LinearConstraint, row_owners
from sparsegnep.games.quadratic import QuadraticGame
from sparsegnep.problem.ownership import SHARED
from sparsegnep.solver.options import Options
from sparsegnep.solver.result import Record, Result
from sparsegnep.storage.archive import reading_archive, write_archive
from sparsegnep.storage.text import FilePath

Contents = tuple[dict[str, Any], dict[str, Vector]]
_RESULT_ARRAYS = ("z", "sizes", "costs", "bound_multipliers", "parameters")
_RESULT_VALUES = ("message", "method", "tol", "linear_solver", "seconds")


def save(path: FilePath, item: QuadraticGame | Result) -> None:
    """Write a versioned .npz file without pickles. A failure leaves any earlier file whole.

    Args:
        path: The file.
        item: A QuadraticGame or a Result.
    """
    if isinstance(item, Result):
        write_archive(path, "result", *_result_contents(item))
    elif type(item) is QuadraticGame:
        write_archive(path, "game", *_game_contents(item))
    else:
        raise ValueError(f"item must be a QuadraticGame or a Result, not {type(item).__name__}")


def load(path: FilePath) -> QuadraticGame | Result:
    """Read what `save` wrote. No code in the file is run.

    Args:
        path: The file, of this release or any earlier one.

    Returns:
        A QuadraticGame or a Result.
    """
    with reading_archive(path, "game", "result") as (kind, header, arrays):
        return _game(header, arrays) if kind == "game" else _result(header, arrays)


def _matrix_arrays(name: str, matrix: Sparse) -> dict[str, Vector]:
    return {f"{name}.{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}


def _matrix(arrays: dict[str, Vector], name: str, columns: int) -> Sparse:
    data, indices, indptr = (arrays[f"{name}.{part}"] for part in ("data", "indices", "indptr"))
    matrix = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, columns))
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError(f"the rows of {name} overlap")
    matrix.check_format(full_check=True)  # a bad index would crash SciPy's kernels
    return matrix


def _game_contents(game: QuadraticGame) -> Contents:
    arrays = {"sizes": game.sizes, "c": game.c, "lb": game.lb, "ub": game.ub}
    for name in ("Q", "U", "B"):
        arrays |= _matrix_arrays(name, getattr(game, name))
    names = []
    for index, item in enumerate(game.constraints):
        if not isinstance(item, LinearConstraint):
            raise ValueError(f"constraints[{index}] is not linear, and callbacks cannot be saved")
        arrays |= _matrix_arrays(f"A{index}", item.A)
        arrays |= {f"lb{index}": item.lb, f"ub{index}": item.ub, f"owner{index}": row_owners(item)}
        names.append(
            item.name if isinstance(item.name, str | None) else [str(name) for name in item.name]
        )
    return {"constraint_names": names}, arrays


def _game(header: dict[str, Any], arrays: dict[str, Vector]) -> QuadraticGame:
    n = len(arrays["c"])
    if arrays["sizes"].sum() != n:
        raise ValueError("sizes does not match c")
    constraints = [
        LinearConstraint(
            _matrix(arrays, f"A{index}", n),
            arrays[f"lb{index}"],
            arrays[f"ub{index}"],
            owner=None if (arrays[f"owner{index}"] == SHARED).all() else arrays[f"owner{index}"],
            name=name,
        )
        for index, name in enumerate(header["constraint_names"])
    ]
    B = _matrix(arrays, "B", n)
    return QuadraticGame(
        arrays["sizes"],
        _matrix(arrays, "Q", n),
        arrays["c"],
        lb=arrays["lb"],
        ub=arrays["ub"],
        constraints=constraints,
        aggregate=(_matrix(arrays, "U", B.shape[0]), B),
    )


def _result_contents(result: Result) -> Contents:
    header = {name: getattr(result, name) for name in (*_RESULT_VALUES, "status", "conflict")}
    header |= {name: asdict(getattr(result, name)) for name in ("residuals", "options")}
    header |= {
        "history": [asdict(record) for record in result.history],
        "constraints": len(result.multipliers),
    }
    arrays = {name: getattr(result, name) for name in _RESULT_ARRAYS}
    arrays |= {f"multipliers{index}": values for index, values in enumerate(result.multipliers)}
    optional = {"weights": result.weights, "totals": result.totals}
    return header, arrays | {name: item for name, item in optional.items() if item is not None}


def _result(header: dict[str, Any], arrays: dict[str, Vector]) -> Result:
    plain: dict[str, Any] = {name: header[name] for name in _RESULT_VALUES} | {
        name: arrays[name] for name in _RESULT_ARRAYS
    }
    return Result(
        status=Status(header["status"]),
        conflict=tuple(header["conflict"]),
        residuals=Residuals(**header["residuals"]),
        options=Options(**header["options"]),
        history=tuple(Record(**record) for record in header["history"]),
        multipliers=tuple(arrays[f"multipliers{index}"] for index in range(header["constraints"])),
        weights=arrays.get("weights"),
        totals=arrays.get("totals"),
        **plain,
    )
