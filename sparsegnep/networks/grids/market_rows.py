"""A market's constraints: one hour's for each hour, and those that tie the hours together."""

from enum import Enum, auto

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Vector
from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.game import LazyNames
from sparsegnep.networks.grids.hours import HourlyNames
from sparsegnep.networks.grids.layout import selector
from sparsegnep.networks.grids.parts import Parts
from sparsegnep.networks.grids.supply import sums_by_hour
from sparsegnep.problem.patterns import scaled


class Rows(Enum):
    """The kinds of constraint, in the order in which a game has those that it needs."""

    BUSES = auto()
    FIRMS = auto()
    FLOW_LAWS = auto()
    ANGLES = auto()
    USER = auto()
    RAMPS = auto()
    LEVELS = auto()
    TRADES = auto()
    CONSUMPTION = auto()
    EMISSIONS = auto()


def _in_each_hour(
    parts: Parts, one: LinearConstraint, owner: int | None = None
) -> LinearConstraint:
    assert one.name is not None
    lb, ub = (np.tile(limit, len(parts.hours)) for limit in (one.lb, one.ub))
    names = HourlyNames(one.name, parts.hours)
    return LinearConstraint(parts.layout.repeated(one.A), lb, ub, owner=owner, name=names)


def _bus_balances(parts: Parts) -> LinearConstraint:
    """Withdrawal less injection."""
    layout, buses, markets = parts.layout, len(parts.grid.bus), len(parts.markets)
    made = selector(parts.block_bus, layout.columns.blocks, (buses, layout.width))
    made += parts.net_discharge(parts.stores.bus, buses)
    sent = parts.lines.sent(layout.columns.lines[0])
    at_buses = selector(parts.markets, np.arange(markets), (buses, markets))
    bought = sparse.kron(sparse.eye_array(layout.hours), at_buses, "csr") @ parts.demand.totals
    fixed = (parts.fixed_load() + parts.lines.fixed_losses).ravel()
    names = HourlyNames(LazyNames("the power balance at bus {}", parts.grid.bus), parts.hours)
    return LinearConstraint(bought + layout.repeated(sent - made), -fixed, -fixed, name=names)


def _can_supply(parts: Parts, share: Vector) -> Vector:
    """Marks the hours in which no firm's `share` of the fixed load could make the market fail.

    Capacity under a ramp limit or an emission cap does not count, nor that of price takers, who
    produce only what pays. Storage without consumers to trade with needs the firms' freedom too.
    """
    supply, firms, generator = parts.supply, parts.firms, parts.grid.block_generator
    is_held = np.isfinite(supply.ramp_limits) & (len(parts.hours) > 1)
    is_held |= (supply.emissions > 0) & (supply.emission_cap is not None)
    is_held = is_held[generator] | firms.takes_prices[parts.block_firm]
    dependable = np.where(is_held, 0.0, supply.ub)
    least = sums_by_hour(parts.block_firm, dependable, firms.producers).min(axis=1)
    covers_losses = (least > 0) | (not parts.lines.is_lossy)
    return np.asarray((share <= least) & covers_losses & parts.demand.can_trade.all(axis=1))


def _firm_balances(parts: Parts) -> LinearConstraint:
    """A Cournot firm's output less its sales is what it supplies to the fixed load.

    That is an equal share in hours in which each firm can supply one, and otherwise up to the
    firms. Dispatchable loads add to it. What is up to the firms, they sell at the nodal prices.
    """
    layout, lines, count = parts.layout, parts.lines, parts.firms.producers
    columns, shape, makes = layout.columns, (count, layout.width), ~parts.supply.is_load
    surplus = selector(parts.block_firm[makes], columns.blocks[makes], shape)
    surplus -= selector(layout.party[columns.sales], columns.sales, shape)
    A, owner = layout.repeated(surplus), np.tile(np.arange(count), layout.hours)
    share = (parts.fixed_load() + lines.fixed_losses).sum(axis=1) / count
    is_equal = _can_supply(parts, share)
    if lines.is_lossy:  # the operator must then see what its losses cost the firms
        losses = sparse.csr_array(lines.sent(columns.lines[0]).sum(axis=0)[None] / count)
        losses = layout.repeated(losses[np.zeros(count, dtype=int)])
        A = A - scaled(losses, 1.0 * is_equal.repeat(count))
    lb = np.where(is_equal, share, np.minimum(share, 0))
    ub = np.where(is_equal & makes.all(), share, np.inf)
    names = LazyNames("the energy balance of {}", parts.firms.names[:count])
    return LinearConstraint(
        A,
        lb.repeat(count),
        ub.repeat(count),
        owner=None if lines.is_lossy else owner,
        name=HourlyNames(names, parts.hours),
    )


def _ramps(parts: Parts) -> LinearConstraint | None:
    """From each hour to the next. Limits that a generator cannot reach make no rows."""
    grid, layout, supply = parts.grid, parts.layout, parts.supply
    count = len(grid.generator_bus)
    least, most = (sums_by_hour(grid.block_generator, v, count) for v in (supply.lb, supply.ub))
    limited = np.flatnonzero(supply.ramp_limits < most.max(axis=0) - least.min(axis=0))
    if not (limited.size and (steps := layout.hours - 1)):
        return None
    change = sparse.eye_array(steps, steps + 1, k=1) - sparse.eye_array(steps, steps + 1)
    limits = np.tile(supply.ramp_limits[limited], steps)
    owner = layout.playing.searchsorted(parts.firms.of_generators[limited])
    names = HourlyNames(LazyNames("the ramp of generator {}", limited + 1), parts.hours, first=1)
    A = layout.repeated(parts.outputs()[limited], change)
    return LinearConstraint(A, -limits, limits, owner=np.tile(owner, steps), name=names)


def _levels(parts: Parts) -> LinearConstraint | None:
    """A store's level follows what it takes and gives. The last hour precedes the first."""
    layout, stores, columns = parts.layout, parts.stores, parts.layout.columns
    if not len(stores):
        return None
    each, shape, hours = (
        np.arange(len(stores)),
        (len(stores), layout.width),
        np.arange(layout.hours),
    )
    level = selector(each, columns.levels, shape)
    gain = selector(each, columns.charging, shape, stores.efficiency)
    gain -= selector(each, columns.discharging, shape)
    hour_before = selector(hours, np.roll(hours, 1), (layout.hours, layout.hours))
    A = layout.repeated(level - gain) - layout.repeated(level, hour_before)
    owner = np.tile(layout.player[columns.levels], layout.hours)
    names = HourlyNames(LazyNames("the energy balance of storage {}", each + 1), parts.hours)
    return LinearConstraint(A, 0, 0, owner=owner, name=names)


def _trades(parts: Parts) -> LinearConstraint | None:
    """A firm trades in a region what its storage there gives out, less what it takes.

    In an hour without consumers there, the storage only pays and gets the nodal prices.
    """
    layout, trades = parts.layout, parts.layout.columns.trades
    if not (count := len(trades)):
        return None
    traded = selector(np.arange(count), trades, (count, layout.width))
    A = layout.repeated(traded - parts.net_discharge(parts.trade_of_store, count))
    firms = [parts.party_names[party] for party in layout.party[trades]]
    names = HourlyNames(LazyNames("the trade of the storage of {}", firms), parts.hours)
    leeway = np.where(parts.demand.can_trade, 0.0, np.inf).ravel()
    owner = np.tile(layout.player[trades], layout.hours)
    return LinearConstraint(A, -leeway, leeway, owner=owner, name=names)


def _consumption(parts: Parts) -> LinearConstraint | None:
    """Storage cannot buy more in a market than firms sell there."""
    if not (markets := parts.demand.traded_in).size:
        return None
    rows = len(parts.markets) * np.arange(len(parts.hours))[:, None] + markets
    names = LazyNames("the demand at bus {}", parts.grid.bus[parts.markets[markets]])
    A = parts.demand.totals[rows.ravel()]
    return LinearConstraint(A, lb=0, name=HourlyNames(names, parts.hours))


def _emission_cap(parts: Parts) -> LinearConstraint | None:
    """On all hours together."""
    if (cap := parts.supply.emission_cap) is None:
        return None
    of_one_hour = sparse.csr_array(parts.supply.emissions[None]) @ parts.outputs()
    A = parts.layout.repeated(of_one_hour, sparse.csr_array(np.ones((1, len(parts.hours)))))
    return LinearConstraint(A, ub=cap, name="the emission cap")


def market_rows(parts: Parts) -> dict[Rows, LinearConstraint]:
    """The constraints that the market needs."""
    before, operator = parts.layout.columns.lines[0], len(parts.layout.playing) - 1
    flow_laws, angle_limits = parts.lines.constraints(before)
    of_user = parts.lines.user_constraint(parts.outputs())
    rows = {
        Rows.BUSES: _bus_balances(parts),
        Rows.FIRMS: _firm_balances(parts) if parts.is_cournot else None,
        Rows.FLOW_LAWS: _in_each_hour(parts, flow_laws, operator),
        Rows.ANGLES: _in_each_hour(parts, angle_limits),
        Rows.USER: of_user and _in_each_hour(parts, of_user),
        Rows.RAMPS: _ramps(parts),
        Rows.LEVELS: _levels(parts),
        Rows.TRADES: _trades(parts),
        Rows.CONSUMPTION: _consumption(parts),
        Rows.EMISSIONS: _emission_cap(parts),
    }
    return {kind: constraint for kind, constraint in rows.items() if constraint}
