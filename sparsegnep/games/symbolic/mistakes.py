"""Saying what is wrong with a Model's formulas."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression
from sparsegnep.autodiff.tape import function_of, tape_of
from sparsegnep.games.expressions import column, flat
from sparsegnep.games.formulas import Party
from sparsegnep.games.labels import member_name
from sparsegnep.games.symbolic.scope import Scope

_LIFT = "a new variable t of the player's"
_SMOOTH_FORMS = {
    ca.OP_FMAX: ("fmax", f"Where max(a, b) is a cost, write {_LIFT}, with t >= a and t >= b."),
    ca.OP_FMIN: ("fmin", f"Where min(a, b) is a gain, write {_LIFT}, with t <= a and t <= b."),
    ca.OP_FABS: ("fabs", f"Where |a| is a cost, write {_LIFT}, with t >= a and t >= -a."),
    ca.OP_IF_ELSE_ZERO: ("if_else", f"Write {_LIFT} for each piece, with bounds."),
}


def require_complete(scope: Scope) -> None:
    """Raise ValueError if something is missing."""
    formulas = scope.formulas
    if not (formulas.parties or formulas.prices or formulas.states):
        raise ValueError("the model has no players; add them with model.player(name)")
    for party, first in zip(scope.parties, scope.player_starts, strict=False):
        if not party.variables:
            raise ValueError(f"{party.name} has no variables; add them with variable()")
        if not (sizes := scope.sizes[first : first + party.count]).all():
            idle = member_name(party, int(sizes.argmin()))
            raise ValueError(f"{idle} owns no item, and so has no variables; leave it out")
        if party.cost is None and (formulas.relations or formulas.states):
            party.cost = ca.SX(0)  # such as an operator, who only keeps the constraints
        if party.cost is None:
            raise ValueError(f"{party.name} has no cost; call minimize or maximize, if only with 0")
    for state in formulas.states:
        if state.equation is None:
            raise ValueError(f"the state {state.name} has no equation; call model.define")
    for price in formulas.prices:
        if price.equation is None:
            raise ValueError(f"the price {price.name} has no excess to clear; call model.clear")


def foreign_symbol(scope: Scope, label: str, expression: Expression, domain: int) -> ValueError:
    """The error for an expression with a symbol that is not seen from this domain."""
    tape, seen = tape_of([expression], scope.symbols), scope.domains.ancestors(domain)
    if (tape.code == ca.OP_PARAMETER).any():
        function = function_of([expression], scope.symbols)
        return ValueError(
            f"{label} uses the symbol {function.free_sx()[0]}, which no player of this model owns; "
            "make it with player.variable() or model.parameter()"
        )
    read = np.sort(tape.second[tape.code == ca.OP_INPUT])
    domains = scope.domain_of(read)
    culprit = int(np.argmin(np.isin(domains, seen)))
    symbol, holder = column(scope.symbols)[int(read[culprit])], scope.holders[domains[culprit]]
    assert holder is not None
    if holder.family:
        return ValueError(
            f"{label} uses {symbol}, which stands for one of the items {holder.name}; outside that "
            f"item's own formulas, use total() of {holder.family.name}, or the items' sum()"
        )
    return ValueError(
        f"{label} uses {symbol}, which stands for one member of the family {holder.name}; "
        "outside that member's own formulas, use the family's sum()"
    )


def require_no_lost_symbol(party: Party) -> None:
    """Python's math module turns a symbol into NaN, and its term then vanishes from F."""
    tape = tape_of([party.cost])
    if np.isnan(tape.number[tape.code == ca.OP_CONST]).any():
        raise ValueError(
            f"the objective of {party.name} holds a NaN. If a symbol went through float() or "
            "the math module, use CasADi's function, such as ca.exp"
        )


def _formulas(scope: Scope) -> Iterator[tuple[str, Expression]]:
    formulas = scope.formulas
    for party in scope.parties:
        sources = (take.source for take in party.takes)
        yield f"the objective of {party.name}", column([party.cost, *sources])
    yield from ((f"the excess of {item.name}", item.equation) for item in formulas.prices)
    yield from ((item.name, item.rows) for item in formulas.relations)
    yield from ((item.name, item.total) for item in formulas.aggregates)
    yield from ((item.name, item.term) for item in formulas.totals)
    yield from ((f"the equation of {item.name}", item.equation) for item in formulas.states)


def kink_advice(scope: Scope) -> str:
    """A sentence on the first kink that moves with x, and its smooth form; empty if none does."""
    constants = column([flat(item.symbol) for item in scope.formulas.parameters])
    for label, expression in _formulas(scope):
        if constants.numel():
            expression = ca.extract_parametric(expression, constants)[0]
        codes = tape_of([expression]).code
        for code in codes[np.isin(codes, list(_SMOOTH_FORMS))][:1].tolist():
            name, form = _SMOOTH_FORMS[code]
            return f"The method needs smooth formulas, but {label} has a kink, {name}. {form}"
    return ""
