"""Market cases."""

import time
from dataclasses import replace
from typing import Any

from sparsegnep import networks
from sparsegnep.annotations import TINY
from sparsegnep.api import solve
from sparsegnep.batch.cases.case import Case, Tables, Values, picked
from sparsegnep.batch.cases.market_report import MarketReport, compared
from sparsegnep.games.inputs import as_choice
from sparsegnep.networks.grids.firms import as_firms
from sparsegnep.networks.grids.market import BEHAVIORS, FIRMS
from sparsegnep.solver.result import Result

GAME_KEYS = (
    *("behavior", "firms", "reference_price", "elasticity"),
    *("elastic", "fringe", "emission_cap"),
)
READERS = {
    "load_profile": networks.read_load_profile,
    "availability": networks.read_availability,
    "ramp_limits": networks.read_ramp_limits,
    "emissions": networks.read_emissions,
}


class MarketCase(Case):
    """A MATPOWER case. To `compare` is to solve it under the other behaviour too."""

    game: networks.MarketGame
    required = ("case_file",)
    optional = (
        *GAME_KEYS,
        *(f"{name}_file" for name in (*READERS, "ownership", "storage")),
        *("dc_model", "dc_lines", "compare"),
    )

    def __init__(self, values: Values) -> None:
        grid = networks.read_matpower(**picked(values, "case_file", "dc_model", "dc_lines"))
        arguments = picked(values, *GAME_KEYS)
        if "ownership_file" in values:
            if "firms" in values:
                raise ValueError("give firms or ownership_file, not both")
            arguments["firms"] = networks.read_ownership(values["ownership_file"], grid)
        for name, read in READERS.items():
            if path := values.get(f"{name}_file"):
                arguments[name] = read(path, grid)
        if path := values.get("storage_file"):
            names = as_firms(grid, arguments.get("firms", FIRMS)).names
            arguments["storage"] = networks.read_storage(path, grid, names)
        self._other: tuple[networks.MarketGame, Result] | None = None
        self._other_game, self._emits = None, "emissions" in arguments
        if not values.get("compare"):
            self.game = networks.MarketGame(grid, **arguments)
            return
        behavior = as_choice(arguments.pop("behavior", "cournot"), "behavior", BEHAVIORS)
        arguments["elastic"], fringe = True, arguments.pop("fringe", ())
        games = {
            "cournot": networks.MarketGame(grid, fringe=fringe, **arguments),
            "competitive": networks.MarketGame(grid, behavior="competitive", **arguments),
        }
        self.game = games.pop(behavior)
        (self._other_game,) = games.values()

    def solve(self, **arguments: Any) -> Result:
        """That of the chosen behaviour. If only the other one is unsolved, it has that status."""
        started, result = time.monotonic(), solve(self.game, **arguments)
        if not (self._other_game and result.success):
            return result
        arguments.pop("checkpoint", None)  # it is of the first game
        if limit := arguments.get("time_limit"):
            arguments["time_limit"] = max(limit - (time.monotonic() - started), TINY)
        other = solve(self._other_game, **arguments)
        if not other.success:
            message = f"In the {self._other_game.behavior} market to compare with: {other.message}"
            return replace(result, status=other.status, message=message)
        self._other = self._other_game, other
        return result

    def _comparison(self, result: Result) -> tuple[dict[str, Any], Tables]:
        if not self._other:
            return {}, {}
        outcomes = (self.game, result), self._other
        return compared(
            **{game.behavior: MarketReport(game, found, self._emits) for game, found in outcomes}
        )

    def figures(self, result: Result) -> dict[str, Any]:
        return MarketReport(self.game, result, self._emits).figures() | self._comparison(result)[0]

    def tables(self, result: Result) -> Tables:
        return MarketReport(self.game, result, self._emits).tables() | self._comparison(result)[1]

    def pictures(self, result: Result) -> dict[str, Any]:
        return {"market": networks.plot_market(self.game, result)}
