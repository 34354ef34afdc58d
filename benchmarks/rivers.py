"""Farms on a tree of rivers, whose flow is a state or obeys shared balances."""

import casadi as ca
import numpy as np
from scipy import sparse

import sparsegnep as sg

from .measures import seconds, sizes, solved


def river(farms, as_state, reach=30, seed=0, reads_flow=False):
    """Each farm's stretch flows into one of the `reach` before it, so 1 makes a single river."""
    rng, stretch = np.random.default_rng(seed), np.arange(1, farms)
    below = stretch - 1 - (np.minimum(stretch, reach) * rng.random(farms - 1)).astype(int)
    tributaries = sparse.csr_array((np.full(farms - 1, 0.98), (below, stretch)), (farms, farms))
    rain, own = rng.uniform(0.5, 2, farms), np.arange(farms)
    model = sg.Model()
    growers = model.players(farms, "farm")
    use = growers.variable(lb=0, name="use")
    if as_state:
        flow = model.state(farms, lb=0.3, name="flow")
    else:
        flow = model.player("river").variable(farms, lb=0.3, name="flow")
    balance = flow == sg.matmul(tributaries, flow) + rain - growers.sum(use, at=own)
    if as_state:
        model.define(flow, balance)
    else:
        model.subject_to(balance)
    profit = growers.data(rng.uniform(1, 5, farms)) * use - use**2
    growers.maximize(profit - reads_flow * 0.05 * ca.sumsqr(growers.take(flow, own) - 3))
    return model


class Rivers:
    params, param_names = [sizes(400, 10_000), [1, 30, 10_000]], ["farms", "reach"]
    timeout, unit = 600, "ratio"

    def track_state_over_balances(self, farms, reach):
        """From the formulas to the answer."""
        state, balances = (
            seconds(lambda form=form: solved(river(farms, form, reach)), 2)
            for form in (True, False)
        )
        return state / balances
