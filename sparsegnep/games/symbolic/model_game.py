"""A Model as a Game, at one value of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.addition import probes, require_same_count
from sparsegnep.games.constraints import ConstraintRows
from sparsegnep.games.formulas import Party
from sparsegnep.games.game import Game, silently
from sparsegnep.games.inputs import leave_room
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.mistakes import kink_advice, require_no_lost_symbol
from sparsegnep.games.symbolic.readings import Readings
from sparsegnep.games.symbolic.scope import NOTHING, At, Side
from sparsegnep.games.symbolic.stack import NO_INDICES, Jacobian
from sparsegnep.games.symbolic.totals import TotalsOnRanks
from sparsegnep.kernels.products import product
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.functions import Pair, computed_once
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import keep_entries
from sparsegnep.problem.states import States
from sparsegnep.ranks.across import Across

INSIDE = 1.0  # in the user's units: how far within its bounds a state starts by default


def _member_name(party: Party, member: int) -> str:
    return party.name if party.members is None else f"{party.name} {member}"


def _located(starts: Vector, index: int) -> tuple[int, int]:
    """The run that holds an index, and the place within it."""
    number = int(np.searchsorted(starts, index, side="right")) - 1
    return number, index - int(starts[number])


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
        self._parties, self._starts = derivatives.game.parties, np.cumsum([0, *derivatives.counts])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, player: Any) -> Any:
        number, member = _located(self._starts, player)
        party = self._parties[number]
        return _member_name(party, member) if party.excess is None else str(party.own()[member])


class _Arguments:
    """From the solver's x and y to the numbers of all symbols."""

    def __init__(self, derivatives: Derivatives, parameters: Vector) -> None:
        self._shown, self._size = derivatives.shown, len(derivatives.scope.positions[Side.Y])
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
        self.offsets = derivatives.scope.row_starts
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
        relations, shared = self._derivatives.game.relations, np.flatnonzero(self.owner == SHARED)
        self.is_curved = self._derivatives.curved_rows()
        self.is_unsigned = np.repeat(
            [item.is_unsigned for item in relations], np.diff(self.offsets)
        ).astype(bool)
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
        number, within = _located(self.offsets, row)
        relation = self._derivatives.game.relations[number]
        member, within = divmod(within, relation.rows.numel())
        name, shape = relation.name, relation.shape
        if (entries := self._derivatives.game.equations.get(number)) is not None:
            states = self._derivatives.formulas.states
            starts = np.cumsum([0, *(state.symbol.numel() for state in states)])
            number, within = _located(starts, int(entries[within]))
            name, shape = f"the equation of {states[number].name}", states[number].symbol.shape
        label = name if max(shape) == 1 else f"{name} row {within}"
        if min(shape) > 1:
            label = f"{name} {list(divmod(within, shape[1]))}"
        holder = relation.holder
        return f"{label} for {_member_name(holder, member)}" if holder and holder.members else label


class ModelGame(Game):
    """With a party for the states, and one for each price."""

    def __init__(self, derivatives: Derivatives, parameters: Vector) -> None:
        self._derivatives, self._at = derivatives, _Arguments(derivatives, parameters)
        formulas, parties = derivatives.formulas, derivatives.game.parties
        lb, ub = derivatives.lb(parameters), derivatives.ub(parameters)
        _require_room(lb, ub, self._variable_name)
        takers = np.repeat([party.price_taker for party in parties], derivatives.counts)
        super().__init__(derivatives.sizes, lb=lb, ub=ub, price_takers=takers)
        self._parameters, self._affine = parameters, derivatives.affine
        self._player_names, self._takers_minimise = _PlayerNames(derivatives), True
        self._prices = sum(price.symbol.numel() for price in formulas.prices)
        self._states = _states(derivatives, int((lb == ub).sum()))
        self._B = computed_once(self._total_slopes, derivatives.B.constant)
        self._aggregate = self._B(np.zeros(len(lb)), None)
        self._offset = derivatives.totals(np.zeros(len(lb)), parameters)[derivatives.shown]
        self._rows = _ModelRows(derivatives, parameters)
        self._gradient, self._jacobian = _evaluators(
            derivatives.gradient, derivatives.jacobian, self._at, self._affine
        )
        self._given_constraints = len(formulas.relations)
        self._has_nested_aggregates = derivatives.nested
        self._start = self._first_guess()
        x, _ = Bounds(lb, ub).generic_point(0)
        if (undefined := np.isnan(self.costs(x, self._aggregates(x)))).any():
            number, _ = _located(np.cumsum([0, *derivatives.counts]), int(np.argmax(undefined)))
            require_no_lost_symbol(parties[number])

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

    def _total_slopes(self, x: Vector, shown: Vector | None) -> Sparse:
        derivatives, parameters = self._derivatives, self._parameters
        is_whole = shown is not None and len(shown) == len(derivatives.scope.positions[Side.Y])
        y = np.empty(len(derivatives.shown)) if is_whole else derivatives.totals(x, parameters)
        if shown is not None:
            y[derivatives.shown] = shown
        B = derivatives.B((x, y, parameters, NOTHING), derivatives.shown)
        return _pruned(B, derivatives.B.constant)

    def _aggregate_jacobian(self, x: Vector, y: Vector | None = None) -> Sparse:
        return self._B(x, y)

    def _on_ranks(self, across: Across) -> Game:
        derivatives, formulas = self._derivatives, self._derivatives.formulas
        shapes = [(item.symbol.numel(), item.family is None) for item in formulas.aggregates]
        if not across.agree(shapes):
            raise ValueError("the ranks disagree on their aggregates and sums over families")
        has_all = across.everywhere(len(derivatives.game.aggregates) == len(formulas.aggregates))
        if not (across.agree(derivatives.shown.tobytes()) and has_all):
            derivatives = Derivatives(formulas, silently, all_sums=True)
        if not across.agree([places.tobytes() for places in derivatives.nested_slopes]):
            raise ValueError(
                "a sum over a family cannot be split over ranks if their members read different "
                "aggregates in it"
            )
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
            derivatives.scope, derivatives.B, Bounds(self.lb, self.ub), parameters, across
        )
        if across.everywhere(derivatives.B.constant):
            offset = totals(np.zeros(len(self.lb)), parameters)[shown]
            return (lambda x: across.total(self._aggregate @ x) + offset), self._aggregate_jacobian
        return (
            lambda x: totals(x, parameters)[shown],
            lambda x, y=None: derivatives.B((x, totals(x, parameters), parameters, NOTHING), shown),
        )

    def _common_totals(self, x: Vector, across: Across) -> Vector:
        y, entries = self._totals_on_ranks(x, self._parameters), self._derivatives.scope.entries
        return np.concatenate(
            [y[:0], *(y[entries[a]] for a in self._derivatives.formulas.aggregates)]
        )

    def _variable_name(self, index: int) -> str:
        scope = self._derivatives.scope
        number, within = _located(scope.starts, index)
        member, within = divmod(within, scope.own[number].numel())
        party, name = scope.parties[number], str(scope.own[number][within].name())
        return _member_name(party, member) + name.removeprefix(party.name)

    def _named_results(self, result: Any) -> dict[str, dict[str, Any]]:
        readings = Readings(self._derivatives.formulas)
        return {"values": readings.values(result), "multipliers": readings.multipliers(result)}

    def _advice(self) -> str:
        return kink_advice(self._derivatives.game, self._derivatives.scope.symbols[Side.PARAMETERS])


def _states(derivatives: Derivatives, fixed: int) -> States | None:
    scope, steered = derivatives.scope, derivatives.game.steered
    parts, entries = [], []
    for number, party in enumerate(scope.parties):
        if party in steered:  # its part ends its variables
            length = len(steered[party])
            parts.append(scope.member_positions(number, scope.own[number].numel() - length, length))
            entries.append(np.tile(steered[party], party.count))
    return States(np.concatenate(parts), np.concatenate(entries), fixed) if parts else None
