"""Families of games that grow to millions of variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.game import Game
from sparsegnep.games.inputs import as_count, as_number
from sparsegnep.games.quadratic import QuadraticGame
from sparsegnep.problem.patterns import diagonal_matrix


def _membership(group: Vector, member: Vector, shape: tuple[int, int]) -> Sparse:
    return sparse.csr_array((np.ones(len(group)), (group, member)), shape=shape)


class _RateAllocation(Game):
    def __init__(self, worth: Vector, routes: Sparse, capacity: Vector) -> None:
        limits = LinearConstraint(routes, ub=capacity, name="link capacity")
        super().__init__(np.ones(len(worth), dtype=int), lb=0, constraints=[limits], convex=True)
        self.worth = worth

    def gradient(self, x: Vector, y: Vector) -> Any:
        return -self.worth / x

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return diagonal_matrix(self.worth / x**2)

    def costs(self, x: Vector, y: Vector) -> Any:
        return -self.worth * np.log(x)


def rate_allocation(flows: int = 1000, *, seed: int = 0) -> Game:
    """Each flow maximises worth * log(rate) on up to six shared links of a ring.

    Args:
        flows: Their number. There are a quarter as many links.
        seed: It draws the routes, worths and capacities.

    Returns:
        A Game, whose x holds the rates.
    """
    rng, links = np.random.default_rng(seed), max(as_count(flows, "flows") // 4, 6)
    first, hops = np.sort(rng.integers(links, size=flows)), rng.integers(1, 7, flows)
    flow = np.repeat(np.arange(flows), hops)
    link = (first[flow] + np.arange(len(flow)) - np.repeat(np.cumsum(hops) - hops, hops)) % links
    routes = _membership(link, flow, (links, flows))
    return _RateAllocation(rng.uniform(0.5, 2, flows), routes, rng.uniform(5, 20, links))


def cournot_markets(firms: int = 200, *, markets_per_firm: int = 5, seed: int = 0) -> QuadraticGame:
    """Firms of limited capacity sell in neighbouring markets, each of which has a shared cap.

    Args:
        firms: Their number. There are about half as many markets.
        markets_per_firm: In how many each sells.
        seed: It draws the markets, costs and capacities.

    Returns:
        A QuadraticGame, whose x holds the sales: `x.reshape(firms, markets_per_firm)`.
    """
    rng, each = np.random.default_rng(seed), as_count(markets_per_firm, "markets_per_firm")
    n, markets = as_count(firms, "firms") * each, max(firms // 2, each)
    firm = np.repeat(np.arange(firms), each)
    market = (np.sort(rng.integers(markets, size=firms))[firm] + np.arange(n) % each) % markets
    sold, made = (
        _membership(market, np.arange(n), (markets, n)),
        _membership(firm, np.arange(n), (firms, n)),
    )
    slope, intercept = rng.uniform(0.5, 2, markets), rng.uniform(40, 80, markets)
    return QuadraticGame(
        np.full(firms, each),
        diagonal_matrix(slope[market] + rng.uniform(0.1, 1, n)),
        rng.uniform(5, 30, n) - intercept[market],
        lb=0,
        constraints=[
            LinearConstraint(
                made,
                ub=each * rng.uniform(2, 6, firms),
                owner=np.arange(firms),
                name="firm capacity",
            ),
            LinearConstraint(sold, ub=rng.uniform(15, 45, markets), name="market cap"),
        ],
        aggregate=(sold.T @ diagonal_matrix(slope), sold),
    )


def lattice_game(
    shape: Sequence[int] = (30, 30), *, skew: float = 0.2, budget: bool = True, seed: int = 0
) -> QuadraticGame:
    """One player per lattice point, pulled towards its neighbours and its own target.

    Args:
        shape: The number of points along each axis.
        skew: By how much a player follows the next point along each axis more than the previous.
        budget: Whether all share a limit on their total.
        seed: It draws the targets.

    Returns:
        A QuadraticGame with one variable per point.
    """
    shape = [as_count(length, "shape") for length in shape]
    skew, rng, n = (
        as_number(skew, "skew", 0, 1, closed=True),
        np.random.default_rng(seed),
        int(np.prod(shape)),
    )
    Q = diagonal_matrix(np.full(n, 0.02))
    for axis, length in enumerate(shape):
        line = sparse.diags_array(
            [skew - 1, 2.0, -1 - skew], offsets=[-1, 0, 1], shape=(length, length)
        )
        before, after = (
            sparse.eye_array(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :])
        )
        Q = Q + sparse.kron(before, sparse.kron(line, after, format="csr"), format="csr")
    limits = [LinearConstraint(np.ones((1, n)), ub=0.5 * n, name="budget")] if budget else []
    return QuadraticGame(
        np.ones(n, dtype=int), Q, rng.normal(-0.05, 0.5, n), lb=0, constraints=limits
    )
