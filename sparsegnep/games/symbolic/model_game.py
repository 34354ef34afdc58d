"""A Model as a Game, at one value of its parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.slopes import Jacobian
from sparsegnep.autodiff.values import NO_INDICES, NOTHING, At
from sparsegnep.games.addition import probes, require_same_count
from sparsegnep.games.constraints import ConstraintRows
from sparsegnep.games.game import Game, Steering
from sparsegnep.games.inputs import as_vector, leave_room
from sparsegnep.games.labels import matched, pandas_axes
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.mistakes import kink_advice, require_no_lost_symbol
from sparsegnep.games.symbolic.names import located
from sparsegnep.games.symbolic.readings import Readings, unknown_name
from sparsegnep.games.symbolic.totals import TotalsOnRanks
from sparsegnep.kernels.products import product
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Pair, computed_once
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import keep_entries
from sparsegnep.problem.states import States
from sparsegnep.ranks.across import Across

INSIDE = 1.0  # in the user's units: how far within its bounds a state starts by default


def _require_room(lb: Vector, ub: Vector, name: Any) -> None:
    """Bounds that hold parameters can only be compared once those have values."""
    if (empty := ~leave_room(lb, ub)).any():
        first = int(np.argmax(empty))
        raise ValueError(f"{name(first)}: lb = {lb[first]:g} and ub = {ub[first]:g} leave no value")


def _pruned(matrix: Sparse, constant: bool) -> Sparse:
    """Zeros in a family's data are entries of the pattern. Those that stay zero can go."""
    return keep_entries(matrix, matrix.data != 0) if constant else matrix


class _PlayerNames(Sequence[str]):
    def __init__(self, derivatives: Derivatives) -> None:
        self._derivatives = derivatives

    def __len__(self) -> int:
        return len(self._derivatives.sizes)

    def __getitem__(self, player: Any) -> Any:
        return self._derivatives.names.player(player)


class _Arguments:
    """From the solver's x and y to the numbers of all symbols."""

    def __init__(self, derivatives: Derivatives, parameters: Vector) -> None:
        self._shown, self._size = derivatives.shown, len(derivatives.is_sum)
        self._parameters = parameters

    def __call__(self, x: Vector, y: Vector, multipliers: Vector = NOTHING) -> At:
        whole = np.zeros(self._size)
        whole[self._shown] = y
        return x, whole, self._parameters, multipliers


def _evaluators(
    formulas: Callable[[At], Vector], jacobians: Sequence[Jacobian], at: _Arguments, affine: bool
) -> tuple[Callable[[Vector, Vector], Vector], Callable[[Vector, Vector], Pair]]:
    """A function of x and y, and its derivatives. If `affine`, sparse products are far faster."""

    def derivatives(x: Vector, y: Vector) -> Pair:
        by_x, by_y = (_pruned(part(at(x, y)), affine) for part in jacobians)
        return by_x, by_y

    if not affine:
        return lambda x, y: formulas(at(x, y)), derivatives
    slopes = computed_once(derivatives)
    constant = computed_once(lambda x, y: formulas(at(np.zeros(len(x)), np.zeros(len(y)))))

    def values(x: Vector, y: Vector) -> Vector:
        by_x, by_y = slopes(x, y)
        return np.asarray(constant(x, y) + product(by_x, x) + product(by_y, y))

    return values, slopes


class _ModelRows(ConstraintRows):
    """A model's constraints, evaluated all at once."""

    def __init__(self, derivatives: Derivatives, parameters: Vector) -> None:
        self._derivatives, self._at = derivatives, _Arguments(derivatives, parameters)
        self.offsets = derivatives.row_starts
        self.lb, self.ub = derivatives.row_lb(parameters), derivatives.row_ub(parameters)
        self.owner, self.linear = derivatives.owner, derivatives.linear
        self._adopted, self._constants = NO_INDICES, NOTHING
        _require_room(self.lb, self.ub, self.name)
        self._values, self._slopes = _evaluators(
            derivatives.rows, derivatives.row_jacobian, self._at, self.linear
        )

    def values(self, x: Vector, y: Vector) -> Vector:
        values = self._values(x, y)
        values[self._adopted] = self._constants
        return values

    def agree(self, across: Across, x: Vector, y: Vector) -> None:
        """Where a rank has no term, CasADi has decided the relation. It takes another rank's."""
        shared = np.flatnonzero(self.owner == SHARED)
        self.is_curved = self._derivatives.row_jacobian[0].curved_rows()
        self.is_unsigned = self._derivatives.is_unsigned
        require_same_count(across, len(shared), "shared rows")
        entries = sum(np.diff(part.pattern.indptr) for part in self._derivatives.row_jacobian)
        is_decided = ((entries == 0) & (self.lb == 0) & (self.ub == 0))[shared]
        rest = self.values(x, y) - self.jacobian(x, y)[0] @ x
        givers = np.cumsum([~marks for marks in across.gathered(is_decided)], axis=0)
        gives = ~is_decided & (givers[across.rank] == 1)
        given = across.total(np.where(gives, [self.lb[shared], self.ub[shared], rest[shared]], 0.0))
        takes = is_decided & (givers[-1] > 0)
        self._adopted, self.lb, self.ub = shared[takes], self.lb.copy(), self.ub.copy()
        self.lb[self._adopted], self.ub[self._adopted], self._constants = given[:, takes]

    def jacobian(self, x: Vector, y: Vector) -> tuple[Sparse, Sparse]:
        return self._slopes(x, y)

    def curvature(self, x: Vector, y: Vector, multipliers: Vector) -> list[tuple[Sparse, Sparse]]:
        (by_x, by_y), at = self._derivatives.row_curvature, self._at(x, y, multipliers)
        return [(by_x(at), by_y(at))]

    def name(self, row: int) -> str:
        derivatives, names = self._derivatives, self._derivatives.names
        size, (player, entry, equation) = derivatives.scope.n_states, derivatives.parts
        if (beyond := row - int(names.row_starts[-1])) < 0:
            return names.row(row)
        if (part := beyond - size) < 0:
            return names.of_state("bounds", beyond)
        if part < len(player):
            return names.of_state("equation", int(equation[entry[part]]), int(player[part]))
        return names.of_state("equation", int(equation[part - len(player)]))


class ModelGame(Game):
    """With a party for the states, and one for each price."""

    def __init__(self, derivatives: Derivatives, parameters: Vector) -> None:
        self._derivatives, self._at = derivatives, _Arguments(derivatives, parameters)
        scope = derivatives.scope
        lb, ub = derivatives.lb(parameters), derivatives.ub(parameters)
        _require_room(lb, ub, self._variable_name)
        super().__init__(derivatives.sizes, lb=lb, ub=ub, price_takers=derivatives.is_taker)
        self._parameters, self._affine = parameters, derivatives.affine
        self._player_names, self._takers_minimise = _PlayerNames(derivatives), True
        self._prices = derivatives.n_prices
        self._states = _states(derivatives, int((lb == ub).sum()))
        # A method here would be a cycle, and keep the program until the garbage collector ran.
        self._B = computed_once(
            partial(_total_slopes, derivatives, parameters), derivatives.B.constant
        )
        self._aggregate = self._B(np.zeros(len(lb)), None)
        self._offset = derivatives.totals(np.zeros(len(lb)), parameters)[derivatives.shown]
        self._rows = _ModelRows(derivatives, parameters)
        self._gradient, self._jacobian = _evaluators(
            derivatives.gradient, derivatives.jacobian, self._at, self._affine
        )
        self._given_constraints = len(scope.formulas.relations)
        self._has_nested_aggregates = derivatives.nested
        self._memo = derivatives.memo
        self._start = self._first_guess()
        x, _ = Bounds(lb, ub).generic_point(0)
        if (undefined := np.isnan(self.costs(x, self._aggregates(x)))).any():
            number, _ = located(scope.player_starts, int(np.argmax(undefined)))
            require_no_lost_symbol(scope.parties[number])

    def _first_guess(self) -> Vector | None:
        """A cost may be undefined beyond a state's bounds, which the solver knows only as rows."""
        start = self._derivatives.start(self._parameters).copy()
        if states := self._states:
            rows, own = states.bound_rows(len(self._rows.lb)), states.remainder
            lb, ub = self._rows.lb[rows], self._rows.ub[rows]
            margin = np.minimum(INSIDE, 0.5 * (ub - lb))
            inside = np.where((lb < 0) & (ub > 0), np.nan, np.clip(0.0, lb + margin, ub - margin))
            start[own] = np.where(np.isnan(start[own]), inside, start[own])
        return None if np.isnan(start).all() else np.nan_to_num(start)

    def gradient(self, x: Vector, y: Vector) -> Any:
        gradient = self._gradient(x, y)
        # The derivative of a logarithm goes on where the cost does not.
        if not self._affine and (undefined := np.isnan(self.costs(x, y))).any():
            gradient[np.repeat(undefined, self.sizes)] = np.nan
        return gradient

    def jacobian(self, x: Vector, y: Vector) -> Any:
        return self._jacobian(x, y)

    def costs(self, x: Vector, y: Vector) -> Any:
        return self._derivatives.costs(self._at(x, y))

    def _aggregates(self, x: Vector) -> Vector:
        if self._derivatives.B.constant:
            return np.asarray(self._aggregate @ x + self._offset)
        return self._derivatives.totals(x, self._parameters)[self._derivatives.shown]

    def _aggregate_jacobian(self, x: Vector, y: Vector | None = None) -> Sparse:
        return self._B(x, y)

    def _per_player(self, weights: Any) -> Any:
        scope = self._derivatives.scope
        parties = scope.formulas.parties
        if index := next(iter(pandas_axes(weights)), None):
            if len(parties) == 1 and index[0] not in parties:  # it lists that family's members
                weights = dict.fromkeys(parties, weights)
            elif set(index) == set(parties) or any(party.labels for party in parties.values()):
                weights = dict(weights)
        if not isinstance(weights, Mapping):
            return weights
        ordered = np.ones(len(scope.sizes))
        for name, given in weights.items():
            if (party := parties.get(name)) is None:
                raise unknown_name(str(name), list(parties), "player")
            label = f"the weights of {name}"
            given = matched(given, [(party.count, party.labels)], label)
            ordered[scope.players(party)] = as_vector(given, party.count, label)
        return ordered

    def _steered(self, steering: Steering) -> Game:
        if not self._states:
            return self
        own = self._derivatives
        return ModelGame(Derivatives(own.scope, own.masks, steering=steering), self._parameters)

    def _on_ranks(self, across: Across) -> Game:
        derivatives, formulas = self._derivatives, self._derivatives.scope.formulas
        shapes = [(item.symbol.numel(), item.family is None) for item in formulas.aggregates]
        if not across.agree(shapes):
            raise ValueError("the ranks disagree on their aggregates and sums over families")
        has_same_y = across.agree((derivatives.shown.tobytes(), derivatives.slope_keys.tobytes()))
        is_whole = derivatives.has_all_sums and (derivatives.slope_keys >= 0).all()
        if not (across.everywhere(is_whole) and has_same_y):
            derivatives = Derivatives(derivatives.scope, derivatives.masks, across=across)
        game = ModelGame(derivatives, self._parameters)
        assert isinstance(game._rows, _ModelRows)
        game._rows.agree(across, *probes(Bounds(self.lb, self.ub), game._n_aggregates)[0])
        return game

    def _aggregates_on(self, across: Across) -> tuple[Callable[..., Vector], Callable[..., Sparse]]:
        if not across.is_split:
            return super()._aggregates_on(across)
        derivatives, parameters, shown = (
            self._derivatives,
            self._parameters,
            self._derivatives.shown,
        )
        self._totals_on_ranks = totals = TotalsOnRanks(
            derivatives.totals,
            derivatives.B,
            derivatives.is_sum,
            derivatives.aggregate_name,
            Bounds(self.lb, self.ub),
            parameters,
            across,
        )
        if across.everywhere(derivatives.B.constant):
            offset = totals(np.zeros(len(self.lb)), parameters)[shown]
            return (lambda x: across.total(self._aggregate @ x) + offset), self._aggregate_jacobian
        return (
            lambda x: totals(x, parameters)[shown],
            lambda x, y=None: derivatives.B((x, totals(x, parameters), parameters, NOTHING), shown),
        )

    def _common_totals(self, x: Vector, across: Across) -> Vector:
        declared = self._derivatives.scope.aggregate_starts[-1]
        return self._totals_on_ranks(x, self._parameters)[:declared]

    def _variable_name(self, index: int) -> str:
        derivatives, names = self._derivatives, self._derivatives.names
        place = int(derivatives.places.searchsorted(index))
        if derivatives.places[place] == index:
            return names.variable(place)
        player, entry = (int(of_parts[index - place]) for of_parts in derivatives.parts[:2])
        state = names.variable(derivatives.scope.first_state + entry)
        return f"the effect of {names.player(player)} on {state}"

    def _named_results(self, result: Any) -> dict[str, dict[str, Any]]:
        return Readings(self._derivatives.scope).by_name(result)

    def _advice(self) -> str:
        return kink_advice(self._derivatives.scope)


def _total_slopes(
    derivatives: Derivatives, parameters: Vector, x: Vector, shown: Vector | None
) -> Sparse:
    is_whole = shown is not None and len(shown) == len(derivatives.is_sum)
    y = np.empty(len(derivatives.shown)) if is_whole else derivatives.totals(x, parameters)
    if shown is not None:
        y[derivatives.shown] = shown
    B = derivatives.B((x, y, parameters, NOTHING), derivatives.shown)
    return _pruned(B, derivatives.B.constant)


def _states(derivatives: Derivatives, fixed: int) -> States | None:
    first, size = derivatives.scope.first_state, derivatives.scope.n_states
    if not size:
        return None
    parts = np.append(derivatives.part_places, derivatives.places[first : first + size])
    return States(parts.astype(int), np.append(derivatives.parts.entry, np.arange(size)), fixed)
