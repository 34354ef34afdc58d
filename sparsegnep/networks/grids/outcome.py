"""The quantities, prices and money of a market's result, each with a first axis of hours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.networks.grids.market_rows import Rows
from sparsegnep.networks.grids.parts import Parts
from sparsegnep.networks.grids.supply import sums_by_hour
from sparsegnep.networks.labels import AT_LIMIT


@dataclass(frozen=True, eq=False)
class Welfare:
    """A market's surplus in $/h, and who gets it. With a profile, each has a first axis of hours.

    Attributes:
        consumers: What power is worth to them, less what they pay. A fixed load is worth 0.
        firms: Each firm's profit after the fees for transmission. Emission permits are free.
        grid: The congestion rent, less the costs of DC lines.
        total: What power is worth, less the costs of generation and of DC lines.
    """

    consumers: Any
    firms: Vector
    grid: Any
    total: Any


@dataclass(frozen=True, eq=False)
class Outcome:
    """`has_shares` marks the hours in which Cournot firms supply exactly equal shares."""

    parts: Parts
    x: Vector
    multipliers: dict[Rows, Vector]
    bound_multipliers: Vector
    has_shares: Vector

    def _of(self, columns: Vector) -> Vector:
        return self.parts.layout.of(self.x, columns)

    def _multipliers(self, kind: Rows) -> Vector:
        return self.multipliers[kind].reshape(len(self.parts.hours), -1)

    def _by_firm(self, firm: Vector, values: Vector) -> Vector:
        return sums_by_hour(firm, values, len(self.parts.firms.names))

    def _by_branch(self, values: Vector) -> Vector:
        live = self.parts.lines.branches
        by_branch = np.zeros((len(values), len(self.parts.grid.rating)))
        by_branch[:, live] = values[:, : len(live)]
        return by_branch

    @cached_property
    def _blocks(self) -> Vector:
        return self._of(self.parts.layout.columns.blocks)

    @cached_property
    def _y(self) -> Vector:
        return np.asarray(self.parts.demand.totals @ self.x)

    def demand(self) -> Vector:
        """By bus. A negative Pd counts only where all load is fixed."""
        parts = self.parts
        demand = parts.hours.load * (not parts.is_cournot) + 0.0
        demand[:, parts.markets] = self._y.reshape(parts.demand.slope.shape)
        return np.asarray(demand)

    def generation(self) -> Vector:
        """By generator."""
        grid = self.parts.grid
        return sums_by_hour(grid.block_generator, self._blocks, len(grid.generator_bus))

    def firm_outputs(self) -> Vector:
        """By firm, without storage."""
        return self._by_firm(self.parts.block_firm, self._blocks)

    def firm_costs(self) -> Vector:
        """Of generation, by firm."""
        return self._by_firm(self.parts.block_firm, self.parts.grid.block_costs(self._blocks))

    def storage_outputs(self) -> Vector:
        """By store: discharging less charging."""
        columns = self.parts.layout.columns
        return self._of(columns.discharging) - self._of(columns.charging)

    def storage_levels(self) -> Vector:
        """By store, at the end of each hour."""
        return self._of(self.parts.layout.columns.levels)

    def branch_flows(self) -> Vector:
        """By branch."""
        return self._by_branch(self._of(self.parts.layout.columns.lines))

    def into_dc_lines(self) -> Vector:
        """By DC line in service."""
        lines = self.parts.layout.columns.lines
        return self._of(lines[len(lines) - len(self.parts.lines.dc_lines) :])

    @cached_property
    def nodal_prices(self) -> Vector:
        """By bus. Under equal shares only their differences are determined, and count."""
        nodal = self._multipliers(Rows.BUSES)
        return np.asarray(
            nodal - self.has_shares[:, None] * nodal[:, self.parts.lines.reference[:1]]
        )

    def transmission_prices(self) -> Vector:
        """By bus, from its island's reference."""
        nodal, lines = self._multipliers(Rows.BUSES), self.parts.lines
        return np.asarray(nodal - nodal[:, lines.reference[lines.island]])

    @cached_property
    def _market_prices(self) -> Vector:
        """Where storage buys all that is sold, the price may exceed the demand curve's highest."""
        if not self.parts.is_cournot:
            return self.nodal_prices[:, self.parts.markets]
        prices = self.parts.demand.prices(self._y)
        if Rows.CONSUMPTION in self.multipliers:
            prices[:, self.parts.demand.traded_in] -= self._multipliers(Rows.CONSUMPTION)
        return prices

    def prices(self) -> Vector:
        """By bus: what consumers pay, or NaN."""
        parts, region = self.parts, self.parts.lines.region
        if not parts.is_cournot:
            return np.where(np.isin(region, region[parts.block_bus]), self.nodal_prices, np.nan)
        prices = np.full(parts.hours.load.shape, np.nan)
        prices[:, parts.markets] = np.where(parts.demand.is_open, self._market_prices, np.nan)
        return prices

    def storage_profits(self) -> Vector:
        """By store. It gets the nodal price, and its region's mean margin of consumer prices."""
        parts, nodal, region = self.parts, self.nodal_prices, self.parts.lines.region
        margins = parts.demand.share * (self._market_prices - nodal[:, parts.markets])
        margin = sums_by_hour(region[parts.markets], margins, region.max() + 1)
        prices = nodal[:, parts.stores.bus] + margin[:, region[parts.stores.bus]]
        return np.asarray(prices * self.storage_outputs())

    def congested(self) -> Vector:
        """By branch: whether its rating or its angle limit binds."""
        at_rating = np.abs(self.branch_flows()) >= (1 - AT_LIMIT) * self.parts.grid.rating
        level = np.abs(self._multipliers(Rows.BUSES)).max(axis=1, initial=1.0, keepdims=True)
        of_angles = self._by_branch(self._multipliers(Rows.ANGLES))
        return np.asarray(at_rating | (np.abs(of_angles) > AT_LIMIT * level))

    def branch_prices(self) -> Vector:
        """By branch: the multipliers of its rating and of its angle limit, per MW."""
        layout, lines = self.parts.layout, self.parts.lines
        of_rating = self._by_branch(layout.of(self.bound_multipliers, layout.columns.lines))
        of_angle = self._by_branch(self._multipliers(Rows.ANGLES) * lines.angle_per_flow())
        return np.where(self.congested(), np.abs(of_rating) + np.abs(of_angle), 0.0)

    def _sales_at(self, prices: Vector) -> Vector:
        """By firm: what its positions are worth at these prices by market."""
        parts = self.parts
        revenues = parts.demand.revenues(self.x, prices)
        return sums_by_hour(parts.demand.holders, revenues, len(parts.party_names))[:, :-2]

    def _injections_at_nodal_prices(self) -> Vector:
        parts, nodal = self.parts, self.nodal_prices
        made = self._by_firm(parts.block_firm, nodal[:, parts.block_bus] * self._blocks)
        stored = nodal[:, parts.stores.bus] * self.storage_outputs()
        return made + self._by_firm(parts.stores.firm, stored)

    def firm_profits(self) -> Vector:
        """By firm: revenue less the cost of generation."""
        if self.parts.is_cournot:
            return self._sales_at(self._market_prices) - self.firm_costs()
        return self._injections_at_nodal_prices() - self.firm_costs()

    def welfare(self) -> Welfare:
        """The total is found from the quantities alone, and its parts from the payments."""
        parts, layout, nodal = self.parts, self.parts.layout, self.nodal_prices
        benefit, dc_costs = (
            parts.demand.benefit(self._y),
            self.into_dc_lines() @ parts.lines.dc_costs,
        )
        paid = (self._market_prices * self._y.reshape(parts.demand.slope.shape)).sum(axis=1)
        paid += (nodal * parts.fixed_load()).sum(axis=1)
        margins = self._sales_at(self._market_prices - nodal[:, parts.markets])
        sent = (parts.lines.sent(0) @ self._of(layout.columns.lines).T).T + parts.lines.fixed_losses
        shown = parts.hours.shown
        return Welfare(
            consumers=shown(benefit - paid),
            firms=shown(margins + self._injections_at_nodal_prices() - self.firm_costs()),
            grid=shown(-(nodal * sent).sum(axis=1) - dc_costs),
            total=shown(benefit - self.firm_costs().sum(axis=1) - dc_costs),
        )
