"""A prize that is divided in proportion to the bids."""

from typing import TYPE_CHECKING

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.games.inputs import as_count, as_flag

if TYPE_CHECKING:
    from sparsegnep.games.model import Model


def draw_valuations(players: int, seed: int) -> Vector:
    """What the prize is worth to each player of `contest`."""
    players = as_count(players, "players", 2)  # a lone player has no best bid
    return np.random.default_rng(as_count(seed, "seed", 0)).uniform(1, 2, players)


def contest(players: int = 10, *, kelly: bool = False, seed: int = 0) -> "Model":
    """A Tullock contest: each player maximises valuation * share - bid.

    A player's share is its bid over the total of all bids, so it is undefined if nobody bids.

    Args:
        players: Their number, at least 2.
        kelly: Whether log(1 + players * share) replaces the share, as in the Kelly mechanism.
        seed: It draws the valuations.

    Returns:
        A Model, whose x holds the bids.
    """
    import casadi as ca  # slow to import

    from sparsegnep.games.model import Model

    kelly = as_flag(kelly, "kelly")
    valuations, model = draw_valuations(players, seed), Model()
    bidders = model.players(players, "player")
    bid = bidders.variable(lb=0, name="bid")
    share = bid / bidders.sum(bid)
    utility = ca.log(1 + players * share) if kelly else share
    bidders.maximize(bidders.data(valuations, name="valuation") * utility - bid)
    return model
