"""Cournot firms need a permit for each tonne that they emit. They know their effect on the price
of their product, but take the price of permits as given, and that clears the market for permits.

Name a file, such as permits.png, to get a picture.
"""

import sys

import casadi as ca
import numpy as np

import sparsegnep as sg


def build(count=12, cap=30.0):
    model = sg.Model()
    firms, dirtiness = model.players(count, "firm"), np.linspace(0.2, 1.5, count)
    output = firms.variable(lb=0, name="output")
    emissions = firms.data(dirtiness) * output
    permit = model.price(lb=0, name="permit")
    model.clear(permit, model.parameter(cap, name="cap") - firms.sum(emissions))
    price = model.aggregate(100 * ca.exp(-firms.sum(output) / 60), name="product price")
    cost = firms.data(30 - 12 * dirtiness) * output + 0.5 * output**2
    firms.maximize(price * output - cost - permit * emissions)
    return model


def draw(path, caps, prices):
    from matplotlib.figure import Figure

    figure = Figure((5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(caps, prices, label=["permit", "product"])
    axes.set(xlabel="permits issued", ylabel="price")
    axes.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    model, result, caps, prices = build(), None, np.arange(100, 5, -5), []
    for cap in caps:
        model.set("cap", cap)
        result = sg.solve(model, result)
        prices.append([model.value(result, name) for name in ("permit", "product price")])
    print(f"With {caps[-1]} permits, one costs {prices[-1][0]:.2f}.", sg.verify(model, result.x))
    for path in sys.argv[1:]:
        draw(path, caps, prices)
