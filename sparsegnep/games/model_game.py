"""Differentiating a Model's formulas, and the Game that evaluates the outcome."""

from collections import defaultdict
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Expression, Sparse, Vector
from sparsegnep.games.constraints import ConstraintRows, Name
from sparsegnep.games.formulas import Formulas, column
from sparsegnep.games.game import Game
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import with_values

LONGER = 10  # times the median row; if all rows are long, none is set apart
LONG_ROW = 100  # entries: each costs CasADi a sweep of its own


class Compiled:
    """A CasADi function that writes straight into NumPy arrays."""

    def __init__(
        self, inputs: list[Expression], output: Expression, *, matrix: bool = False
    ) -> None:
        # The columns of the transpose are the rows of a CSR array.
        output = output.T if matrix else ca.densify(output)
        self.function = ca.Function("f", inputs, [output])
        self._pattern: Sparse = None
        if matrix:
            pointers, indices = (
                np.array(part, dtype=np.int32) for part in output.sparsity().get_ccs()
            )
            self._pattern = sparse.csr_array(
                (np.ones(len(indices)), indices, pointers), shape=output.shape[::-1]
            )

    def __call__(self, *arguments: Vector) -> Any:
        values = np.zeros(self.function.nnz_out(0))
        if values.size:
            arrays = [np.array(argument, dtype=float) for argument in arguments]
            buffer, run = self.function.buffer()
            for index, array in enumerate(arrays):
                if array.size:
                    buffer.set_arg(index, array.data)
            buffer.set_res(0, values.data)
            run()
        return values if self._pattern is None else with_values(self._pattern, values)


def _jacobian(outputs: Expression, inputs: Expression) -> Expression:
    """The sparse Jacobian. Long rows go apart: next to a long column they defeat colouring."""
    if not (outputs.numel() and inputs.numel()):
        return ca.SX(outputs.numel(), inputs.numel())
    if outputs.numel() < 2 * LONG_ROW:
        return ca.jacobian(outputs, inputs)
    lengths = np.diff(ca.jacobian_sparsity(outputs, inputs).T.colind())
    long = lengths > max(LONG_ROW, LONGER * np.median(lengths))
    if not long.any():
        return ca.jacobian(outputs, inputs)
    parts = [ca.jacobian(outputs[np.flatnonzero(rows).tolist()], inputs) for rows in (~long, long)]
    return ca.vertcat(*parts)[np.argsort(np.argsort(long, kind="stable")).tolist(), :]


def _is_affine(values: Expression, jacobians: list[Expression], symbols: Expression) -> bool:
    """A jump has a derivative of 0 on both sides, so constant derivatives are not enough."""
    parts = [matrix.nz[:] for matrix in jacobians if matrix.nnz()]
    if any(ca.depends_on(part, symbols) for part in parts):
        return False
    return bool(values.is_smooth())


class Derivatives:
    """Everything about a model that does not depend on its parameters' values."""

    def __init__(self, formulas: Formulas) -> None:
        _require_complete(formulas)
        self.players, self.row_names = list(formulas.players), list(formulas.names)
        self._own = [ca.vertcat(*symbols) for symbols in formulas.variables]
        self.sizes = np.array([symbols.numel() for symbols in self._own])
        self.lb, self.ub = (
            np.concatenate([pair[side] for own in formulas.bounds for pair in own])
            for side in (0, 1)
        )
        self.row_counts = [len(flags) for flags in formulas.equalities]
        self.is_equality = np.array(
            [flag for flags in formulas.equalities for flag in flags], dtype=bool
        )
        self.owner = np.repeat(np.array(formulas.owners, dtype=np.int32), self.row_counts)
        self.x, self._y = x, y = column(self._own), column(formulas.aggregates)
        self._p = p = column(formulas.parameters)
        self._require_known_symbols(formulas)
        totals = column(formulas.totals)
        while y.numel() and ca.depends_on(totals, y):  # aggregates of aggregates
            totals = ca.substitute(totals, y, totals)
        self._B = _jacobian(totals, x)
        self._starts = np.cumsum(self.sizes) - self.sizes
        rows, v = column(formulas.rows), [ca.SX.sym("v", count) for count in self.row_counts]
        gradient = column(
            [self._own_gradient(cost, player) for player, cost in enumerate(formulas.costs)]
        )
        S, U, G, Gy = (
            _jacobian(outputs, inputs) for outputs in (gradient, rows) for inputs in (x, y)
        )
        moving = ca.vertcat(x, y)
        straight = _is_affine(totals, [self._B], moving)
        self.linear = straight and _is_affine(rows, [G, Gy], moving)
        self.affine = straight and _is_affine(gradient, [S, U], moving)
        self.totals, self.B = Compiled([x, p], totals), Compiled([x, p], self._B, matrix=True)
        inputs = [x, y, p]
        self.costs, self.gradient, self.rows = (
            Compiled(inputs, e) for e in (column(formulas.costs), gradient, rows)
        )
        self.jacobian = [Compiled(inputs, matrix, matrix=True) for matrix in (S, U)]
        self.row_jacobian = [Compiled(inputs, matrix, matrix=True) for matrix in (G, Gy)]
        forces = ca.SX(x.numel(), 1) if self.linear else self._forces(formulas, v)
        self.row_curvature = [
            Compiled([*inputs, column(v)], _jacobian(forces, by), matrix=True) for by in (x, y)
        ]

    def _own_gradient(self, scalar: Expression, player: int) -> Expression:
        """The derivative by a player's variables, its effect on the aggregates included."""
        own = self._own[player]
        gradient = ca.gradient(scalar, own)
        if self._y.numel():
            start = int(self._starts[player])
            effect = self._B[:, start : start + own.numel()]
            # Only the aggregates that the player moves, or set-up would be quadratic.
            moved = sorted(set(effect.sparsity().row()))
            if moved:
                gradient += effect[moved, :].T @ ca.gradient(scalar, self._y[moved])
        return ca.densify(gradient)

    def _forces(self, formulas: Formulas, multipliers: list[Expression]) -> Expression:
        """E v: what the rows add to F."""
        held: dict[int, Expression] = defaultdict(lambda: ca.SX(0))
        for rows, weights, owner in zip(formulas.rows, multipliers, formulas.owners, strict=True):
            held[owner] += ca.dot(weights, rows)
        shared = ca.gradient(held[SHARED], self.x)
        if self._y.numel():
            shared += self._B.T @ ca.gradient(held[SHARED], self._y)
        own = [
            self._own_gradient(held[player], player) if player in held else ca.SX(int(size), 1)
            for player, size in enumerate(self.sizes)
        ]
        return shared + column(own)

    def _function(self, expression: Expression, name: str) -> Any:
        function = ca.Function("f", [self.x, self._y, self._p], [expression], {"allow_free": True})
        if function.has_free():
            raise ValueError(
                f"{name} uses the symbol {function.get_free()[0]}, which no player of this "
                "model owns; make it with player.variable() or model.parameter()"
            )
        return function

    def _require_known_symbols(self, formulas: Formulas) -> None:
        named = [
            (cost, f"the objective of {name}")
            for cost, name in zip(formulas.costs, self.players, strict=True)
        ]
        named += [*zip(formulas.rows, formulas.names, strict=True)]
        named += [(total, "an aggregate") for total in formulas.totals]
        try:
            self._function(column([expression for expression, _ in named]), "the model")
        except ValueError:
            for expression, name in named:  # slow, so only to find the culprit
                self._function(expression, name)
            raise

    def evaluate(self, expression: Expression, x: Vector, parameters: Vector) -> Vector:
        """Any expression in the model's symbols."""
        function = self._function(expression, "expression")
        return np.array(function(x, self.totals(x, parameters), parameters).full())


def _require_complete(formulas: Formulas) -> None:
    if not formulas.players:
        raise ValueError("the model has no players; add them with model.player(name)")
    for name, index in formulas.players.items():
        if not formulas.variables[index]:
            raise ValueError(f"{name} has no variables; add them with variable()")
        if formulas.costs[index] is None:
            raise ValueError(f"{name} has no cost; call minimize or maximize, if only with 0")


class _ModelRows(ConstraintRows):
    """A model's constraints, evaluated all at once."""

    def __init__(self, derivatives: Derivatives, parameters: Vector) -> None:
        self._derivatives, self._parameters = derivatives, parameters
        self.offsets = np.cumsum([0, *derivatives.row_counts])
        self.lb = np.where(derivatives.is_equality, 0.0, -np.inf)
        self.ub = np.zeros(len(self.lb))
        self.owner, self.linear = derivatives.owner, derivatives.linear

    def values(self, x: Vector, y: Vector) -> Vector:
        return np.asarray(self._derivatives.rows(x, y, self._parameters))

    def jacobian(self, x: Vector, y: Vector) -> tuple[Sparse, Sparse]:
        by_x, by_y = self._derivatives.row_jacobian
        return by_x(x, y, self._parameters), by_y(x, y, self._parameters)

    def curvature(self, x: Vector, y: Vector, multipliers: Vector) -> list[tuple[Sparse, Sparse]]:
        by_x, by_y = self._derivatives.row_curvature
        arguments = (x, y, self._parameters, multipliers)
        return [(by_x(*arguments), by_y(*arguments))]

    def label(self, index: int) -> Name:
        return self._derivatives.row_names[index]


class ModelGame(Game):
    """A model at one value of its parameters."""

    def __init__(self, derivatives: Derivatives, parameters: Vector) -> None:
        self._derivatives = derivatives
        super().__init__(
            derivatives.sizes,
            lb=derivatives.lb,
            ub=derivatives.ub,
            player_names=derivatives.players,
        )
        self._parameters, self._affine = parameters, derivatives.affine
        self._aggregate = self._aggregate_jacobian(np.zeros(len(self.lb)))
        self._rows = _ModelRows(derivatives, parameters)

    def gradient(self, x: Vector, y: Vector) -> Any:
        gradient = self._derivatives.gradient(x, y, self._parameters)
        if not self._affine:  # the derivative of a logarithm goes on where the cost does not
            gradient[np.repeat(np.isnan(self.costs(x, y)), self.sizes)] = np.nan
        return gradient

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return tuple(part(x, y, self._parameters) for part in self._derivatives.jacobian)

    def costs(self, x: Vector, y: Vector) -> Any:
        return self._derivatives.costs(x, y, self._parameters)

    def _aggregates(self, x: Vector) -> Vector:
        return np.asarray(self._derivatives.totals(x, self._parameters))

    def _aggregate_jacobian(self, x: Vector) -> Sparse:
        return self._derivatives.B(x, self._parameters)

    def _variable_name(self, index: int) -> str:
        return str(self._derivatives.x[index].name())
