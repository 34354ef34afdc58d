"""Solving and verifying a translated model."""

import time
from dataclasses import fields, replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from sparsegnep.analysis.responses import Verification
from sparsegnep.analysis.verification import verify
from sparsegnep.api import solve
from sparsegnep.certify.status import Status
from sparsegnep.games.inputs import as_number
from sparsegnep.linalg.resources import Resources
from sparsegnep.pyomo.results import load, solver_results
from sparsegnep.pyomo.translation import Translation
from sparsegnep.solver.options import Options, Settings
from sparsegnep.solver.result import Result

_OF_SOLVE = (
    *("method", "linear_solver", "tol", "max_iter", "time_limit"),
    *("callback", "verbose", "weights", "checkpoint"),
)
_OF_OPTIONS = tuple(field.name for field in fields(Options))
LOOSER = 100  # than the solve's `tol`: that of a check without its multipliers, as by default
_RESTRICTED = (
    "A bound, a fixed value or a constraint holds a price where its condition fails; loosen that, "
    "or write the bound into the condition."
)


def _arguments(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of `solve`, from Pyomo's flat options."""
    for name in settings:
        if name not in (known := _OF_SOLVE + _OF_OPTIONS):
            raise ValueError(f"there is no option {name!r}; there are {', '.join(known)}")
    options = Options(**{name: settings[name] for name in _OF_OPTIONS if name in settings})
    return {name: settings[name] for name in _OF_SOLVE if name in settings} | {"options": options}


def solved(model: Any, players: Any, settings: dict[str, Any], loads: bool) -> Any:
    """Pyomo's results. The time limit counts the translation, but does not interrupt it."""
    began, arguments = time.monotonic(), _arguments(settings)
    tol = as_number(arguments.get("tol", Settings.tol), "tol")
    limit = Settings(time_limit=arguments.pop("time_limit")).time_limit
    time_left = Resources(time_limit=limit).time_left
    translation = Translation(model, players, tol)
    result = solve(translation.game, time_limit=time_left(), **arguments)
    if result.success and (game := translation.unrestricted_game()):
        result = _as_judged(
            result, verify(game, result.x, tol=LOOSER * tol, time_limit=time_left())
        )
    with PauseGC():
        results = solver_results(model, translation, result, time.monotonic() - began)
        if loads:
            load(model, results)
    return results


def _as_judged(result: Result, report: Verification) -> Result:
    if report:
        return result
    return replace(result, status=Status.NOT_EQUILIBRIUM, message=f"{report} {_RESTRICTED}")


def verified(model: Any, players: Any, **arguments: Any) -> Verification:
    """At the variables' values, with and without what restricts the prices."""
    translation = Translation(model, players, as_number(arguments["tol"], "tol"))
    for place in np.flatnonzero(np.isnan(x := translation.start))[:1].tolist():
        raise ValueError(f"{translation.variable_name(place)} has no value to verify")
    report = verify(translation.game, x, **arguments)
    if report and (game := translation.unrestricted_game()):
        return verify(game, x, **arguments)
    return report
