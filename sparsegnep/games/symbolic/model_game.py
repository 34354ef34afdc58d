"""A Model as a Game, at one value of its parameters."""

import hashlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.values import JUMPS, NO_INDICES, NOTHING
from sparsegnep.games.addition import probes, require_same, require_same_count
from sparsegnep.games.game import Game, Steering
from sparsegnep.games.inputs import as_vector
from sparsegnep.games.labels import matched, pandas_axes
from sparsegnep.games.placement import Footprint
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.formulation import Formulation, differentiated
from sparsegnep.games.symbolic.mistakes import kink_advice, require_no_lost_symbol
from sparsegnep.games.symbolic.names import located
from sparsegnep.games.symbolic.program_game import ProgramGame, ProgramRows
from sparsegnep.games.symbolic.readings import Readings, unknown_name
from sparsegnep.games.symbolic.totals import TotalsOnRanks
from sparsegnep.problem.bounds import Bounds
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.states import States
from sparsegnep.ranks.across import Across

INSIDE = 1.0  # in the user's units: how far within its bounds a state starts by default


class _ModelRows(ProgramRows):
    """A model's constraints, of which a rank may take some from the others."""

    def __init__(self, derivatives: Derivatives[Formulation], parameters: Vector) -> None:
        self._model = model = derivatives.written
        limits = model.row_lb(parameters), model.row_ub(parameters)
        super().__init__(
            derivatives, limits, model.row_starts, partial(_row_name, model), parameters
        )
        self._adopted, self._constants = NO_INDICES, NOTHING

    def values(self, x: Vector, y: Vector) -> Vector:
        values = super().values(x, y)
        values[self._adopted] = self._constants
        return values

    def agree(self, across: Across, bounds: Bounds) -> None:
        """Where a rank has no term, CasADi has decided the relation. It takes another rank's."""
        shared = np.flatnonzero(self.owner == SHARED)
        self.is_curved = self._derivatives.row_jacobian[0].curved_rows()
        self.is_unsigned = self._model.is_unsigned
        require_same_count(across, len(shared), "shared rows")
        entries = sum(np.diff(part.pattern.indptr) for part in self._derivatives.row_jacobian)
        is_decided = ((entries == 0) & (self.lb == 0) & (self.ub == 0))[shared]
        if not across.any(is_decided):
            return
        x, y = probes(bounds, len(self._derivatives.shown), 1)[0]
        rest = self.values(x, y) - self.jacobian(x, y)[0] @ x
        givers = np.cumsum([~marks for marks in across.gathered(is_decided)], axis=0)
        gives = ~is_decided & (givers[across.rank] == 1)
        given = across.total(np.where(gives, [self.lb[shared], self.ub[shared], rest[shared]], 0.0))
        takes = is_decided & (givers[-1] > 0)
        if takes.any():
            self._adopted, self.lb, self.ub = shared[takes], self.lb.copy(), self.ub.copy()
            self.lb[self._adopted], self.ub[self._adopted], self._constants = given[:, takes]


class ModelGame(ProgramGame):
    """With a party for the states, and one for each price."""

    _derivatives: Derivatives[Formulation]

    def __init__(self, derivatives: Derivatives[Formulation], parameters: Vector) -> None:
        model, scope = derivatives.written, derivatives.written.scope
        lb, ub = model.lb(parameters), model.ub(parameters)
        rows, states = _ModelRows(derivatives, parameters), _states(model, int((lb == ub).sum()))
        start = _first_guess(model.start(parameters), states, rows)
        names = model.names.player, partial(_variable_name, model)
        super().__init__(derivatives, rows, (lb, ub), start, *names, parameters)
        self._states, self._given_constraints = states, len(scope.formulas.relations)
        x, _ = Bounds(lb, ub).generic_point(0)
        if (undefined := np.isnan(self.costs(x, self._aggregates(x)))).any():
            number, _ = located(scope.player_starts, int(np.argmax(undefined)))
            require_no_lost_symbol(scope.parties[number])

    def _per_player(self, weights: Any) -> Any:
        scope = self._derivatives.written.scope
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
        own = self._derivatives.written
        return ModelGame(differentiated(own.scope, own.masks, steering=steering), self._parameters)

    def _on_ranks(self, across: Across) -> Game:
        derivatives, formulas = self._derivatives, self._derivatives.written.scope.formulas
        shapes = [(item.symbol.numel(), item.family is None) for item in formulas.aggregates]
        if not across.agree(shapes):
            raise ValueError("the ranks disagree on their aggregates and sums over families")
        require_same_count(across, self._prices, "prices")
        for bound in (self.lb, self.ub):
            of_prices = bound[len(bound) - self._prices :]
            require_same(across, of_prices, np.zeros(1), lambda _: "the bounds of their prices")
        has_same_y = across.agree(hashlib.sha256(derivatives.shown.tobytes()).digest())
        is_whole = derivatives.written.has_all_sums and not len(derivatives.slope_of)
        if self._prices or not (across.everywhere(is_whole) and has_same_y):
            derivatives = differentiated(
                derivatives.written.scope, derivatives.written.masks, across=across
            )
        game = ModelGame(derivatives, self._parameters)
        assert isinstance(game._rows, _ModelRows)
        game._rows.agree(across, Bounds(self.lb, self.ub))
        return game

    def _aggregates_on(self, across: Across) -> tuple[Callable[..., Vector], Callable[..., Sparse]]:
        if not across.is_split:
            return super()._aggregates_on(across)
        derivatives, parameters, written = self._derivatives, self._parameters, self._written
        beyond = np.arange(len(written.is_sum)) - written.scope.aggregate_starts[-1]
        self._totals_on_ranks = totals = TotalsOnRanks(
            derivatives.totals,
            derivatives.B,
            written.is_sum,
            (beyond >= self._prices) & (beyond < 2 * self._prices),
            partial(_aggregate_name, derivatives),
            Bounds(self.lb, self.ub),
            parameters,
            across,
        )
        self._has_constant_B = across.everywhere(derivatives.B.constant)
        if not self._has_constant_B:
            return _curved_aggregates(derivatives, parameters, totals)
        offset, B = totals(np.zeros(len(self.lb)), parameters)[derivatives.shown], self._aggregate
        return (lambda x: across.total(B @ x) + offset), self._aggregate_jacobian

    @property
    def _written(self) -> Formulation:
        return self._derivatives.written

    def _aggregates_exchanging(
        self, is_common: Vector
    ) -> tuple[Callable[..., Vector], Callable[..., Sparse]] | None:
        if self._has_constant_B:
            return None
        totals = self._totals_on_ranks.exchanging(is_common)
        return _curved_aggregates(self._derivatives, self._parameters, totals)

    def _footprint(self) -> Footprint:
        derivatives, written = self._derivatives, self._written
        by_x, by_y = (part.pattern for part in derivatives.row_jacobian)
        k, shown = len(written.is_sum), derivatives.shown
        adds_to = np.diff(derivatives.B.by_x.pattern.indptr) > 0
        adds_to |= self._totals_on_ranks.is_sum & (written.totals.factor != 0)
        reads, in_rows = derivatives.read_by_players(), np.diff(by_x.indptr) > 0
        if derivatives.rows.has(JUMPS) or derivatives.totals.formulas.has(JUMPS):
            reads[:] = in_rows[:] = True  # what a step reads leaves no trace in the slopes
        by_y = sparse.csr_array((by_y.data, shown[by_y.indices], by_y.indptr), (len(in_rows), k))
        nesting = derivatives.nesting()
        return Footprint(adds_to, reads, nesting, in_rows, by_y, shown, written.has_price)

    def _common_totals(self, x: Vector, across: Across) -> Vector:
        declared = self._derivatives.written.scope.aggregate_starts[-1]
        return self._totals_on_ranks(x, self._parameters)[:declared]

    def _named_results(self, result: Any) -> dict[str, dict[str, Any]]:
        return Readings(self._derivatives.written.scope).by_name(result)

    def _advice(self) -> str:
        return kink_advice(self._derivatives.written.scope)


def _curved_aggregates(
    derivatives: Derivatives[Formulation], parameters: Vector, totals: TotalsOnRanks
) -> tuple[Callable[..., Vector], Callable[..., Sparse]]:
    """The aggregates that the solver sees on ranks, and their B."""
    shown = derivatives.shown
    return (
        lambda x: totals(x, parameters)[shown],
        lambda x, y=None: derivatives.B((x, totals(x, parameters), parameters, NOTHING), shown),
    )


def _states(model: Formulation, fixed: int) -> States | None:
    first, size = model.scope.first_state, model.scope.n_states
    if not size:
        return None
    parts = np.append(model.part_places, model.places[first : first + size])
    return States(parts.astype(int), np.append(model.parts.entry, np.arange(size)), fixed)


def _first_guess(start: Vector, states: States | None, rows: ProgramRows) -> Vector:
    """A cost may be undefined beyond a state's bounds, which the solver knows only as rows."""
    if not states:
        return start
    start, own, of_bounds = start.copy(), states.remainder, states.bound_rows(len(rows.lb))
    lb, ub = rows.lb[of_bounds], rows.ub[of_bounds]
    margin = np.minimum(INSIDE, 0.5 * (ub - lb))
    inside = np.where((lb < 0) & (ub > 0), np.nan, np.clip(0.0, lb + margin, ub - margin))
    start[own] = np.where(np.isnan(start[own]), inside, start[own])
    return start


def _row_name(model: Formulation, row: int) -> str:
    names = model.names
    size, (player, entry, equation) = model.scope.n_states, model.parts
    if (beyond := row - int(names.row_starts[-1])) < 0:
        return names.row(row)
    if (part := beyond - size) < 0:
        return names.of_state("bounds", beyond)
    if part < len(player):
        return names.of_state("equation", int(equation[entry[part]]), int(player[part]))
    return names.of_state("equation", int(equation[part - len(player)]))


def _variable_name(model: Formulation, index: int) -> str:
    names = model.names
    place = int(model.places.searchsorted(index))
    if model.places[place] == index:
        return names.variable(place)
    player, entry = (int(of_parts[index - place]) for of_parts in model.parts[:2])
    state = names.variable(model.scope.first_state + entry)
    return f"the effect of {names.player(player)} on {state}"


def _aggregate_name(derivatives: Derivatives[Formulation], entry: int) -> str:
    """Of an entry of y, in a model without states."""
    written = derivatives.written
    starts, prices = written.scope.aggregate_starts, len(written.has_price)
    if 0 <= (beyond := entry - starts[-1]) < 2 * prices:
        price = written.names.variable(written.scope.first_state + beyond % prices)
        return price if beyond < prices else f"the excess of {price}"
    if beyond >= 0:
        return _aggregate_name(derivatives, int(derivatives.slope_of[beyond - 2 * prices]))
    return written.scope.formulas.aggregates[located(starts, entry)[0]].name
