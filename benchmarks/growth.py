"""The picture of time against size, beside other solvers: `python -m benchmarks.growth FILE`."""

import argparse
import os
from dataclasses import replace

from matplotlib.figure import Figure

from sparsegnep import gallery
from sparsegnep.networks import RoutingGame
from sparsegnep.runtime.environment import thread_variables

from .peers import measure

SOLVERS = {"sparsegnep": "o-", "PIQP": "s--", "Clarabel": "^:"}


def _linear_city(side):
    return replace(gallery.road_network(side, zones=min(3 * side, side**2 // 2)), power=1)


# Title: how to make the data, the game's class, and the sizes.
FAMILIES = {
    "Routing in a generated city, linear delays": (
        _linear_city,
        RoutingGame,
        (4, 7, 11, 18, 28, 44),
    ),
    "Cournot markets": (int, gallery.cournot_markets, (20, 200, 2000, 20_000, 200_000)),
}


def _curve(read, kind, sizes, solver, cap):
    for size in sizes:
        elapsed, totals = measure((read, size, kind, {}, ()), solver.lower(), cap)
        if totals is None:
            return
        yield len(kind(read(size)).lb), elapsed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--cap", type=float, default=20, help="seconds, at which a curve ends")
    flags, figure = parser.parse_args(), Figure((9, 3.4), layout="constrained")
    os.environ.update(thread_variables(1))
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
