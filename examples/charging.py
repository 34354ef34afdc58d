"""A fleet of electric vehicles charges overnight under one feeder limit.

The price in each hour rises with the total load, and the limit's multiplier is the surcharge
that makes the vehicles respect it. Name a file, such as charging.png, to get a picture.
"""

import sys

import casadi as ca
import numpy as np

import sparsegnep as sg

HOMES = np.array([150, 130, 100, 70, 55, 50, 50, 55, 70, 110])  # kW, from 20:00 to 06:00


def build(vehicles=40, feeder_limit=165.0):
    rng, model = np.random.default_rng(0), sg.Model()
    plugged_in = np.arange(len(HOMES)) >= rng.integers(0, 4, (vehicles, 1))
    cars = model.players(vehicles, "vehicle")
    plan = cars.variable(len(HOMES), lb=0, ub=7.4 * plugged_in, name="kW")
    load = model.aggregate(HOMES + cars.sum(plan), name="load")
    price = np.linspace(0.22, 0.12, len(HOMES)) + 0.0004 * load
    cars.minimize(ca.dot(price, plan) + 0.002 * ca.sumsqr(plan))
    cars.subject_to(ca.sum1(plan) == cars.data(rng.uniform(10, 25, vehicles)), name="need")
    model.subject_to(load <= feeder_limit, name="feeder limit")
    return model


def draw(path, load, surcharge):
    from matplotlib.figure import Figure

    figure, hours = Figure((7, 3), layout="constrained"), [f"{h % 24}" for h in range(20, 30)]
    left, right = figure.subplots(1, 2)
    left.bar(hours, HOMES, color="lightgrey", label="homes")
    left.bar(hours, load - HOMES, bottom=HOMES, label="vehicles")
    left.set(xlabel="hour", ylabel="load in kW")
    left.legend(loc="lower center")
    right.bar(hours, surcharge, color="tab:red")
    right.set(xlabel="hour", ylabel="surcharge per kWh")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    model = build()
    result = sg.solve(model)
    load, surcharge = model.value(result, "load"), model.multiplier(result, "feeder limit")
    print("load in kW:", load.round(1))
    print("surcharge: ", surcharge.round(3))
    print(sg.verify(model, result.x))
    for path in sys.argv[1:]:
        draw(path, load, surcharge)
