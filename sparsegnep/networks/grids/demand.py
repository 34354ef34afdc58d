"""Linear demand at each bus with load, and each party's position in those markets."""

from functools import cached_property

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.networks.grids.layout import Layout, selector
from sparsegnep.networks.grids.supply import sums_by_hour
from sparsegnep.problem.patterns import compact, scaled, transposed


class Demand:
    """A market's price is `intercept - slope * y`, where y adds up the positions in it.

    A position is a party's sales there, and a share of what its storage trades in that region.
    Markets share such a trade in proportion to their load, since a battery at one small bus
    would otherwise have next to nobody to trade with. Arrays are hours x markets, and flat in y.

    Args:
        layout: The variables.
        load: Pd in each market.
        curve: The price at which demand equals that, and the elasticity there.
        regions: That of each market, and of each trade.
        is_strategic: Marks the parties that heed their own effect on prices.
    """

    def __init__(
        self,
        layout: Layout,
        load: Vector,
        curve: tuple[float, float],
        regions: tuple[Vector, Vector],
        is_strategic: Vector,
    ) -> None:
        (price, elasticity), self.is_open = curve, load > 0
        self.intercept = price + price / elasticity
        self.slope = np.divide(price, elasticity * load, np.zeros(load.shape), where=self.is_open)
        of_markets, of_trades = regions
        count = 1 + max(of_markets.max(initial=0), of_trades.max(initial=0))
        total = sums_by_hour(of_markets, load, count)
        self.share = np.divide(load, total[:, of_markets], np.zeros(load.shape), where=self.is_open)
        self.can_trade = total[:, of_trades] > 0
        columns = layout.columns
        self.holders = np.unique(layout.party[np.append(columns.sales, columns.trades)])
        self._is_strategic = is_strategic[self.holders, None]
        trade, market = (
            selector(np.arange(len(of_trades)), of_trades, (len(of_trades), count))
            @ selector(of_markets, np.arange(len(of_markets)), (count, len(of_markets)))
        ).nonzero()
        self.traded_in = np.unique(market)
        self._positions, self.totals = self._matrices(layout, columns.trades[trade], market)

    def _matrices(self, layout: Layout, trades: Vector, traded_in: Vector) -> tuple[Sparse, Sparse]:
        """From x to the positions, holder by holder, and to y. Each trade has its market."""
        (hours, markets), size, sales = self.slope.shape, self.slope.size, layout.columns.sales
        column = np.append(sales, trades)
        market = np.append(np.arange(len(sales)) % max(markets, 1), traded_in)
        entry = markets * np.arange(hours)[:, None] + market
        weights = np.hstack([np.ones((hours, len(sales))), self.share[:, traded_in]]).ravel()
        position = size * self.holders.searchsorted(layout.party[column]) + entry
        places, shape = layout.place[:, column].ravel(), (len(self.holders) * size, layout.n)
        return (
            compact(selector(position.ravel(), places, shape, weights)),
            compact(selector(entry.ravel(), places, (size, layout.n), weights)),
        )

    def _held(self, x: Vector) -> Vector:
        return np.asarray(self._positions @ x).reshape(len(self.holders), self.slope.size)

    def prices(self, y: Vector) -> Vector:
        """Hours x markets."""
        return np.asarray(self.intercept - self.slope * y.reshape(self.slope.shape))

    def benefit(self, y: Vector) -> Vector:
        """Per hour, the area under the demand curves."""
        return np.asarray(
            ((self.intercept + self.prices(y)) / 2 * y.reshape(self.slope.shape)).sum(1)
        )

    def revenues(self, x: Vector, prices: Vector) -> Vector:
        """Hours x holders."""
        held = self._held(x).reshape(len(self.holders), *prices.shape)
        return np.asarray((held * prices).sum(axis=2).T)

    def gradient(self, x: Vector, y: Vector) -> Vector:
        """Minus the marginal revenue of each variable."""
        marginal = self.slope.ravel() * (y + self._is_strategic * self._held(x)) - self.intercept
        return np.asarray(self._positions.T @ marginal.ravel())

    @cached_property
    def jacobian(self) -> tuple[Sparse, Sparse]:
        """That of `gradient`, by x and by y."""
        own_slope = (self._is_strategic * self.slope.ravel()).ravel()
        by_x = transposed(self._positions) @ scaled(self._positions, own_slope)
        by_y = scaled(self.totals, self.slope.ravel()).T
        return sparse.csr_array(by_x).sorted_indices(), sparse.csr_array(by_y)
