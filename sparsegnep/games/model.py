"""Games written as formulas."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.formulas import Formulas, as_expression
from sparsegnep.games.game import Game, result_x
from sparsegnep.games.inputs import as_bounds, as_count, as_vector
from sparsegnep.games.model_game import Derivatives, ModelGame
from sparsegnep.problem.ownership import SHARED


@dataclass(frozen=True)
class ModelConstraint:
    """What `subject_to` returns; `Model.multiplier` reads its multiplier from a result."""

    name: str
    index: int = field(repr=False)


class Player:
    """One player of a Model."""

    def __init__(self, model: "Model", index: int, name: str) -> None:
        self._model, self._index, self.name = model, index, name

    def variable(
        self, size: int = 1, *, lb: Any = None, ub: Any = None, name: str | None = None
    ) -> Expression:
        """A column of new variables of this player, unbounded by default."""
        formulas = self._model._changed()
        own = formulas.variables[self._index]
        label = f"{self.name}.{name or f'x{len(own)}'}"
        bounds = as_bounds(lb, ub, as_count(size, "size"), f"{label}: ")
        symbol = ca.SX.sym(label, int(size))
        own.append(symbol)
        formulas.bounds[self._index].append(bounds)
        return symbol

    def minimize(self, cost: Expression) -> None:
        """Set this player's cost."""
        cost = as_expression(cost, f"the objective of {self.name}")
        if cost.numel() != 1:
            raise ValueError(
                f"the objective of {self.name} must be a scalar, but has {cost.numel()} entries"
            )
        self._model._changed().costs[self._index] = cost

    def maximize(self, payoff: Expression) -> None:
        """Set this player's payoff; `Result.costs` then holds its negative."""
        self.minimize(-as_expression(payoff, f"the objective of {self.name}"))

    def subject_to(self, relation: Expression, *, name: str | None = None) -> ModelConstraint:
        """Add a constraint of this player's own; it may involve the others."""
        return self._model._constrain(relation, self._index, name, f"of {self.name}")

    def __repr__(self) -> str:
        return f"Player({self.name!r})"


class Model:
    """A game in CasADi expressions, whose sparse derivatives are exact and automatic.

    x stacks the players, then their variables, in order of creation. Pass it wherever a
    game goes.
    """

    def __init__(self) -> None:
        self._formulas = Formulas()
        self._derivatives: Derivatives | None = None

    def _changed(self) -> Formulas:
        self._derivatives = None
        return self._formulas

    def player(self, name: str | None = None) -> Player:
        """Add a player."""
        formulas = self._changed()
        index = len(formulas.players)
        name = f"player {index}" if name is None else str(name)
        if name in formulas.players:
            raise ValueError(f"there is already a player named {name!r}")
        formulas.players[name] = index
        formulas.variables.append([])
        formulas.bounds.append([])
        formulas.costs.append(None)
        return Player(self, index, name)

    def aggregate(self, total: Expression, *, name: str | None = None) -> Expression:
        """A symbol for a total that many players depend on, which keeps the game sparse."""
        formulas = self._changed()
        label = name or f"aggregate{len(formulas.aggregates)}"
        total = ca.vec(as_expression(total, label))
        formulas.aggregates.append(ca.SX.sym(label, total.numel()))
        formulas.totals.append(total)
        return formulas.aggregates[-1]

    def parameter(self, value: Any, *, name: str | None = None) -> Expression:
        """A symbol for numbers that `set` can change without differentiating again."""
        formulas = self._changed()
        label = name or f"parameter{len(formulas.parameters)}"
        formulas.values.append(np.array(as_vector(value, np.size(value), label)))
        formulas.parameters.append(ca.SX.sym(label, int(np.size(value))))
        return formulas.parameters[-1]

    def set(self, parameter: Expression, value: Any) -> None:
        """Give a parameter a new value."""
        for index, symbol in enumerate(self._formulas.parameters):
            if (
                isinstance(parameter, ca.SX)
                and symbol.shape == parameter.shape
                and ca.is_equal(symbol, parameter)
            ):
                self._formulas.values[index] = np.array(as_vector(value, symbol.numel(), "value"))
                return
        raise ValueError("parameter must be a symbol that this model's parameter() returned")

    def subject_to(self, relation: Expression, *, name: str | None = None) -> ModelConstraint:
        """Add a constraint that all players share, with one common multiplier."""
        return self._constrain(relation, SHARED, name, "shared")

    def _constrain(
        self, relation: Expression, owner: int, name: str | None, holder: str
    ) -> ModelConstraint:
        index = len(self._formulas.rows)
        name = name or f"constraint {index} ({holder})"
        self._changed().add_constraint(relation, owner, name)
        return ModelConstraint(name, index)

    def value(self, result: Any, expression: Expression) -> Any:
        """An expression at a result, with the parameters of that solve: a float or an array."""
        game = self._as_game()
        x, expression = result_x(game, result), as_expression(expression, "expression")
        if len(result.parameters) != len(game._parameters):
            raise ValueError("result must be a Result of this model, but its parameters differ")
        assert self._derivatives is not None
        values = self._derivatives.evaluate(expression, x, result.parameters)
        return float(values[0, 0]) if values.size == 1 else values.squeeze()

    def multiplier(self, result: Any, constraint: ModelConstraint) -> Any:
        """A constraint's multiplier: a float or an array, at least 0 for an inequality."""
        result_x(self._as_game(), result)
        if not isinstance(constraint, ModelConstraint) or constraint.index >= len(
            result.multipliers
        ):
            raise ValueError("constraint must be what subject_to returned before the solve")
        values: Vector = result.multipliers[constraint.index]
        return float(values[0]) if len(values) == 1 else values

    def _as_game(self) -> Game:
        if self._derivatives is None:
            self._derivatives = Derivatives(self._formulas)
        return ModelGame(self._derivatives, np.concatenate([np.empty(0), *self._formulas.values]))

    def __getstate__(self) -> dict[str, Any]:
        return {"_formulas": self._formulas, "_derivatives": None}
