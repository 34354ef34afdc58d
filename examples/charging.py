"""Electric vehicles charge overnight under one feeder limit.

The price in each hour rises with the total load, and the limit's multiplier is the
surcharge that makes the vehicles respect it.
"""

import casadi as ca
import numpy as np

import sparsegnep as sg

HOMES = np.array([150, 130, 100, 70, 55, 50, 50, 55, 70, 110])  # kW, from 20:00 to 06:00


def build(vehicles=40, feeder_limit=165.0):
    return describe(vehicles, feeder_limit)[0]


def describe(vehicles, feeder_limit):
    rng, model = np.random.default_rng(0), sg.Model()
    owners = [model.player(f"vehicle {number}") for number in range(vehicles)]
    plugged_in = np.arange(len(HOMES)) >= rng.integers(0, 4, (vehicles, 1))
    plans = [
        owner.variable(len(HOMES), lb=0, ub=7.4 * hours, name="kW")
        for owner, hours in zip(owners, plugged_in, strict=True)
    ]
    load = model.aggregate(sum(plans)) + HOMES
    price = np.linspace(0.22, 0.12, len(HOMES)) + 0.0004 * load
    for owner, plan in zip(owners, plans, strict=True):
        owner.minimize(ca.dot(price, plan) + 0.002 * ca.sumsqr(plan))
        owner.subject_to(ca.sum1(plan) == rng.uniform(10, 25), name=f"the need of {owner.name}")
    return model, load, model.subject_to(load <= feeder_limit, name="the feeder limit")


if __name__ == "__main__":
    model, load, feeder = describe(40, 165.0)
    result = sg.solve(model)
    print("load in kW:", model.value(result, load).round(1))
    print("surcharge: ", model.multiplier(result, feeder).round(3))
    print(sg.verify(model, result.x))
