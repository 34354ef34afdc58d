"""sparsegnep beside other solvers, on one core: `python -m benchmarks.peers`."""

import argparse
import multiprocessing
import os
import time
from dataclasses import replace
from functools import partial

import numpy as np

from sparsegnep.gallery.networks import drawn
from sparsegnep.networks import MarketGame, RoutingGame
from sparsegnep.runtime.environment import thread_variables

from . import peer_models
from .limits import tight_limits
from .market_days import day_program, drawn_days, potential_of, with_binding_cap
from .measures import public_grid, public_roads, solved
from .potentials import PROGRAMS

QP = ("piqp", "clarabel")


def _linear_roads(name):
    return replace(public_roads(name), power=1)


def _limited_roads(name):
    return (roads := _linear_roads(name)), tight_limits(roads, "nash")


def _limited_game(data):
    return RoutingGame(data[0], link_limits=data[1])


def game_case(read, name, kind, arguments, solver):
    """The call to time, which yields the totals. Ours includes building the game."""
    data = read(name)

    def ours():
        game = kind(data, **arguments)
        return game._aggregates(solved(game).x)

    return ours if solver == "sparsegnep" else getattr(peer_models, solver)(kind(data, **arguments))


def network_case(name, size, seed, solver):
    """The call to time, which yields the potential. Ours includes writing the Model."""
    instance = drawn(name, size, seed)
    program = PROGRAMS[name](instance)
    if solver != "sparsegnep":
        return getattr(peer_models, f"program_by_{solver}")(program)
    return lambda: program.potential(solved(instance.model()).x)


def day_case(name, solver):
    """The call to time, which yields the potential of a Cournot day with batteries and a cap."""
    grid = public_grid(name)
    study = with_binding_cap(grid, drawn_days(grid, hours=24, firms=10, batteries=100), solved)
    program = day_program(grid, MarketGame(grid, **study).generator_firm, study)
    if solver != "sparsegnep":
        return getattr(peer_models, f"program_by_{solver}")(program)

    def ours():
        game = MarketGame(grid, **study)
        return potential_of(game, solved(game))

    return ours


def _games(size, seed):
    """For each title: the case, its peers, and by how much their answers may differ."""
    games = {
        f"{name}, {size:,} variables": (partial(network_case, name, size, seed), QP, 1e-6)
        for name in PROGRAMS
    }
    for title, (*case, peers) in OTHER_GAMES.items():
        games[title] = partial(game_case, *case), peers, 1e-3
    games["case1354_pegase, a day"] = partial(day_case, "1354_pegase"), QP, 1e-6
    return games


# Title: how to read the data, its name, the game's class and arguments, and the peers.
OTHER_GAMES = {
    "Anaheim, Nash, power 1": (_linear_roads, "Anaheim", RoutingGame, {}, QP),
    "Anaheim, Nash, power 1, tight limits": (_limited_roads, "Anaheim", _limited_game, {}, QP),
    "Sioux Falls, Nash, power 1": (_linear_roads, "SiouxFalls", RoutingGame, {}, ("nashopt", *QP)),
    "Anaheim, Wardrop": (public_roads, "Anaheim", RoutingGame, {"behavior": "wardrop"}, ("ipopt",)),
    **{
        f"case{name}, Cournot, 20 firms": (public_grid, name, MarketGame, {"firms": 20}, QP)
        for name in ("9241_pegase", "30000_goc")
    },
}


def _measure(case, solver, pipe):
    run = case(solver)
    pipe.send("ready")
    spent = tries = 0
    while spent < 6 or (tries < 2 and spent < 20):  # the first may include loading code
        started = time.perf_counter()
        answer = run()
        pipe.send((elapsed := time.perf_counter() - started, answer))
        spent, tries = spent + elapsed, tries + 1


def measure(case, solver, cap):
    """The best time and the answer, on one core; `cap` and None if the solver takes longer."""
    os.environ.update(thread_variables(1))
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
            raise RuntimeError(f"{solver} failed on {case}") from None
    finally:
        process.kill()
    return min(runs, key=lambda run: run[0], default=(cap, None))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=float, default=60, help="seconds per solver")
    parser.add_argument("--only", default="", help="part of a game's title")
    parser.add_argument("--size", type=int, default=100_000, help="of the network games")
    parser.add_argument("--seed", type=int, default=1, help="of the network games")
    flags, disputed = parser.parse_args(), []
    columns = "Game", "sparsegnep", "Peer", "Its time", "Its time / ours", "Answers differ by"
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for title, (case, peers, allowed) in _games(flags.size, flags.seed).items():
        if flags.only not in title:
            continue
        our_time, our_answer = measure(case, "sparsegnep", 3600)
        for peer in peers:
            elapsed, answer = measure(case, peer, flags.cap)
            over, differs = "over " * (elapsed >= flags.cap), "no answer"
            if answer is not None:
                difference = np.linalg.norm(answer - our_answer) / np.linalg.norm(our_answer)
                differs = f"{difference:.0e}"
                disputed += [title] * (not difference < allowed)
            times = f"{over}{elapsed:.3g} s", f"{over}{elapsed / our_time:.3g}"
            cells = title, f"{our_time:.3g} s", peer, *times, differs
            print(f"| {' | '.join(cells)} |", flush=True)
    if disputed:
        raise SystemExit(f"The answers differ on: {'; '.join(disputed)}.")


if __name__ == "__main__":
    main()
