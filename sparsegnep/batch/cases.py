"""One case: named values in, a game and its report out. Commands and sweeps both use it."""

import runpy
import sys
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep import networks
from sparsegnep.gallery import road_network
from sparsegnep.games.game import Game, as_game, variable_players
from sparsegnep.saving import load
from sparsegnep.solver.options import Options, Settings
from sparsegnep.solver.result import Result
from sparsegnep.storage.text import FileError

Values = Mapping[str, Any]
Tables = dict[str, dict[str, Any]]
SOLVER_KEYS = ("method", "linear_solver", "tol", "max_iter", "time_limit")
OPTION_KEYS = tuple(f"options.{field.name}" for field in fields(Options))


def _picked(values: Values, *names: str) -> dict[str, Any]:
    return {name: values[name] for name in names if name in values}


def solver_arguments(values: Values) -> dict[str, Any]:
    """The keyword arguments of `solve`, checked."""
    options = {
        name.removeprefix("options."): value
        for name, value in _picked(values, *OPTION_KEYS).items()
    }
    arguments: dict[str, Any] = _picked(values, *SOLVER_KEYS) | {"options": Options(**options)}
    Settings(**arguments)
    return arguments


def split_function(file: str) -> tuple[str, str]:
    """The path and the function of "model.py:function"; no function for any other file."""
    path, _, function = file.rpartition(":")
    return (path, function) if path.endswith(".py") else (file, "")


def input_files(values: Values) -> dict[str, str]:
    """The files that a case reads, by key."""
    return {
        key: split_function(str(value))[0]
        for key, value in values.items()
        if key == "file" or key.endswith("_file")
    }


class Case(ABC):
    """Subclasses build `game` from the values named in `required` and `optional`."""

    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    game: Game

    @abstractmethod
    def __init__(self, values: Values) -> None: ...

    @classmethod
    def takes(cls, key: str, values: Values) -> bool:
        """Whether `key` means something for this kind of case."""
        return key in (*cls.required, *cls.optional, *SOLVER_KEYS, *OPTION_KEYS)

    @abstractmethod
    def figures(self, result: Result) -> dict[str, Any]:
        """The headline numbers."""

    @abstractmethod
    def tables(self, result: Result) -> Tables:
        """Columns by table name."""

    def pictures(self, result: Result) -> dict[str, Any]:
        """Matplotlib figures by name."""
        return {}

    def summary(self, result: Result) -> dict[str, Any]:
        """Status, size and, if there is an iterate, the headline numbers."""
        summary = {"status": str(result.status), "iterations": result.iterations}
        summary |= {"variables": len(result.x), "players": len(result.sizes)}
        return summary | (self.figures(result) if result.history else {})

    def _players(self, result: Result) -> dict[str, Any]:
        return {
            "player": [self.game._player_name(p) for p in range(len(result.sizes))],
            "cost": result.costs,
        }


class RoutingCase(Case):
    """Road files, in TNTP or CSV form."""

    game: networks.RoutingGame
    required: tuple[str, ...] = ("net_file", "trips_file")
    optional: tuple[str, ...] = (
        *("behavior", "demand_scale", "capacity_factor", "fleets", "price_of_anarchy"),
        *("toll_weight", "distance_weight", "nodes_file", "link_limits_file"),
    )

    def __init__(self, values: Values) -> None:
        roads = self._roads(values).with_demand_scale(values.get("demand_scale", 1))
        arguments = _picked(values, "behavior", "capacity_factor", "fleets")
        if "link_limits_file" in values:
            arguments["link_limits"] = networks.read_link_limits(values["link_limits_file"], roads)
        self.game = networks.RoutingGame(roads, **arguments)
        self._anarchy = values.get("price_of_anarchy", False)

    def _roads(self, values: Values) -> networks.RoadNetwork:
        tabular = Path(values["net_file"]).suffix.lower() in (".csv", ".tsv")
        read = networks.read_road_tables if tabular else networks.read_tntp
        return read(
            **_picked(values, *self.required, "toll_weight", "distance_weight", "nodes_file")
        )

    def figures(self, result: Result) -> dict[str, Any]:
        game = self.game
        figures = {
            "total_cost": game.total_cost(result),
            "beckmann_objective": game.beckmann_objective(result),
        }
        figures["relative_gap"] = game.relative_gap(result)
        if np.isfinite(game.link_limits).any():
            figures["binding_links"] = int(game.binding_links(result).sum())
        if self._anarchy and result.success:
            try:
                figures["price_of_anarchy"] = game.price_of_anarchy(result)
            except RuntimeError as error:  # the equilibrium is still worth reporting
                return figures | {"price_of_anarchy": None, "price_of_anarchy_error": str(error)}
        return figures

    def tables(self, result: Result) -> Tables:
        game, roads = self.game, self.game.roads
        links = {
            "from": roads.tail,
            "to": roads.head,
            "flow": game.link_flows(result),
            "cost": game.link_costs(result),
        }
        links |= {"capacity": roads.capacity, "toll": game.tolls(result)}
        return {
            "links": links,
            "players": self._players(result) | {"relative_gap": game.player_gaps(result)},
        }

    def pictures(self, result: Result) -> dict[str, Any]:
        return {"network": networks.plot_roads(self.game, result)}


class DemoCase(RoutingCase):
    """The gallery's generated city."""

    required = ()
    optional = (*RoutingCase.optional[:5], "side", "zones", "seed")

    def _roads(self, values: Values) -> networks.RoadNetwork:
        return road_network(**_picked(values, "side", "zones", "seed"))


class MarketCase(Case):
    """A MATPOWER case."""

    game: networks.MarketGame
    required = ("case_file",)
    optional = ("behavior", "firms", "ownership_file", "dc_model", "reference_price", "elasticity")

    def __init__(self, values: Values) -> None:
        grid = networks.read_matpower(**_picked(values, "case_file", "dc_model"))
        arguments = _picked(values, "behavior", "firms", "reference_price", "elasticity")
        if "ownership_file" in values:
            if "firms" in values:
                raise ValueError("give firms or ownership_file, not both")
            arguments["firms"] = networks.read_ownership(values["ownership_file"], grid)
        self.game = networks.MarketGame(grid, **arguments)

    def figures(self, result: Result) -> dict[str, Any]:
        game, demand = self.game, self.game.demand(result)
        spent = float(np.nansum(game.prices(result) * demand))
        return {
            "total_demand": float(demand.sum()),
            "generation_cost": game.generation_cost(result),
            "mean_price": spent / float(demand.sum()) if demand.sum() > 0 else None,
            "congested_branches": int(game.congested(result).sum()),
        }

    def tables(self, result: Result) -> Tables:
        game, grid = self.game, self.game.grid
        owners = [game.firm_names[firm] if firm >= 0 else "" for firm in game.generator_firm]
        return {
            "buses": {
                "bus": grid.bus,
                "demand": game.demand(result),
                "price": game.prices(result),
                "transmission_price": game.transmission_prices(result),
            },
            "branches": {
                "from": grid.bus[grid.branch_from],
                "to": grid.bus[grid.branch_to],
                "flow": game.branch_flows(result),
                "rating": grid.rating,
                "congested": game.congested(result).astype(int),
            },
            "generators": {
                "bus": grid.bus[grid.generator_bus],
                "firm": owners,
                "output": game.generation(result),
            },
            "firms": {
                "firm": game.firm_names,
                "output": game.firm_outputs(result),
                "profit": game.firm_profits(result),
            },
        }

    def pictures(self, result: Result) -> dict[str, Any]:
        return {"market": networks.plot_market(self.game, result)}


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


class FileCase(Case):
    """A saved game, or "model.py:function", which gets all other values as its arguments."""

    required = ("file",)

    def __init__(self, values: Values) -> None:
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
            function = _user_function(path, name)
            self.game = as_game(function(**arguments))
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
    def takes(cls, key: str, values: Values) -> bool:
        return super().takes(key, values) or (
            "." not in key and bool(split_function(str(values["file"]))[1])
        )

    def figures(self, result: Result) -> dict[str, Any]:
        figures = {"total_cost": float(result.costs.sum())}
        return figures | (
            {f"x{i}": value for i, value in enumerate(result.x.tolist())}
            if len(result.x) <= 10
            else {}
        )

    def tables(self, result: Result) -> Tables:
        players = self._players(result)
        owners = np.array(players["player"])[variable_players(self.game)]
        return {
            "variables": {"index": np.arange(len(owners)), "player": owners, "value": result.x},
            "players": players,
        }


KINDS: dict[str, type[Case]] = {
    "demo": DemoCase,
    "routing": RoutingCase,
    "market": MarketCase,
    "solve": FileCase,
}
