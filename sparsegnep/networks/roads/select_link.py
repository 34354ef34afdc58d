"""Following each origin's flow to its destinations, for the trips that use certain links."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import TINY, Vector
from sparsegnep.networks.roads.commodities import Commodities

NEGLIGIBLE = 1e-14  # a share of a node's traffic
MOST_PASSES = 100_000  # each follows the flows one link further, also round any circles


def shares_through(flows: Commodities, x: Vector, is_selected: Vector) -> Vector:
    """Per row: the share of the flow into it that has been on one of the selected variables.

    Link flows do not tell routes, so an origin's traffic is taken to mix evenly at each node.
    """
    rows = len(flows.arrivals)
    inflow = np.bincount(flows.head_row + 1, x, rows + 1)[1:]
    share = x / np.append(np.maximum(inflow, TINY), np.inf).take(flows.head_row)
    is_used = share > NEGLIGIBLE
    enters, passes_on = is_used & is_selected, is_used & ~is_selected & (flows.tail_row >= 0)
    direct = np.bincount(flows.head_row[enters], share[enters], rows)
    ends = flows.head_row[passes_on], flows.tail_row[passes_on]
    onward = sparse.csr_array((share[passes_on], ends), (rows, rows))
    total, newest = direct.astype(float), direct
    for _ in range(MOST_PASSES):
        newest = onward @ newest
        total += newest
        if newest.max(initial=0) <= NEGLIGIBLE:
            break
    return np.asarray(np.minimum(total, 1.0))
