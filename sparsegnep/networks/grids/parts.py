"""The parts of a market, put together: who owns which variable, within which bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.networks.grids.demand import Demand
from sparsegnep.networks.grids.firms import Firms
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.networks.grids.hours import Hours
from sparsegnep.networks.grids.layout import Kinds, Layout, selector
from sparsegnep.networks.grids.storage import Stores
from sparsegnep.networks.grids.supply import Supply, sums_by_hour, supply_against_load
from sparsegnep.networks.grids.transmission import Transmission


class Parts:
    """The parties are the firms, then the consumers, then the operator.

    Under Cournot each producer has sales. Otherwise only the consumers have: their purchases.
    The demand `curve` is a reference price and an elasticity, or None for a fixed load.
    """

    def __init__(
        self,
        grid: Grid,
        hours: Hours,
        firms: Firms,
        supply: Supply,
        stores: Stores,
        curve: tuple[float, float] | None,
        is_cournot: bool,
    ) -> None:
        self.grid, self.hours, self.firms = grid, hours, firms
        self.supply, self.stores, self.is_cournot = supply, stores, is_cournot
        self.lines = Transmission(grid)
        self.markets = np.flatnonzero((hours.load > 0).any(axis=0) & (curve is not None))
        self.block_firm = firms.of_generators[grid.block_generator]
        self.block_bus = grid.generator_bus[grid.block_generator]
        self.party_names = [*firms.names, "the consumers", "the operator"]
        self.takes_prices = np.append(firms.takes_prices, [True, False]) | (not is_cournot)
        trader, traded_in = self._group_storage()
        consumers, operator = len(firms.names), len(firms.names) + 1
        sellers = np.arange(firms.producers) if is_cournot else np.array([consumers])
        parties = Kinds(
            sales=sellers.repeat(len(self.markets)),
            blocks=self.block_firm,
            charging=stores.firm,
            discharging=stores.firm,
            levels=stores.firm,
            trades=trader,
            lines=np.full(self.lines.size, operator),
        )
        self.layout = Layout(parties, len(hours))
        regions = self.lines.region[self.markets], traded_in
        load = hours.load[:, self.markets]
        self.demand = Demand(self.layout, load, curve or (1, 1), regions, ~self.takes_prices)

    def _group_storage(self) -> tuple[Vector, Vector]:
        """The firm and the region of each trade. Price takers need none: they pay nodal prices."""
        regions = self.lines.region.max() + 1
        keys = self.stores.firm * regions + self.lines.region[self.stores.bus]
        groups, self.trade_of_store = np.unique(
            keys[: None if self.is_cournot else 0], return_inverse=True
        )
        trader, region = np.divmod(groups, regions)
        return trader, region

    def fixed_load(self) -> Vector:
        """Hours x buses: what is drawn whatever the price, without the DC lines' losses."""
        load = self.hours.load.copy()
        load[:, self.markets] = 0.0
        return np.asarray(load + self.grid.shunt)

    def outputs(self) -> Sparse:
        """From one hour's columns to the generators' outputs."""
        shape = len(self.grid.generator_bus), self.layout.width
        return selector(self.grid.block_generator, self.layout.columns.blocks, shape)

    def net_discharge(self, rows: Vector, height: int) -> Sparse:
        """From one hour's columns to what storage gives out less what it takes, in a row each."""
        columns, shape = self.layout.columns, (height, self.layout.width)
        return selector(rows, columns.discharging, shape) - selector(rows, columns.charging, shape)

    def bounds(self) -> tuple[Vector, Vector]:
        """Those of x."""
        layout, stores, demand = self.layout, self.stores, self.demand
        sellers = len(layout.columns.sales) // max(len(self.markets), 1)
        most_sold = np.tile(np.where(demand.is_open, np.inf, 0.0), sellers)
        most_traded = np.where(demand.can_trade, np.inf, 0.0)
        limits: tuple[tuple[Any, Any], ...] = (
            (0.0, most_sold),
            (self.supply.lb, self.supply.ub),
            *[(0.0, stores.power)] * 2,
            (0.0, stores.energy),
            (-most_traded, most_traded),
            (self.lines.lb, self.lines.ub),
        )
        lb, ub = np.empty(layout.n), np.empty(layout.n)
        for columns, (lower, upper) in zip(layout.columns, limits, strict=True):
            lb[layout.place[:, columns]], ub[layout.place[:, columns]] = lower, upper
        return lb, ub

    def diagnosis(self) -> str:
        """The first thing to ask of an infeasible market: can generation meet the load at all?"""
        buses = len(self.grid.bus)
        power = np.bincount(self.stores.bus, self.stores.power, buses)
        least = sums_by_hour(self.block_bus, self.supply.lb, buses) - power
        most = sums_by_hour(self.block_bus, self.supply.ub, buses) + power
        is_elastic = np.zeros(most.shape, dtype=bool)
        is_elastic[:, self.markets] = self.demand.is_open
        fixed = self.fixed_load() + self.lines.fixed_losses
        return supply_against_load(
            self.grid, self.hours, self.lines.region, (least, most), fixed, is_elastic
        )


@dataclass(frozen=True)
class VariableNames(Sequence[str]):
    """Of the sales, the generators' blocks, the storage and the branches' flows; else empty."""

    parts: Parts

    def __len__(self) -> int:
        return self.parts.layout.n

    def __getitem__(self, index: Any) -> Any:
        hour, column = self.parts.layout.located(range(len(self))[index])
        name = self._of_column(column)
        return name and name + self.parts.hours.suffix(hour)

    def _of_column(self, column: int) -> str:
        grid, columns = self.parts.grid, self.parts.layout.columns
        if column in columns.sales:
            party = self.parts.party_names[self.parts.layout.party[column]]
            market = self.parts.markets[column % len(self.parts.markets)]
            return f"the trade of {party} at bus {grid.bus[market]}"
        if column in columns.blocks:
            return f"the output of generator {grid.block_generator[column - columns.blocks[0]] + 1}"
        of_storage = columns.charging, columns.discharging, columns.levels
        for what, kind in zip(("charging", "discharging", "level"), of_storage, strict=True):
            if column in kind:
                return f"the {what} of storage {column - kind[0] + 1}"
        if 0 <= (branch := column - columns.lines[0]) < len(self.parts.lines.branches):
            line = self.parts.lines.branches[branch]
            start, end = grid.bus[[grid.branch_from[line], grid.branch_to[line]]]
            return f"the flow on branch {start} -> {end}"
        return ""
