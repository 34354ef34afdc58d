"""The modules that pickles of earlier releases name, and what stands for their classes now."""

import sys
from types import ModuleType, SimpleNamespace

from sparsegnep.networks import grids, roads
from sparsegnep.networks.grids import grid, market, transmission
from sparsegnep.networks.roads import network, routing


def register() -> None:
    """Let pickle find them. A RoutingGame builds its insides anew, so those are only read past."""
    insides = ModuleType("former insides of RoutingGame")
    classes = "Commodities", "LinkCosts", "MarginalCosts", "_TripNames"
    vars(insides).update(dict.fromkeys(classes, SimpleNamespace), RoutingGame=routing.RoutingGame)
    modules = dict.fromkeys(("routing", "commodities", "delays", "marginal_costs"), insides)
    modules |= {"market": market, "transmission": transmission}
    sys.modules.update({f"{__package__}.{name}": module for name, module in modules.items()})
    vars(market)["_VariableNames"] = SimpleNamespace  # a MarketGame names its variables anew
    vars(roads)["RoadNetwork"], vars(grids)["Grid"] = network.RoadNetwork, grid.Grid
