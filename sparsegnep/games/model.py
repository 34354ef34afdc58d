"""Games written as formulas."""

from collections.abc import Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.draft import Draft
from sparsegnep.games.expressions import (
    as_expression,
    end_entries,
    flat,
    relation_sides,
    require_no_relation,
)
from sparsegnep.games.formulas import (
    Aggregate,
    Formulas,
    ModelConstraint,
    Parameter,
    Party,
    Variable,
)
from sparsegnep.games.game import Game, Progress, silently
from sparsegnep.games.inputs import as_count, as_flag, as_floats, as_vector
from sparsegnep.games.labels import as_labels, matched, pandas_axes
from sparsegnep.games.model_players import Family, Player
from sparsegnep.games.parameters import ParameterEntries
from sparsegnep.games.symbolic.model_game import ModelGame
from sparsegnep.games.symbolic.readings import unknown_name
from sparsegnep.games.tables import residuals, table
from sparsegnep.kernels.workers import sized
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
        """Add a player.

        Args:
            name: For messages, and the first part of its variables' names.
            price_taker: Whether it ignores its own effect on aggregates and states.

        Returns:
            The player, with the methods `variable`, `minimize`, `maximize` and `subject_to`.
        """
        name = f"player {len(self._draft.formulas.parties)}" if name is None else str(name)
        party = self._draft.party(Party(name, None, as_flag(price_taker, "price_taker")))
        return Player(self._draft, party)

    def players(
        self, count: int, name: str | None = None, *, price_taker: bool = False, labels: Any = None
    ) -> Family:
        """Add a family: many players with the same formulas, who differ only in their data.

        Args:
            count: The number of its members.
            name: For messages, and the first part of its variables' names.
            price_taker: Whether each ignores its own effect on aggregates and states.
            labels: One per member, for messages, for tables and for matching pandas data.

        Returns:
            The family, with a player's methods and with `data`, `sum`, `take`, `items` and `total`.
        """
        name = f"family {len(self._draft.formulas.parties)}" if name is None else str(name)
        fewest = 0 if started_by_mpi() else 1  # a rank may have none
        count, price_taker = as_count(count, "count", fewest), as_flag(price_taker, "price_taker")
        party = Party(name, count, price_taker, labels=as_labels(labels, count, name))
        return Family(self._draft, self._draft.party(party))

    def aggregate(
        self, total: Expression, *, name: str | None = None, labels: Any = None
    ) -> Expression:
        """Name a total that many players depend on, which keeps the game sparse.

        Args:
            total: An expression of any shape. Each player still sees its own effect on it.
            name: For messages, and for reading it from a result.
            labels: For its entries: a sequence, or for a matrix a pair of them.

        Returns:
            A symbol to use in place of the expression.
        """
        formulas = self._draft.changed()
        label = name or f"aggregate{len(formulas.aggregates)}"
        total = self._draft.shaped(as_expression(total, label))
        axes = self._draft.axes(labels, total.shape, label)
        symbol = self._draft.symbol(label, total.shape)
        formulas.aggregates.append(Aggregate(label, symbol, flat(total), labels=axes))
        return symbol

    def parameter(self, value: Any, *, name: str | None = None) -> Expression:
        """Add a number that `set` can change without a new set-up.

        Args:
            value: A number, a vector or a matrix. A Series or DataFrame keeps its labels, and
                takes the order of an earlier axis with the same ones.
            name: For messages, and for `set`.

        Returns:
            A symbol of that shape.
        """
        formulas = self._draft.changed()
        label = name or f"parameter{len(formulas.parameters)}"
        own = [self._draft.orders.in_known_order(labels) for labels in pandas_axes(value)]
        axes = list(zip(value.shape, own, strict=True)) if own else []
        numbers = as_floats(matched(value, axes, label), label)
        is_matrix = numbers.ndim == 2 and 1 not in numbers.shape
        values = np.array(as_vector(numbers.ravel() if is_matrix else numbers, numbers.size, label))
        symbol = self._draft.symbol(label, numbers.shape if is_matrix else (numbers.size, 1))
        kept = [labels for length, labels in axes if is_matrix or length == len(values)]
        labels = (kept[0] if kept else None), (kept[1] if kept and is_matrix else None)
        formulas.parameters.append(Parameter(label, symbol, values, labels=labels))
        return symbol

    def set(self, parameter: Expression | str, value: Any) -> None:
        """Give new values to a parameter or to a family's data.

        Args:
            parameter: Its symbol or its name.
            value: Numbers in its shape. A Series or DataFrame is matched by label.
        """
        item = _find(self._draft.formulas.parameters, parameter, "parameter")
        numbers = as_floats(self._draft.orders.new_values(item, value), "value")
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
        labels: Any = None,
    ) -> Expression:
        """Add a quantity that belongs to nobody, and follows from the equation given to `define`.

        Each player sees its own effect on it.

        Args:
            size: A length, or a pair (rows, columns).
            lb: Its lower bounds, which are shared constraints.
            ub: Its upper bounds.
            start: Where the solver begins.
            name: For messages, and for reading it from a result.
            labels: For its entries: a sequence, or for a matrix a pair of them.

        Returns:
            Its symbol.
        """
        states = self._draft.changed().states
        name = name or f"state{len(states)}"
        states.append(self._draft.variable(name, size, lb, ub, start, labels))
        return states[-1].symbol

    def define(self, state: Expression, equation: Expression) -> None:
        """Determine a state.

        Args:
            state: What `Model.state` returned.
            equation: Written with ==, and with as many entries as the state. It may be implicit.
        """
        item = _find(self._draft.formulas.states, state, "state")
        label = f"the equation of {item.name}"
        rows = flat(as_expression(equation, label))
        for entry in end_entries(rows):
            relation_sides(entry, label, "==")
            if entry.op() == ca.OP_LE:
                raise ValueError(f"{label} must be written with ==; limits go in lb and ub")
        self._complete(item, rows, label)
        item.is_compared = True

    def price(
        self,
        size: int | tuple[int, int] = 1,
        *,
        lb: Any = None,
        ub: Any = None,
        start: Any = None,
        name: str | None = None,
        labels: Any = None,
    ) -> Expression:
        """Add a quantity that all players take as given, and that settles where `clear` says.

        Args:
            size: A length, or a pair (rows, columns).
            lb: Its lower bounds.
            ub: Its upper bounds.
            start: Where the solver begins.
            name: For messages, and for reading it from a result.
            labels: For its entries: a sequence, or for a matrix a pair of them.

        Returns:
            Its symbol.
        """
        prices = self._draft.changed().prices
        name = name or f"price{len(prices)}"
        prices.append(self._draft.variable(name, size, lb, ub, start, labels))
        return prices[-1].symbol

    def clear(self, price: Expression, excess: Expression) -> None:
        """Let a price settle where its market clears.

        Args:
            price: What `Model.price` returned.
            excess: Supply less demand, for each entry of the price. It will be 0, but may be
                positive at the price's lower bound, and negative at its upper bound.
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
        self,
        relation: Expression,
        *,
        lb: Any = None,
        ub: Any = None,
        name: str | None = None,
        labels: Any = None,
    ) -> ModelConstraint:
        """Add a constraint that all players share, with one common multiplier.

        Args:
            relation: Written with <=, >= or ==; or an expression, with `lb` or `ub`.
            lb: The expression's lower limits.
            ub: Its upper limits.
            name: For messages, and for reading its multiplier.
            labels: For its rows: a sequence, or for a matrix a pair of them.

        Returns:
            The constraint, for `multiplier` and `derivative`.
        """
        return self._draft.constrain(relation, lb, ub, labels, None, name)

    def value(self, result: Any, expression: Expression | str) -> Any:
        """Evaluate an expression.

        Args:
            result: A result of this model. Its parameter values count.
            expression: Any expression, or the name of a symbol.

        Returns:
            A float or an array. A member's expression gets a first axis of members.
        """
        return self._draft.readings.value(result, expression)

    def values(self, result: Any) -> dict[str, Any]:
        """Returns all variables, states, prices and aggregates of `result`, in a dict by name."""
        return self._draft.readings.values(result)

    def multiplier(self, result: Any, constraint: ModelConstraint | Expression | str) -> Any:
        """Read a constraint's multiplier: what relaxing it by one unit is worth.

        Args:
            result: A result of this model.
            constraint: What `subject_to` returned, a variable for its bounds, or its name.

        Returns:
            A float or an array, shaped like a value. It is at least 0 for an inequality. For a
            range or for bounds it is negative at the lower limit.
        """
        return self._draft.readings.multiplier(result, constraint)

    def table(self, result: Any, wanted: ModelConstraint | Expression | str) -> Any:
        """Read a symbol, an expression or a constraint as a table. This needs pandas.

        Args:
            result: A result of this model. Its parameter values count.
            wanted: A symbol, an expression, what `subject_to` returned, or a name.

        Returns:
            A DataFrame with a row per entry, indexed by the labels or else by numbers. Its columns
            are value, lower, upper and multiplier.
        """
        return table(self._draft.readings, result, wanted)

    def residuals(self, point: Any, count: int = 10) -> Any:
        """List the constraints and variables whose conditions hold worst. This needs pandas.

        Args:
            point: A result of this model, or an x, of which only feasibility can be judged.
            count: The most rows to list.

        Returns:
            A DataFrame like `table`'s, indexed by name, worst first. Its column error is relative,
            as in `Result.residuals`.
        """
        return residuals(self._draft, point, as_count(count, "count"))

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
        rows = sum(relation.size for relation in draft.formulas.relations)
        with sized(draft.scope.n + rows):
            parameters = draft.formulas.parameter_values()
            return ModelGame(draft.differentiated(parameters, progress), parameters)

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
