"""What generators can supply in each hour, and whether that can meet the load at all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.games.inputs import as_number, as_vector
from sparsegnep.networks.grids.grid import Grid
from sparsegnep.networks.grids.hours import Hours


@dataclass(frozen=True, eq=False)
class Supply:
    """The limits on generation."""

    lb: Vector  # hours x blocks
    ub: Vector
    is_load: Vector  # per block: whether it is of a dispatchable load
    ramp_limits: Vector  # per generator
    emissions: Vector  # per generator and MWh
    emission_cap: float | None


def _least_outputs(grid: Grid) -> Vector:
    return np.bincount(grid.block_generator, grid.block_lb, len(grid.generator_bus))


def _available(grid: Grid, shares: Vector) -> tuple[Vector, Vector]:
    """Pmax, and a negative Pmin, shrink to these shares. A positive Pmin gives way to Pmax."""
    generator, least = grid.block_generator, _least_outputs(grid)
    with np.errstate(invalid="ignore"):  # none of an infinite limit is available
        most, scaled_least = (
            np.where(shares > 0, shares * limit, 0.0) for limit in (grid.generator_capacity, least)
        )
    least = np.where(least < 0, scaled_least, np.minimum(least, most))
    # A generator's first block carries its output up to the first kink, and later ones add to it.
    is_later = np.append(False, generator[1:] == generator[:-1])
    ends = np.cumsum(np.where(np.roll(is_later, -1), grid.block_ub, 0.0))
    before = np.append(0.0, ends[:-1])
    before -= before[generator.searchsorted(generator)]
    floor = np.where(is_later, 0.0, -np.inf)
    ceiling = np.where(np.roll(is_later, -1), grid.block_ub, np.inf)
    lb, ub = (np.clip(limit[:, generator] - before, floor, ceiling) for limit in (least, most))
    return lb, ub


def _per_generator(given: Any, grid: Grid, name: str, default: float) -> Vector:
    count = len(grid.generator_bus)
    given = default if given is None else given
    return as_vector(given, count, name, infinite=bool(np.isinf(default)))


def as_supply(
    grid: Grid, hours: Hours, ramp_limits: Any = None, emissions: Any = None, cap: Any = None
) -> Supply:
    """From the arguments of MarketGame."""
    shape = len(hours), len(grid.block_lb)
    lb, ub = np.broadcast_to(grid.block_lb, shape), np.broadcast_to(grid.block_ub, shape)
    if hours.availability is not None:
        lb, ub = _available(grid, hours.availability)
    ramps = _per_generator(ramp_limits, grid, "ramp_limits", np.inf)
    if (ramps < 0).any():
        raise ValueError(f"ramp_limits[{np.argmax(ramps < 0)}] is negative")
    if cap is not None:
        if emissions is None:
            raise ValueError("emission_cap needs emissions, a rate for each generator")
        cap = as_number(cap, "emission_cap", -np.inf)
    is_load = (_least_outputs(grid) < 0) & (grid.generator_capacity == 0)  # as in MATPOWER
    rates = _per_generator(emissions, grid, "emissions", 0.0)
    return Supply(lb, ub, is_load[grid.block_generator], ramps, rates, cap)


def sums_by_hour(group: Vector, values: Vector, count: int) -> Vector:
    """Hours x groups, from values that are hours x members."""
    places = count * np.arange(len(values))[:, None] + group
    return np.bincount(places.ravel(), values.ravel(), count * len(values)).reshape(-1, count) + 0.0


def supply_against_load(
    grid: Grid,
    hours: Hours,
    region: Vector,
    limits: tuple[Vector, Vector],
    fixed: Vector,
    is_elastic: Vector,
) -> str:
    """A sentence on the tightest hour.

    `region` labels the buses that lines join. The least and the most supply, the `fixed` load and
    the marks of buses that may take more are all hours x buses.
    """
    count = region.max() + 1
    least, most, load, elastic = (
        sums_by_hour(region, values, count) for values in (*limits, fixed, is_elastic)
    )
    shortage, surplus = load - most, np.where(elastic > 0, 0.0, least - load)
    what = "Fixed load" if is_elastic.any() else "Load"
    for excess, limit, side in ((shortage, most, "most"), (surplus, least, "least")):
        hour, island = worst = divmod(int(np.argmax(excess)), count)
        if excess[worst] > MANY_ROUNDINGS * np.abs(fixed[hour]).sum():
            where = f" on the island of bus {grid.bus[np.argmax(region == island)]}" * int(
                count > 1
            )
            generation = f"generation at {side} {limit[worst]:,.7g} MW"
            return f"{what}{where}{hours.suffix(hour)} is {load[worst]:,.7g} MW, and {generation}."
    hour = int(np.argmax(shortage.sum(axis=1)))
    return (
        f"Generation of up to {most[hour].sum():,.7g} MW can meet the {what.lower()} of "
        f"{load[hour].sum():,.7g} MW{hours.suffix(hour)}, so other limits are in the way."
    )
