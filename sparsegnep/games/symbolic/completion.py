"""Turning states and prices into parties, aggregates and constraints.

A price is the variable of a party of its own, whose part of F is the excess.

A state is an aggregate: the sum of one part per player who steers it, and a remainder. Each such
player holds the state's equation as its own constraint. If it deviates, only its part can keep
that true, so it sees its whole effect, in its cost and in shared constraints alike. Price takers
hold the equation together with the remainder, which belongs to nobody.
"""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sparsegnep.annotations import Expression, Sparse, Vector
from sparsegnep.games.expressions import column, depends, flat, is_symbolic, pick, sparse_expression
from sparsegnep.games.formulas import (
    Aggregate,
    Formulas,
    Party,
    Relation,
    Take,
    Variable,
    at_most_zero,
)
from sparsegnep.games.symbolic.scope import Scope
from sparsegnep.games.symbolic.totals import Totals, TotalSlopes
from sparsegnep.problem.patterns import entry_rows


@dataclass
class Completed:
    """A game of players alone. What was added to the user's comes last in each list."""

    parties: list[Party]
    aggregates: list[Aggregate]
    relations: list[Relation]
    parts: dict[Party, Expression] = field(default_factory=dict)  # of the states, as variables
    steered: dict[Party, Vector] = field(default_factory=dict)  # the entries that those add to
    equations: dict[int, Vector] = field(default_factory=dict)  # the same, by their relation
    common_equation: Relation | None = None  # the one that price takers and the remainder hold


def completed(formulas: Formulas, all_sums: bool = False) -> Completed:
    """The game that the formulas describe; raises ValueError if something is missing."""
    _require_complete(formulas)
    parties, relations = list(formulas.parties.values()), list(formulas.relations)
    aggregates = list(formulas.aggregates) if all_sums else _used_aggregates(formulas)
    game = Completed(parties, aggregates, relations)
    if formulas.states:
        _add_states(game, formulas)
    for price in formulas.prices:
        party = Party(price.name, None, True, [price], ca.SX(0), excess=price.equation)
        game.parties.append(party)
    return game


def _require_complete(formulas: Formulas) -> None:
    if not (formulas.parties or formulas.prices or formulas.states):
        raise ValueError("the model has no players; add them with model.player(name)")
    for name, party in formulas.parties.items():
        if not party.variables:
            raise ValueError(f"{name} has no variables; add them with variable()")
        if party.cost is None and (formulas.relations or formulas.states):
            party.cost = ca.SX(0)  # such as an operator, who only keeps the constraints
        if party.cost is None:
            raise ValueError(f"{name} has no cost; call minimize or maximize, if only with 0")
    for state in formulas.states:
        if state.equation is None:
            raise ValueError(f"the state {state.name} has no equation; call model.define")
    for price in formulas.prices:
        if price.equation is None:
            raise ValueError(f"the price {price.name} has no excess to clear; call model.clear")
    for relation in formulas.relations:
        holder, rows = relation.holder, relation.rows
        if not (holder and holder.price_taker) or rows.is_constant():
            continue
        if not depends(rows, holder.own()):
            raise ValueError(
                f"{relation.name} has no variable of {holder.name}, who as a price taker cannot "
                "move it; share it with model.subject_to"
            )


def _used_aggregates(formulas: Formulas) -> list[Aggregate]:
    """Without the sums that were only made to read a result."""
    parties = formulas.parties.values()
    unused: list[Aggregate | Take] = [item for item in formulas.aggregates if item.family]
    if not unused:
        return list(formulas.aggregates)
    unused += [take for party in parties for take in party.takes]
    reading = [party.cost for party in parties] + [item.rows for item in formulas.relations]
    reading += [item.total for item in formulas.aggregates if not item.family]
    reading += [item.equation for item in (*formulas.states, *formulas.prices)]
    variables = [*formulas.states, *formulas.prices, *(v for p in parties for v in p.variables)]
    reading += filter(is_symbolic, (limit for v in variables for limit in (v.lb, v.ub, v.start)))
    reading += filter(is_symbolic, (limit for r in formulas.relations for limit in (r.lb, r.ub)))
    while reading and unused:
        symbols = [flat(item.symbol) for item in unused]
        marks = ca.which_depends(column(reading), column(symbols), 1, False)
        starts = np.cumsum([0, *(symbol.numel() for symbol in symbols[:-1])])
        is_used = np.maximum.reduceat(marks, starts)
        found = [item for item, used in zip(unused, is_used, strict=True) if used]
        reading = [item.source if isinstance(item, Take) else item.total for item in found]
        unused = [item for item in unused if item not in found]
    return [item for item in formulas.aggregates if item not in unused]


def unowned(formulas: Formulas) -> Party:
    """States and prices as plain variables, as they stand at the end of the user's x."""
    return Party("nobody", variables=[*formulas.states, *formulas.prices])


def _add_states(game: Completed, formulas: Formulas) -> None:
    states = column([flat(state.symbol) for state in formulas.states])
    every, equations = np.arange(states.numel()), [state.equation for state in formulas.states]
    label = ", ".join(state.name for state in formulas.states)
    defect = Aggregate(
        f"the equation of {label}", ca.SX.sym("defect", len(every)), column(equations)
    )
    game.steered, sums, terms = _steered_entries(formulas, [*game.aggregates, defect]), [], []
    for party, entries in game.steered.items():
        part = game.parts[party] = ca.SX.sym(f"{party.name}.effect", len(entries))
        if party.members is not None:
            total = ca.SX.sym("effects", len(entries))
            sums.append(Aggregate(party.name, total, part, party, every[None, : len(entries)]))
        terms.append(part if party.members is None else total)
    remainder = Party("the states", None, True, list(map(_remainder, formulas.states)), ca.SX(0))
    entry = np.concatenate([*game.steered.values(), every])
    adding = sparse.csc_array((np.ones(len(entry)), entry, np.arange(len(entry) + 1)))
    total = sparse_expression(adding, ca.SX.ones(len(entry))) @ column([*terms, remainder.own()])
    game.parties.append(remainder)
    game.steered[remainder] = every
    game.aggregates = [*sums, Aggregate(label, states, total), *game.aggregates, defect]
    game.relations += [
        Relation(f"the bounds of {s.name}", flat(s.symbol), s.lb, s.ub, None, s.symbol.shape)
        for s in formulas.states
    ]
    for party, entries in game.steered.items():
        limits = at_most_zero(np.ones(len(entries), dtype=bool), party.count)
        holder, rows = None if party is remainder else party, pick(defect.symbol, entries)
        game.equations[len(game.relations)] = entries
        game.relations.append(Relation(defect.name, rows, *limits, holder, rows.shape))
    game.common_equation = game.relations[-1]


def _remainder(state: Variable) -> Variable:
    free = np.broadcast_to(np.inf, state.symbol.numel())
    return Variable(
        state.name, ca.SX.sym(f"the states.{state.name}", len(free)), -free, free, state.start
    )


def _steered_entries(formulas: Formulas, aggregates: list[Aggregate]) -> dict[Party, Vector]:
    """For each party that is no price taker: the entries tied to an equation that it moves."""
    parties = [*formulas.parties.values(), unowned(formulas)]
    scope = Scope(parties, aggregates, formulas.parameters)
    Totals(scope)  # which names any stray symbol
    moves = TotalSlopes(scope).pattern(scope.entries[aggregates[-1]])
    size, first = moves.shape[0], scope.starts[-2]
    by_states = moves[:, first : first + size]
    _require_determined(formulas.states, by_states)
    count, system = csgraph.connected_components(by_states, connection="weak")
    party = np.searchsorted(scope.starts, moves.indices, side="right") - 1
    moved = np.ones(moves.nnz, dtype=bool), (party, system[entry_rows(moves)])
    members = sparse.csc_array((np.ones(size, dtype=bool), system, np.arange(size + 1)))
    steers = sparse.csr_array(moved, (len(parties), count)) @ members.tocsr()
    steers.sort_indices()
    pairs = zip(parties[:-1], np.split(steers.indices, steers.indptr[1:]), strict=False)
    return {party: entries for party, entries in pairs if len(entries) and not party.price_taker}


def _require_determined(states: list[Variable], by_states: Sparse) -> None:
    """Each entry needs an equation of its own."""
    equation = csgraph.maximum_bipartite_matching(by_states.tocsr(), perm_type="row")
    if (equation < 0).any():
        loose = column([flat(state.symbol) for state in states])[int(np.argmax(equation < 0))]
        raise ValueError(f"the equations given to define do not determine the state {loose}")
