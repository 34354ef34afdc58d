"""sparsegnep beside other solvers, on one core: `python -m benchmarks.peers`."""

import argparse
import multiprocessing
import os
import time
from dataclasses import replace

import numpy as np

from sparsegnep import gallery
from sparsegnep.networks import MarketGame, RoutingGame
from sparsegnep.runtime.environment import thread_variables

from . import peer_models
from .limits import tight_limits
from .measures import public_grid, public_roads, solved

QP = ("piqp", "clarabel")


def _linear_roads(name):
    return replace(public_roads(name), power=1)


def _limited_roads(name):
    return (roads := _linear_roads(name)), tight_limits(roads, "nash")


def _limited_game(data):
    return RoutingGame(data[0], link_limits=data[1])


# Title: how to read the data, its name, the game's class and arguments, and the peers.
GAMES = {
    "Anaheim, Nash, power 1": (_linear_roads, "Anaheim", RoutingGame, {}, QP),
    "Anaheim, Nash, power 1, tight limits": (_limited_roads, "Anaheim", _limited_game, {}, QP),
    "Sioux Falls, Nash, power 1": (_linear_roads, "SiouxFalls", RoutingGame, {}, ("nashopt", *QP)),
    "Anaheim, Wardrop": (public_roads, "Anaheim", RoutingGame, {"behavior": "wardrop"}, ("ipopt",)),
    "case9241_pegase, Cournot, 20 firms": (
        public_grid,
        "9241_pegase",
        MarketGame,
        {"firms": 20},
        QP,
    ),
    "case30000_goc, Cournot, 20 firms": (public_grid, "30000_goc", MarketGame, {"firms": 20}, QP),
    "cournot_markets, 1,000,000 variables": (int, 200_000, gallery.cournot_markets, {}, QP),
}


def _measure(case, solver, pipe):
    """Our time includes building the game; a peer's excludes building its matrices."""
    read, name, kind, arguments, _ = case
    data = read(name)

    def ours():
        game = kind(data, **arguments)
        return game._aggregates(solved(game).x)

    run = ours if solver == "sparsegnep" else getattr(peer_models, solver)(kind(data, **arguments))
    pipe.send("ready")
    spent = tries = 0
    while spent < 2 or (tries < 2 and spent < 20):  # the first may include loading code
        started = time.perf_counter()
        totals = run()
        pipe.send((elapsed := time.perf_counter() - started, totals))
        spent, tries = spent + elapsed, tries + 1


def measure(case, solver, cap):
    """The best time and the totals; `cap` and None if the solver takes longer."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_measure, args=(case, solver, theirs))
    process.start()
    theirs.close()
    runs = []
    try:
        ours.recv()
        while ours.poll(cap):
            runs.append(ours.recv())
    except EOFError:
        if not runs:
            raise RuntimeError(f"{solver} failed on {case[1]}") from None
    finally:
        process.kill()
    return min(runs, key=lambda run: run[0], default=(cap, None))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=120, help="seconds per solver")
    parser.add_argument("--only", default="", help="part of a game's title")
    flags, agreed = parser.parse_args(), True
    os.environ.update(thread_variables(1))
    print(
        "| Game | sparsegnep | Peer | Its time | Its time / ours | Totals differ by |\n"
        + "|---" * 6
        + "|"
    )
    for title in (title for title in GAMES if flags.only in title):
        our_time, our_totals = measure(GAMES[title], "sparsegnep", 3600)
        for peer in GAMES[title][-1]:
            elapsed, totals = measure(GAMES[title], peer, flags.cap)
            over, differs = "over ", "stopped"
            if totals is not None:
                difference = np.linalg.norm(totals - our_totals) / np.linalg.norm(our_totals)
                over, differs, agreed = "", f"{difference:.0e}", agreed and difference < 1e-3
            cells = (
                title,
                f"{our_time:.3g} s",
                peer,
                f"{over}{elapsed:.3g} s",
                f"{over}{elapsed / our_time:.3g}",
                differs,
            )
            print(f"| {' | '.join(cells)} |", flush=True)
    if not agreed:
        raise SystemExit("Some answers differ by more than 1e-3.")


if __name__ == "__main__":
    main()
