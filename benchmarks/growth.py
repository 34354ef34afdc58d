"""The picture of time against size, beside other solvers: `python -m benchmarks.growth FILE`."""

import argparse
from dataclasses import replace
from functools import partial

from matplotlib.figure import Figure

from sparsegnep import gallery
from sparsegnep.networks import RoutingGame

from .peers import game_case, measure, network_case

SOLVERS = {"sparsegnep": "o-", "PIQP": "s--", "Clarabel": "^:"}


def _linear_city(side):
    return replace(gallery.road_network(side, zones=min(3 * side, side**2 // 2)), power=1)


def _city(side):
    return partial(game_case, _linear_city, side, RoutingGame, {}), len(
        RoutingGame(_linear_city(side)).lb
    )


def _grid(size):
    return partial(network_case, "grid_storage", size, 1), size


# Title: what gives a case and its number of variables, and for which sizes.
FAMILIES = {
    "Firms with batteries on a grid (grid_storage)": (
        _grid,
        (1000, 3000, 10**4, 30_000, 10**5, 300_000),
    ),
    "Routing in a generated city, linear delays": (_city, (4, 7, 11, 18, 28, 44)),
}


def _curve(make, sizes, solver, cap):
    for case, variables in map(make, sizes):
        elapsed, answer = measure(case, solver.lower(), cap)
        if answer is None:
            return
        yield variables, elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--cap", type=float, default=40, help="seconds, at which a curve ends")
    flags, figure = parser.parse_args(), Figure((9, 3.4), layout="constrained")
    for axes, title in zip(figure.subplots(1, 2, sharey=True), FAMILIES, strict=True):
        for solver, style in SOLVERS.items():
            points = list(_curve(*FAMILIES[title], solver, flags.cap))
            print(title, solver, *(f"{n:,}: {time:.3g} s" for n, time in points), sep=" | ")
            axes.loglog(*zip(*points, strict=True), style, label=solver)
        axes.set(title=title, xlabel="variables")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds on one core")
    figure.axes[0].legend()
    figure.savefig(flags.file, dpi=100)


if __name__ == "__main__":
    main()
