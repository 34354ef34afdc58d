"""Which players need a part of their own in which entries of the states.

A state is an aggregate: the sum of some players' parts, and a remainder that belongs to nobody. A
player holds the equations of its parts as its own constraints. If it deviates, only those parts can
keep them true, so it sees its whole effect. All others hold the equation together with the
remainder, which is right if they value the state alike: through shared constraints alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.program import Program
from sparsegnep.autodiff.slopes import slopes
from sparsegnep.autodiff.values import MOVES, Side, Values
from sparsegnep.games.game import Steering
from sparsegnep.games.symbolic.names import Names
from sparsegnep.games.symbolic.scope import Scope
from sparsegnep.games.symbolic.totals import TotalSlopes
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import entry_rows

NEARLY_ALL = 0.9  # of a system's entries: taking the rest too lets all players share one factor


class Parts(NamedTuple):
    """Each part's player and entry, in that order; and the equation that sets each entry."""

    player: Vector
    entry: Vector
    equation: Vector


def state_parts(
    program: Program,
    scope: Scope,
    totals: Values,
    outputs: Values,
    holder: Vector,
    steering: Steering,
) -> Parts:
    """`totals` end with the states' equations. `outputs` are costs and rows, with a `holder`."""
    B, size, players = TotalSlopes(program, totals, scope.n), scope.n_states, len(scope.sizes)
    moves = B.pattern(np.arange(len(totals) - size, len(totals)))
    by_states = moves[:, scope.first_state : scope.first_state + size].tocsr()
    equation = _own_equations(scope, by_states)
    steers = np.repeat([not p.price_taker for p in scope.parties], np.diff(scope.player_starts))
    if steering is Steering.READERS:
        steers = steers & _reads_states(program, B, outputs, holder, size, players)
    if steering is Steering.RELEASED:
        equation = np.arange(size)
    moves, by_states = moves[equation][:, : scope.first_state], by_states[equation]
    player = np.arange(players).repeat(scope.sizes)[moves.indices]
    touched = _marks(player[steers[player]], entry_rows(moves)[steers[player]], (players, size))
    count, system = csgraph.connected_components(by_states, connection="weak")
    in_system = _marks(np.arange(size), system, (size, count))
    if steering is Steering.RELEASED:  # all entries of a system that any of its family touches
        party = np.arange(len(scope.parties)).repeat(np.diff(scope.player_starts))
        in_party = _marks(np.arange(players), party, (players, len(scope.parties)))
        parts = in_party @ (in_party.T @ touched @ in_system @ in_system.T)
    else:
        parts = _downstream(touched, by_states.T.tocsr())
        share = parts.astype(float) @ in_system @ sparse.diags_array(1 / np.bincount(system))
        parts = parts + (share >= NEARLY_ALL) @ in_system.T
    parts = parts.tocsr().sorted_indices()
    return Parts(entry_rows(parts), parts.indices, equation)


def _marks(rows: Vector, columns: Vector, shape: tuple[int, int]) -> Sparse:
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)


def _own_equations(scope: Scope, by_states: Sparse) -> Vector:
    if by_states.diagonal().all():
        return np.arange(scope.n_states)
    equation = csgraph.maximum_bipartite_matching(by_states, perm_type="row")
    if (equation < 0).any():
        loose = Names(scope).variable(scope.first_state + int(np.argmax(equation < 0)))
        raise ValueError(f"the equations given to define do not determine the state {loose}")
    return np.asarray(equation)


def _reads_states(
    program: Program, B: TotalSlopes, outputs: Values, holder: Vector, size: int, players: int
) -> Vector:
    """Marks the players whose own formulas do. A formula that curves in a state counts for all.

    Without parts, a player's Hessian would miss that curvature, and a saddle could go unseen.
    """
    follows = np.arange(B.by_y.pattern.shape[0]) < size
    while (reached := follows | (B.by_y.pattern @ follows)).sum() > follows.sum():
        follows = reached
    read, nested = slopes(program, outputs, [Side.Y])[0], B.entries[Side.Y]
    read, nested = read[follows[read.columns]], nested[follows[nested.columns]]
    is_shared = holder[read.rows] == SHARED
    if program.has(Values.joined([nested.values, read.values[is_shared]]), MOVES).any():
        return np.ones(players, dtype=bool)
    return np.bincount(holder[read.rows[~is_shared]], minlength=players) > 0


def _downstream(touched: Sparse, moved_by: Sparse) -> Sparse:
    """For each row of marks, all entries that those can move. Cycles are crossed in one step."""
    count, cycle = csgraph.connected_components(moved_by, connection="strong")
    in_cycle = _marks(np.arange(len(cycle)), cycle, (len(cycle), count))
    step, reached = (in_cycle.T @ moved_by @ in_cycle).tocsr(), touched @ in_cycle
    newest = reached
    while newest.nnz:
        newest = (newest @ step) > reached
        reached = reached + newest
    return reached @ in_cycle.T
