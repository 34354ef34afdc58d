"""Routing cases, from files or generated."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsegnep import networks
from sparsegnep.annotations import Vector
from sparsegnep.batch.cases.case import Case, Tables, Values, picked
from sparsegnep.gallery import road_network
from sparsegnep.networks.roads.exports import geojson, link_columns, omx
from sparsegnep.networks.roads.files.class_table import class_uses
from sparsegnep.networks.roads.files.gmns import is_gmns
from sparsegnep.networks.roads.files.link_data import read_links
from sparsegnep.networks.roads.routing import is_judged_by_welfare
from sparsegnep.solver.result import Result
from sparsegnep.storage.extras import import_extra
from sparsegnep.storage.text import FileError

log = logging.getLogger(__name__)
TRAFFIC_KEYS = (
    "behavior",
    "demand_scale",
    "capacity_factor",
    "fleets",
    "price_of_anarchy",
    "skims",
    "omx",
    "elasticity",
)
OUTPUT_KEYS = ("skims", "omx", "select_link_file")
GMNS_KEYS = ("lane_capacity", "units", "capacity_per", "through_zones")


class RoutingCase(Case):
    """Road files: TNTP, plain tables or GMNS."""

    game: networks.RoutingGame
    can_be_split = True
    required: tuple[str, ...] = ("net_file",)
    optional: tuple[str, ...] = (
        *TRAFFIC_KEYS,
        *("toll_weight", "distance_weight", "nodes_file", "link_limits_file"),
        *("link_constraints_file", "charges_file", "trips_file", "classes_file"),
        *("reference_costs_file", "select_link_file", "drop_stray_trips", *GMNS_KEYS),
    )

    def __init__(self, values: Values) -> None:
        if values.get("omx"):
            import_extra("h5py", "omx")  # before the solve, which would be in vain
        scale = values.get("demand_scale", 1)
        roads = self._roads(values).with_demand_scale(scale)
        arguments = picked(values, "behavior", "capacity_factor", "fleets", "comm", "elasticity")
        if path := values.get("classes_file"):
            arguments["classes"] = [
                replace(item, trips=(*item.trips[:2], scale * item.trips[2]))
                for item in networks.read_classes(path, roads, **picked(values, "drop_stray_trips"))
            ]
        if path := values.get("reference_costs_file"):
            arguments["reference_costs"] = path
        if "link_limits_file" in values:
            arguments["link_limits"] = networks.read_link_limits(values["link_limits_file"], roads)
        if path := values.get("link_constraints_file"):
            arguments["link_constraints"] = networks.read_link_constraints(path, roads)
        if path := values.get("charges_file"):
            arguments["charges"] = networks.read_charges(path, roads)
        self.game = networks.RoutingGame(roads, **arguments)
        self._of_the_game, self._anarchy = arguments, values.get("price_of_anarchy", False)
        self._wants_skims, self._wants_omx = values.get("skims"), values.get("omx")
        self._is_elastic = bool(values.get("elasticity"))
        path = values.get("select_link_file")
        self._selected = read_links(path, roads) if path else None

    @classmethod
    def takes(cls, key: str, values: Values) -> bool:
        return super().takes(key, values) and key not in OUTPUT_KEYS  # a sweep writes no tables

    def _roads(self, values: Values) -> networks.RoadNetwork:
        net = values["net_file"]
        arguments = picked(values, "trips_file", "toll_weight", "distance_weight", "nodes_file")
        arguments |= picked(values, "drop_stray_trips")
        conventions = picked(values, *GMNS_KEYS)
        is_table = Path(net).suffix.lower() in (".csv", ".tsv")
        if not os.path.exists(net):
            raise FileError(net, None, "cannot be read: there is no such file or folder")
        if is_gmns(Path(net)):
            if conventions.get("through_zones") in ("yes", "no"):
                conventions["through_zones"] = conventions["through_zones"] == "yes"
            uses = class_uses(values["classes_file"]) if "classes_file" in values else ()
            return networks.read_gmns(net, uses=uses, **arguments, **conventions)
        if conventions:
            raise ValueError(
                f"{min(conventions)} is for GMNS, but {net} is no GMNS folder or table"
            )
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
        if game.charges.any() or any(item.charges is not None for item in game.classes):
            figures["revenue"] = game.revenue(result)
        if is_judged_by_welfare(game):
            figures |= {"trips": float(game.trips(result).sum()), "welfare": game.welfare(result)}
        if np.isfinite(game.link_limits).any():
            figures["binding_links"] = int(game.binding_links(result).sum())
        if self._anarchy:
            try:
                figures["price_of_anarchy"] = game.price_of_anarchy(result)
            except RuntimeError as error:  # the equilibrium is still worth reporting
                return figures | {"price_of_anarchy": None, "price_of_anarchy_error": str(error)}
        return figures

    def tables(self, result: Result) -> Tables:
        game, links = self.game, link_columns(self.game, result)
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
        if not result.success:
            return tables
        if self._wants_skims and (skims := self._skims(result)):
            tables["skims"] = self._listed(skims, "cost")
        if self._is_elastic:
            tables["trips_made"] = self._listed(self._by_class(game.trips, result), "trips")
        if self._selected is not None:
            users = self._by_class(game.select_link, result, self._selected)
            tables["select_link"] = self._listed(users, "trips")
        return tables

    def _by_class(self, method: Callable[..., Vector], *arguments: Any) -> dict[str, Vector]:
        return {name: method(*arguments, vehicle_class=name) for name in self.game.class_names}

    def _skims(self, result: Result) -> dict[str, Vector]:
        try:
            return self._by_class(self.game.skims, result)
        except ValueError as error:  # the other tables are still worth writing
            log.warning("no skims: %s", error)
            return {}

    def _listed(self, matrices: dict[str, Vector], column: str) -> dict[str, Any]:
        """A row for each class and pair of zones, but for those without trips."""
        values, zones = np.array(list(matrices.values())), self.game.zones
        index, start, end = np.nonzero((values > 0) | (column != "trips"))
        table = {
            "origin": zones[start],
            "destination": zones[end],
            column: values[index, start, end],
        }
        return table | ({"class": np.array(list(matrices))[index]} if self.game.classes else {})

    def exports(self, result: Result, tables: Tables) -> dict[str, bytes]:
        game, files = self.game, {}
        if game.roads.coordinates:
            files["links.geojson"] = geojson(game, tables["links"])
        if self._wants_omx and result.success:
            trips = self._by_class(game.trips, result)
            for name, matrices in {"skims": self._skims(result), "trips_made": trips}.items():
                if named := {key.replace("/", "_"): value for key, value in matrices.items()}:
                    files[f"{name}.omx"] = omx(named, game.zones)
        return files

    def pictures(self, result: Result) -> dict[str, Any]:
        return {"network": networks.plot_roads(self.game, result)}


class DemoCase(RoutingCase):
    """The gallery's generated city."""

    required = ()
    optional = (*TRAFFIC_KEYS, "side", "zones", "seed")

    def _roads(self, values: Values) -> networks.RoadNetwork:
        return road_network(**picked(values, "side", "zones", "seed"))
