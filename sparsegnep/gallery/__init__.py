"""Classic and scalable games. The same arguments always give the same game."""

from sparsegnep.gallery.classics import CLASSIC_GAMES, classic_game, example_7_1
from sparsegnep.gallery.planted import planted_game
from sparsegnep.gallery.roads import road_network
from sparsegnep.gallery.scalable import cournot_markets, lattice_game, rate_allocation

__all__ = [
    "CLASSIC_GAMES",
    "classic_game",
    "cournot_markets",
    "example_7_1",
    "lattice_game",
    "planted_game",
    "rate_allocation",
    "road_network",
]
