"""Routing cases, from files or generated."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep import networks
from sparsegnep.batch.cases.case import Case, Tables, Values, picked
from sparsegnep.gallery import road_network
from sparsegnep.networks.roads.files.gmns import is_gmns
from sparsegnep.solver.result import Result
from sparsegnep.storage.text import FileError

log = logging.getLogger(__name__)
TRAFFIC_KEYS = (
    "behavior",
    "demand_scale",
    "capacity_factor",
    "fleets",
    "price_of_anarchy",
    "skims",
)


class RoutingCase(Case):
    """Road files: TNTP, plain tables or GMNS."""

    game: networks.RoutingGame
    can_be_split = True
    required: tuple[str, ...] = ("net_file",)
    optional: tuple[str, ...] = (
        *TRAFFIC_KEYS,
        *("toll_weight", "distance_weight", "nodes_file", "link_limits_file"),
        *("link_constraints_file", "charges_file", "trips_file", "lane_capacity"),
    )

    def __init__(self, values: Values) -> None:
        roads = self._roads(values).with_demand_scale(values.get("demand_scale", 1))
        arguments = picked(values, "behavior", "capacity_factor", "fleets", "comm")
        if "link_limits_file" in values:
            arguments["link_limits"] = networks.read_link_limits(values["link_limits_file"], roads)
        if path := values.get("link_constraints_file"):
            arguments["link_constraints"] = networks.read_link_constraints(path, roads)
        if path := values.get("charges_file"):
            arguments["charges"] = networks.read_charges(path, roads)
        self.game = networks.RoutingGame(roads, **arguments)
        self._of_the_game, self._anarchy = arguments, values.get("price_of_anarchy", False)
        self._wants_skims = values.get("skims", False)

    @classmethod
    def takes(cls, key: str, values: Values) -> bool:
        return super().takes(key, values) and key != "skims"  # a sweep writes no tables

    def _roads(self, values: Values) -> networks.RoadNetwork:
        net = values["net_file"]
        arguments = picked(values, "trips_file", "toll_weight", "distance_weight", "nodes_file")
        is_table = Path(net).suffix.lower() in (".csv", ".tsv")
        if not os.path.exists(net):
            raise FileError(net, None, "cannot be read: there is no such file or folder")
        if is_gmns(Path(net)):
            return networks.read_gmns(net, **arguments, **picked(values, "lane_capacity"))
        if "lane_capacity" in values:
            raise ValueError(f"lane_capacity is for GMNS, but {net} is no GMNS folder or table")
        if "trips_file" not in values:
            raise ValueError(f"{net} is no GMNS folder, so it needs a trips_file (TRIPS)")
        return (networks.read_road_tables if is_table else networks.read_tntp)(net, **arguments)

    def figures(self, result: Result) -> dict[str, Any]:
        game = self.game
        figures = {
            "total_cost": game.total_cost(result),
            "beckmann_objective": game.beckmann_objective(result),
        }
        figures["relative_gap"] = game.relative_gap(result)
        if game.charges.any():
            figures["revenue"] = float(game.charges @ game.link_flows(result))
        if np.isfinite(game.link_limits).any():
            figures["binding_links"] = int(game.binding_links(result).sum())
        if self._anarchy:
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
        if game.charges.any():
            links["charge"] = game.charges
        if roads.link_ids is not None:
            links["link_id"] = roads.link_ids
        gaps = np.array(self.of_all_ranks(game.player_gaps(result)))
        players = self._players(result) | {"relative_gap": gaps}
        tables = {"links": links, "players": players}
        for rows, prices in zip(game.link_constraints, game.constraint_prices(result), strict=True):
            tables["constraints"] = {
                "constraint": rows.name,
                "value": rows.A @ links["flow"],
                "lower": rows.lb,
                "upper": rows.ub,
                "multiplier": prices,
            }
        if self._wants_skims and result.success:
            try:
                tables["skims"] = self._skims(result)
            except ValueError as error:  # the other tables are still worth writing
                log.warning("no skims: %s", error)
        return tables

    def _skims(self, result: Result) -> dict[str, Any]:
        zones = self.game.zones
        return {
            "origin": np.repeat(zones, len(zones)),
            "destination": np.tile(zones, len(zones)),
            "cost": self.game.skims(result).ravel(),
        }

    def pictures(self, result: Result) -> dict[str, Any]:
        return {"network": networks.plot_roads(self.game, result)}


class DemoCase(RoutingCase):
    """The gallery's generated city."""

    required = ()
    optional = (*TRAFFIC_KEYS, "side", "zones", "seed")

    def _roads(self, values: Values) -> networks.RoadNetwork:
        return road_network(**picked(values, "side", "zones", "seed"))
