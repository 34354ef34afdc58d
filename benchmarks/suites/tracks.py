"""The suites by name, and their figures as asv tracks."""

from functools import partial

import numpy as np

from .cases import FALSE, RIGHT, UNSOLVED, attempt
from .crossing import crossings
from .hopeless import hopeless_games
from .literature import classic_runs, kojima_shindo_starts
from .other_units import markets
from .quadratic_programs import DEALT_BELOW, programs
from .smooth_games import smooth_games

# How to list a suite's cases, and the peer that takes them too.
SUITES = {
    "QPs and LPs": (programs, "piqp"),
    "smaller ones, one player": (partial(programs, 1, DEALT_BELOW), None),
    "smaller ones, four players": (partial(programs, 4, DEALT_BELOW), None),
    "classic runs": (classic_runs, None),
    "Kojima-Shindo": (kojima_shindo_starts, None),
    "crossing 5 x 30": (partial(crossings, 5, 30), "ipopt"),
    "crossing 10 x 50": (partial(crossings, 10, 50), "ipopt"),
    "planted smooth games": (smooth_games, None),
    "markets in any units": (partial(markets, 2000), None),
    "from origins far away": (partial(markets, 200, origin_decades=9), None),
    "from starts far away": (partial(markets, 200, has_start=True, start_decades=12), None),
    "hopeless games": (hopeless_games, None),
}


def outcomes(suite, solver="sparsegnep"):
    """By the name of each case."""
    return {name: attempt(build(), solver) for name, build in SUITES[suite][0]().items()}


def figures(found):
    grades = [outcome.grade for outcome in found.values()]
    iterations = [outcome.iterations for outcome in found.values() if outcome.grade == RIGHT]
    return {grade: grades.count(grade) for grade in (RIGHT, FALSE, UNSOLVED)} | {
        "median iterations": float(np.median(iterations)),
        "mean iterations": float(np.mean(iterations)),
        "most iterations": max(iterations),
        "seconds": sum(outcome.seconds for outcome in found.values()),
    }


class Suites:
    """Each suite is solved once for all its figures. Without its data or peer, those are NaN."""

    ours = [RIGHT, FALSE, UNSOLVED, "mean iterations", "most iterations", "seconds"]
    params, param_names, timeout = [list(SUITES), ours], ["suite", "figure"], 3600

    def setup_cache(self):
        known = {}
        for suite, (_, peer) in SUITES.items():
            try:
                known[suite, "ours"] = figures(outcomes(suite))
                known[suite, "peer"] = figures(outcomes(suite, peer)) if peer else {}
            except (NotImplementedError, ImportError):
                continue
        return known

    def track_ours(self, known, suite, figure):
        return known.get((suite, "ours"), {}).get(figure, np.nan)

    def track_peer(self, known, suite, figure):
        return known.get((suite, "peer"), {}).get(figure, np.nan)
