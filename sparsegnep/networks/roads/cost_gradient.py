"""How the total cost or the welfare of a routing game moves with charges on its links."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from sparsegnep.annotations import Vector
from sparsegnep.flows.surroundings import surroundings
from sparsegnep.games.shifts import ShiftedGame
from sparsegnep.kernels.workers import working
from sparsegnep.networks.roads.marginal_costs import MarginalCosts
from sparsegnep.sensitivity.derivative import Question


def total_cost_question(
    game: ShiftedGame, marginal: MarginalCosts, pays: Vector, valued_flow: Vector | None
) -> Question:
    """`pays` marks the classes that pay the charges. A `valued_flow` asks about lost welfare.

    A move within the active constraints leaves what the players pay unchanged.

    So the externalities can stand for the total cost's gradient. They are far smaller on empty
    links, where the result's own error would otherwise be divided by a slope of nearly 0.
    """
    whole = game.problem
    with working(game.threads, whole.n):
        problem, iterate, kept = surroundings(whole, game.iterate)
    part, y = marginal.of(kept), whole.aggregates.values(game.iterate.x)
    size, count = problem.n + len(iterate.dual), len(kept)
    weights = np.ones(count) if game.weights is None else game.weights[whole.players.owners(kept)]
    starts = np.minimum(np.arange(size + 1), count)
    charged = weights * pays[part.place // part.links]
    shifts = sparse.csr_array((charged, part.totals.entry, starts), (size, part.links))
    shifts = shifts[:, : part.links - bool(part.elastic)]
    slopes = part.externalities(iterate.x, y, valued_flow)
    if game.weights is not None:  # which divide the tolls that each player pays
        slopes += problem.costs.gradient(iterate.x, y) / weights
    outputs = np.append(slopes, np.zeros(size - count))[None]
    # Routes of equal, constant cost abound, and each tie would take a factorisation.
    return Question(
        problem, iterate, aslinearoperator(shifts), aslinearoperator(outputs), seeks_sides=False
    )
