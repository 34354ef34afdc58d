"""Games written as formulas."""

from collections.abc import Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.draft import Draft
from sparsegnep.games.expressions import as_expression, as_rows, flat, require_no_relation
from sparsegnep.games.formulas import Aggregate, Formulas, ModelConstraint, Parameter, Variable
from sparsegnep.games.game import Game, Progress, silently
from sparsegnep.games.inputs import as_count, as_flag, as_floats, as_vector
from sparsegnep.games.model_players import Family, Player
from sparsegnep.games.parameters import ParameterEntries
from sparsegnep.games.symbolic.model_game import ModelGame
from sparsegnep.games.symbolic.readings import unknown_name
from sparsegnep.ranks.launch import started_by_mpi

Entry = TypeVar("Entry", Parameter, Variable)


class Model:
    """A game in CasADi expressions, whose sparse derivatives are exact and automatic.

    x stacks the players, then their variables, in order of creation; then the states, then
    the prices. A matrix is stored row by row. Pass a Model wherever a game goes.
    """

    def __init__(self) -> None:
        self._draft = Draft(Formulas())

    def player(self, name: str | None = None, *, price_taker: bool = False) -> Player:
        """Add a player. A `price_taker` ignores its own effect on aggregates and states."""
        name = f"player {len(self._draft.formulas.parties)}" if name is None else str(name)
        party = self._draft.party(name, None, as_flag(price_taker, "price_taker"))
        return Player(self._draft, party)

    def players(self, count: int, name: str | None = None, *, price_taker: bool = False) -> Family:
        """Add a family of `count` players, who differ only in their data."""
        name = f"family {len(self._draft.formulas.parties)}" if name is None else str(name)
        fewest = 0 if started_by_mpi() else 1  # a rank may have none
        count, price_taker = as_count(count, "count", fewest), as_flag(price_taker, "price_taker")
        return Family(self._draft, self._draft.party(name, count, price_taker))

    def aggregate(self, total: Expression, *, name: str | None = None) -> Expression:
        """A symbol for a total that many players depend on, which keeps the game sparse."""
        formulas = self._draft.changed()
        label = name or f"aggregate{len(formulas.aggregates)}"
        total = self._draft.shaped(as_expression(total, label))
        symbol = self._draft.symbol(label, total.shape)
        formulas.aggregates.append(Aggregate(label, symbol, flat(total)))
        return symbol

    def parameter(self, value: Any, *, name: str | None = None) -> Expression:
        """A symbol for a number, vector or matrix that `set` can change without a new set-up."""
        formulas = self._draft.changed()
        label = name or f"parameter{len(formulas.parameters)}"
        numbers = as_floats(value, label)
        is_matrix = numbers.ndim == 2 and 1 not in numbers.shape
        values = np.array(as_vector(numbers.ravel() if is_matrix else numbers, numbers.size, label))
        symbol = self._draft.symbol(label, numbers.shape if is_matrix else (numbers.size, 1))
        formulas.parameters.append(Parameter(label, symbol, values))
        return symbol

    def set(self, parameter: Expression | str, value: Any) -> None:
        """Give new values to a parameter or to a family's data, given by symbol or name."""
        item = _find(self._draft.formulas.parameters, parameter, "parameter")
        numbers = as_floats(value, "value")
        shape = (*([item.family.count] if item.family else []), *item.symbol.shape)
        lengths = tuple(length for length in shape if length != 1)
        if len(lengths) > 1 and numbers.ndim:
            if numbers.squeeze().shape != lengths:
                raise ValueError(f"value must have shape {lengths}, not {numbers.shape}")
            numbers = numbers.ravel()
        is_data = item.family is not None
        item.values = np.array(as_vector(numbers, len(item.values), "value", infinite=is_data))

    def state(
        self,
        size: int | tuple[int, int] = 1,
        *,
        lb: Any = None,
        ub: Any = None,
        start: Any = None,
        name: str | None = None,
    ) -> Expression:
        """A quantity that belongs to nobody, and follows from the equation given to `define`.

        Each player sees its own effect on it. Its bounds are shared constraints.
        """
        states = self._draft.changed().states
        states.append(self._draft.variable(name or f"state{len(states)}", size, lb, ub, start))
        return states[-1].symbol

    def define(self, state: Expression, equation: Expression) -> None:
        """Determine a state by as many equations, written with ==, as it has entries."""
        item = _find(self._draft.formulas.states, state, "state")
        label = f"the equation of {item.name}"
        rows, is_equality = as_rows(flat(as_expression(equation, label)), label, "==")
        if not is_equality.all():
            raise ValueError(f"{label} must be written with ==; limits go in lb and ub")
        self._complete(item, rows, label)

    def price(
        self,
        size: int | tuple[int, int] = 1,
        *,
        lb: Any = None,
        ub: Any = None,
        start: Any = None,
        name: str | None = None,
    ) -> Expression:
        """A quantity that all players take as given, and that settles where `clear` says."""
        prices = self._draft.changed().prices
        prices.append(self._draft.variable(name or f"price{len(prices)}", size, lb, ub, start))
        return prices[-1].symbol

    def clear(self, price: Expression, excess: Expression) -> None:
        """Let a price settle where `excess`, supply less demand, is 0, entry by entry.

        At its lower bound the excess may be positive, and at its upper bound negative.
        """
        item = _find(self._draft.formulas.prices, price, "price")
        label = f"the excess of {item.name}"
        excess = as_expression(excess, label)
        require_no_relation(excess, label)
        price_is_vector = item.symbol.is_vector()
        if excess.shape != item.symbol.shape and not (excess.is_vector() and price_is_vector):
            raise ValueError(f"{label} must have shape {item.symbol.shape}, not {excess.shape}")
        self._complete(item, flat(excess), label)

    def _complete(self, item: Variable, rows: Expression, label: str) -> None:
        if rows.numel() != item.symbol.numel():
            raise ValueError(f"{label} must have {item.symbol.numel()} entries, not {rows.numel()}")
        if item.equation is not None:
            raise ValueError(f"{label} was already given")
        self._draft.changed()
        item.equation = rows

    def subject_to(
        self, relation: Expression, *, lb: Any = None, ub: Any = None, name: str | None = None
    ) -> ModelConstraint:
        """Add a constraint that all players share, with one common multiplier.

        It is a relation written with <=, >= or ==, or an expression with `lb` or `ub`.
        """
        return self._draft.constrain(relation, lb, ub, None, name)

    def value(self, result: Any, expression: Expression | str) -> Any:
        """An expression, or the symbol of this name, with the parameters of that result.

        Returns a float or an array. A member's expression gets a first axis of members.
        """
        return self._draft.read().value(result, expression)

    def values(self, result: Any) -> dict[str, Any]:
        """All variables, states, prices and aggregates by name, each as `value` gives it."""
        return self._draft.read().values(result)

    def multiplier(self, result: Any, constraint: ModelConstraint | str) -> Any:
        """The multiplier of a constraint, or of that of this name, shaped like a value.

        It is at least 0 for an inequality. For a range it is negative at the lower limit.
        """
        return self._draft.read().multiplier(result, constraint)

    def derivative(self, result: Any, expression: Any, parameter: Any) -> Vector:
        """How the equilibrium value of an expression moves with a parameter.

        Args:
            result: A solved result of this model. Its parameter values count.
            expression: An expression, a constraint for its multiplier, or the name of either.
            parameter: A parameter or a family's data, some entries of one, its name, or a list.

        Returns:
            An array, entries of the expression x entries of the parameter. Both are flattened
            row by row, and a family's member by member.

        A RuntimeWarning names the constraints that make it one-sided. ValueError is raised if
        the expression is not unique among the equilibria nearby.
        """
        entries = parameter_entries(self, parameter)
        game, question = entries.question(result, expression, minds_kinks=True)
        is_multiplier = entries.is_constraint(expression)
        return game.answer(question, "the multiplier" if is_multiplier else "the expression")

    def _as_game(self, progress: Progress = silently) -> Game:
        draft = self._draft
        return ModelGame(draft.differentiated(progress), draft.formulas.parameter_values())

    def __getstate__(self) -> dict[str, Any]:
        return {"_formulas": self._draft.formulas}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._draft = Draft(state["_formulas"])


def parameter_entries(model: Model, parameter: Any) -> ParameterEntries:
    """For a search, which sets them and differentiates by them."""
    return ParameterEntries(model._draft, parameter)


def _find(entries: Sequence[Entry], wanted: Any, kind: str) -> Entry:
    """The entry of this symbol or name."""
    for entry in entries:
        if isinstance(wanted, ca.SX):
            if wanted.shape == entry.symbol.shape and ca.is_equal(wanted, entry.symbol):
                return entry
        elif isinstance(wanted, str) and wanted == entry.name:
            return entry
    if isinstance(wanted, str):
        raise unknown_name(wanted, [entry.name for entry in entries], kind)
    raise ValueError(f"{kind} must be a whole symbol that this model's {kind}() returned")
