"""Routing games on road networks, and power markets on DC grids."""

from sparsegnep.networks.market import MarketGame
from sparsegnep.networks.matpower import read_matpower, read_ownership
from sparsegnep.networks.pictures import plot_market, plot_roads
from sparsegnep.networks.road_tables import read_link_limits, read_road_tables
from sparsegnep.networks.roads import RoadNetwork
from sparsegnep.networks.routing import RoutingGame
from sparsegnep.networks.tntp import read_tntp

__all__ = [
    "MarketGame",
    "RoadNetwork",
    "RoutingGame",
    "plot_market",
    "plot_roads",
    "read_link_limits",
    "read_matpower",
    "read_ownership",
    "read_road_tables",
    "read_tntp",
]
