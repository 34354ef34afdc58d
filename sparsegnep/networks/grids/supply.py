"""The first thing to ask of an infeasible market: can generation meet the load at all?"""

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.networks.grids.grid import Grid


def supply_against_load(grid: Grid, region: Vector, fixed: Vector, is_elastic: Vector) -> str:
    """A sentence. `region` labels the buses that lines join; `is_elastic` ones may take more."""
    count, of_block = region.max() + 1, region[grid.generator_bus[grid.block_generator]]
    least, most = (np.bincount(of_block, limit, count) for limit in (grid.block_lb, grid.block_ub))
    load, rounding = np.bincount(region, fixed), MANY_ROUNDINGS * np.abs(fixed).sum()
    shortage, surplus = load - most, np.where(np.bincount(region, is_elastic), 0.0, least - load)
    what = "Fixed load" if is_elastic.any() else "Load"
    for excess, limit, side in ((shortage, most, "most"), (surplus, least, "least")):
        if excess[worst := np.argmax(excess)] > rounding:
            where = f" on the island of bus {grid.bus[np.argmax(region == worst)]}" * int(count > 1)
            generation = f"generation at {side} {limit[worst]:,.7g} MW"
            return f"{what}{where} is {load[worst]:,.7g} MW, and {generation}."
    return (
        f"Generation of up to {most.sum():,.7g} MW can meet the {what.lower()} of "
        f"{load.sum():,.7g} MW, so other limits are in the way."
    )
