"""Routing games on road networks, and power markets on DC grids."""

from sparsegnep.networks import former_modules
from sparsegnep.networks.grids.files.generators import read_ownership
from sparsegnep.networks.grids.files.market_tables import (
    read_emissions,
    read_ramp_limits,
    read_storage,
)
from sparsegnep.networks.grids.files.matpower import read_matpower
from sparsegnep.networks.grids.files.profiles import read_availability, read_load_profile
from sparsegnep.networks.grids.market import MarketGame
from sparsegnep.networks.grids.storage import Storage
from sparsegnep.networks.pictures import plot_charges, plot_market, plot_roads
from sparsegnep.networks.roads.charges import best_charges
from sparsegnep.networks.roads.classes import VehicleClass
from sparsegnep.networks.roads.exports import write_geojson, write_omx
from sparsegnep.networks.roads.files.class_table import read_classes
from sparsegnep.networks.roads.files.gmns import read_gmns
from sparsegnep.networks.roads.files.link_data import read_charges, read_link_limits
from sparsegnep.networks.roads.files.tables import read_road_tables
from sparsegnep.networks.roads.files.tntp import read_tntp
from sparsegnep.networks.roads.link_constraints import read_link_constraints
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.networks.roads.routing import RoutingGame

former_modules.register()

__all__ = [
    "MarketGame",
    "RoadNetwork",
    "RoutingGame",
    "Storage",
    "VehicleClass",
    "best_charges",
    "plot_charges",
    "plot_market",
    "plot_roads",
    "read_availability",
    "read_charges",
    "read_classes",
    "read_emissions",
    "read_gmns",
    "read_link_constraints",
    "read_link_limits",
    "read_load_profile",
    "read_matpower",
    "read_ownership",
    "read_ramp_limits",
    "read_road_tables",
    "read_storage",
    "read_tntp",
    "write_geojson",
    "write_omx",
]
