"""Routing games on road networks, and power markets on DC grids."""

from sparsegnep.networks import former_modules
from sparsegnep.networks.grids.market import MarketGame
from sparsegnep.networks.grids.matpower import read_matpower, read_ownership
from sparsegnep.networks.pictures import plot_charges, plot_market, plot_roads
from sparsegnep.networks.roads.charges import best_charges
from sparsegnep.networks.roads.link_constraints import read_link_constraints
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.networks.roads.routing import RoutingGame
from sparsegnep.networks.roads.tables import read_charges, read_link_limits, read_road_tables
from sparsegnep.networks.roads.tntp import read_tntp

former_modules.register()

__all__ = [
    "MarketGame",
    "RoadNetwork",
    "RoutingGame",
    "best_charges",
    "plot_charges",
    "plot_market",
    "plot_roads",
    "read_charges",
    "read_link_constraints",
    "read_link_limits",
    "read_matpower",
    "read_ownership",
    "read_road_tables",
    "read_tntp",
]
