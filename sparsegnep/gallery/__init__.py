"""Classic and scalable games. The same arguments always give the same game."""

from sparsegnep.gallery.classics import CLASSIC_GAMES, classic_game, example_7_1
from sparsegnep.gallery.contests import contest
from sparsegnep.gallery.crossing import coasting_start, crossing_vehicles
from sparsegnep.gallery.energy import charging_game, gas_market
from sparsegnep.gallery.linear_control import dynamic_game, poisson_game
from sparsegnep.gallery.networks import NETWORK_GAMES, network_game
from sparsegnep.gallery.planted import planted_game
from sparsegnep.gallery.roads import road_network
from sparsegnep.gallery.scalable import cournot_markets, lattice_game, rate_allocation
from sparsegnep.gallery.wireless import power_control

__all__ = [
    "CLASSIC_GAMES",
    "NETWORK_GAMES",
    "charging_game",
    "classic_game",
    "coasting_start",
    "contest",
    "cournot_markets",
    "crossing_vehicles",
    "dynamic_game",
    "example_7_1",
    "gas_market",
    "lattice_game",
    "network_game",
    "planted_game",
    "poisson_game",
    "power_control",
    "rate_allocation",
    "road_network",
]
