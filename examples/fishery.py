"""Fleets fish one stock for thirty years. The stock is a state: each fleet sees what its own
catch does to it, but not what that costs the others.

Name a file, such as fishery.png, to get a picture.
"""

import sys

import casadi as ca
import numpy as np

import sparsegnep as sg

YEARS, FIRST_STOCK, GROWTH = 30, 0.9, 0.5  # stocks are shares of what the sea can hold
DISCOUNT = 0.95 ** np.arange(YEARS)


def build(fleets=5, least_stock=0.25):
    model = sg.Model()
    boats = model.players(fleets, "fleet")
    effort = boats.variable(YEARS, lb=0, ub=0.5, name="effort")
    stock = model.state(YEARS, lb=least_stock, start=FIRST_STOCK, name="stock")
    before = ca.vertcat(FIRST_STOCK, stock[:-1])
    model.define(stock, stock == before * (1 + GROWTH * (1 - before) - boats.sum(effort)))
    profit = before * effort - 0.1 * effort - 0.1 * fleets * effort**2
    boats.maximize(ca.dot(DISCOUNT, profit))
    return model


def draw(path, stocks):
    from matplotlib.figure import Figure

    figure = Figure((5, 3), layout="constrained")
    axes = figure.subplots()
    for fleets, stock in stocks.items():
        axes.plot(np.append(FIRST_STOCK, stock), label=f"{fleets} fleet{'s' * (fleets > 1)}")
    axes.set(xlabel="year", ylabel="stock", ylim=(0, 1))
    axes.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    stocks = {}
    for fleets in (1, 2, 5):
        model = build(fleets)
        result = sg.solve(model)
        stocks[fleets] = model.value(result, "stock")
        print(f"{fleets} fleets earn {-result.costs.sum():.3f}.", sg.verify(model, result.x))
    for path in sys.argv[1:]:
        draw(path, stocks)
