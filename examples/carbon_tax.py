"""A regulator taxes the emissions of Cournot firms. Which tax makes welfare greatest?

The firms already produce too little, so it is less than the damage that a tonne does.
Name a file, such as carbon_tax.png, to get a picture.
"""

import sys

import casadi as ca
import numpy as np

import sparsegnep as sg

DAMAGE = 25.0  # per tonne


def build(count=6):
    model = sg.Model()
    firms, dirtiness = model.players(count, "firm"), np.linspace(0.2, 1.5, count)
    tax, output = model.parameter(0.0, name="tax"), firms.variable(lb=0, name="output")
    emissions = firms.data(dirtiness) * output
    cost = firms.data(30 - 12 * dirtiness) * output + 0.5 * output**2
    total = model.aggregate(firms.sum(output))
    firms.maximize(100 * ca.exp(-total / 60) * output - cost - tax * emissions)
    benefit = 6000 * (1 - ca.exp(-total / 60))  # the area under the price
    return model, benefit - firms.sum(cost + DAMAGE * emissions)


def draw(path, model, welfare, best):
    from matplotlib.figure import Figure

    figure, result, curve = Figure((5, 3), layout="constrained"), None, []
    axes, taxes = figure.subplots(), np.arange(41.0)
    for tax in taxes:
        model.set("tax", tax)
        result = sg.solve(model, result)
        curve.append(model.value(result, welfare))
        if tax in (5, 35):
            slope = model.derivative(result, welfare, "tax").item()
            tangent = axes.axline((tax, curve[-1]), slope=slope, color="0.6", linestyle=":")
    axes.plot(taxes, curve, label="equilibria")
    axes.plot(best.parameter, -best.value, "o", label="design")
    tangent.set_label("derivative")
    axes.set(xlabel="tax per tonne", ylabel="welfare")
    axes.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    model, welfare = build()
    best = sg.design(model, -welfare, "tax", lb=0, ub=40)
    model.set("tax", best.parameter)
    print(f"The best tax is {best.parameter:.2f}.", sg.verify(model, best.result.x))
    for path in sys.argv[1:]:
        draw(path, model, welfare, best)
