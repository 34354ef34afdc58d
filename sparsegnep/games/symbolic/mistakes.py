"""Finding what is wrong with a formula, once it has shown itself: a kink, or a lost symbol."""

from collections.abc import Iterator
from math import isnan
from typing import Any

import casadi as ca

from sparsegnep.annotations import Expression
from sparsegnep.games.expressions import column
from sparsegnep.games.formulas import Party
from sparsegnep.games.symbolic.completion import Completed

_LIFT = "a new variable t of the player's"
_SMOOTH_FORMS = {
    ca.OP_FMAX: ("fmax", f"Where max(a, b) is a cost, write {_LIFT}, with t >= a and t >= b."),
    ca.OP_FMIN: ("fmin", f"Where min(a, b) is a gain, write {_LIFT}, with t <= a and t <= b."),
    ca.OP_FABS: ("fabs", f"Where |a| is a cost, write {_LIFT}, with t >= a and t >= -a."),
    ca.OP_IF_ELSE_ZERO: ("if_else", f"Write {_LIFT} for each piece, with bounds."),
}


def _formulas(game: Completed) -> Iterator[tuple[str, Expression]]:
    for party in game.parties:
        yield (
            f"the objective of {party.name}",
            column([party.cost, *(t.source for t in party.takes)]),
        )
        if party.excess is not None:
            yield f"the excess of {party.name}", party.excess
    yield from ((relation.name, relation.rows) for relation in game.relations)
    yield from ((aggregate.name, aggregate.total) for aggregate in game.aggregates)


def _instructions(expression: Expression) -> Any:
    return ca.Function("f", [], [expression], {"allow_free": True})


def require_no_lost_symbol(party: Party) -> None:
    """Python's math module turns a symbol into NaN, and its term then vanishes from F."""
    function = _instructions(party.cost)
    for number in range(function.n_instructions()):
        is_number = function.instruction_id(number) == ca.OP_CONST
        if is_number and isnan(function.instruction_constant(number)):
            raise ValueError(
                f"the objective of {party.name} holds a NaN. If a symbol went through float() or "
                "the math module, use CasADi's function, such as ca.exp"
            )


def kink_advice(game: Completed, constants: Expression) -> str:
    """A sentence on the first kink that moves with x, and its smooth form; empty if none does."""
    for label, expression in _formulas(game):
        moving = (
            ca.extract_parametric(expression, constants)[0] if constants.numel() else expression
        )
        function = _instructions(moving)
        for operation in map(function.instruction_id, range(function.n_instructions())):
            if operation in _SMOOTH_FORMS:
                name, form = _SMOOTH_FORMS[operation]
                return f"The method needs smooth formulas, but {label} has a kink, {name}. {form}"
    return ""
