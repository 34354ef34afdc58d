"""Harker's game has the variational equilibrium (5, 9), and others along its shared constraint.

Name a file, such as harker.png, to get a picture.
"""

import sys

import numpy as np

import sparsegnep as sg


def draw(path, points):
    from matplotlib.figure import Figure

    figure = Figure((4.2, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.fill([0, 10, 10, 5, 0], [0, 0, 5, 10, 10], color="0.92", label="feasible")
    axes.plot(*points[0], "*", markersize=14, label="variational equilibrium")
    axes.plot(*points[1:].T, "o", markersize=4, label="other equilibria found")
    axes.set(xlabel="first player", ylabel="second player", xlim=(3, 10.5), ylim=(3, 10.5))
    axes.legend(loc="lower left")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    game = sg.gallery.classic_game("harker")
    results = sg.equilibria(game, 8, max_solves=200)
    for result in results:
        print(result.x.round(3), sg.verify(game, result))
    for path in sys.argv[1:]:
        draw(path, np.array([result.x for result in results]))
