"""A Model as a game of players alone, written into one program."""

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.autodiff.pooling import pool_inputs
from sparsegnep.autodiff.values import MOVES, NO_INDICES, SLOT, Side, Terms, Values
from sparsegnep.games.game import Progress, Steering, silently
from sparsegnep.games.symbolic.derivatives import Derivatives
from sparsegnep.games.symbolic.expansion import Expansion, Piece
from sparsegnep.games.symbolic.limits import row_limits, variable_limits
from sparsegnep.games.symbolic.mistakes import require_complete
from sparsegnep.games.symbolic.names import Names
from sparsegnep.games.symbolic.scope import Scope, starts_of
from sparsegnep.games.symbolic.state_parts import Parts, state_parts
from sparsegnep.games.symbolic.written_game import WrittenGame
from sparsegnep.problem.ownership import SHARED
from sparsegnep.problem.patterns import entry_rows
from sparsegnep.ranks.across import ALONE, Across


class Formulation(WrittenGame):
    """The costs, rows, aggregates and limits, and whose each variable and row is.

    After the real players come the states' remainder as one, and each entry of a price, whose part
    of F is its excess. The `masks` are the places and values of parameters that count as constants.
    Given several ranks, the solver sees all sums, so that they agree on y. Each price is then
    set by one rank, and it and its excess are aggregates, which follow those of the user.
    """

    def __init__(
        self, scope: Scope, masks: tuple[Vector, Vector], steering: Steering, across: Across
    ) -> None:
        require_complete(scope)
        self.scope, self.names, self.masks = scope, Names(scope), masks
        self._expansion = Expansion(scope)
        self.program = self._expansion.program
        self._expansion.fix_parameters(*masks)
        self._number_players()
        prices = slice(scope.first_state + scope.n_states, scope.n)
        self.has_price = np.ones(prices.stop - prices.start, dtype=bool)
        if across.is_split and self.has_price.size:
            of_x = self._expansion.read_as_aggregates(prices, int(scope.aggregate_starts[-1]))
            self._read_formulas(across)
            self._share_prices(of_x, across)
        else:
            self._read_formulas(across)
        self.parts = Parts(NO_INDICES, NO_INDICES, NO_INDICES)
        self.places = np.arange(scope.n, dtype=SLOT)  # in x, of the entries of the user's
        if scope.n_states:
            self._add_states(steering)
        self.n_parameters, self.n_states = int(scope.parameter_starts[-1]), scope.n_states
        self.steering, n = self.parts.player, int(self.sizes.sum())
        self.lb, self.ub, self.start = variable_limits(self._expansion, self.places, n)
        self.row_lb, self.row_ub = row_limits(self._expansion, self._is_equality, len(self.owner))
        self.limits = self.row_lb, self.row_ub, self.lb, self.ub
        self.has_pools = not across.is_split and self._pool_sums()
        del self._expansion

    def _share_prices(self, prices: Values, across: Across) -> None:
        """The first rank whose players read a price sets it."""
        first, count = len(self.totals), len(prices)
        own = [self.costs, self.rows[self.owner != SHARED], self.totals[self.is_sum]]
        read = self.program.places_read(Values.joined(own), Side.Y) - first
        reads = np.bincount(read[read >= 0], minlength=count) > 0
        self.has_price = np.argmax(across.gathered(reads), axis=0) == across.rank
        prices[~self.has_price] = Values.constant(np.zeros(count - self.has_price.sum()))
        self.add_aggregates(prices, are_sums=True)
        self.excess = self.add_aggregates(self.excess, are_sums=False)
        self.excess[~self.has_price] = prices[~self.has_price]
        self.is_shown[:] = True

    def _pool_sums(self) -> bool:
        """Let one entry of y stand for sums that are only read together, as `cars + 2 * lorries`.

        Apart, each would be an unknown of the Newton system. Returns whether there were any.
        """
        sums = np.flatnonzero(self._expansion.is_read & self.is_sum[: len(self._expansion.y)])
        kept = Values.joined([self.costs, self.excess, self.rows, self.totals])
        pool, weight = pool_inputs(self.program, self._expansion.y.slot[sums], kept)
        if not (is_dropped := sums[pool] != sums).any():
            return False
        terms = Terms.of(self.totals[sums], Values.constant(weight))
        self.totals[sums] = self.program.sums(len(sums), pool, terms)
        self.is_shown[sums[is_dropped]] = self.has_all_sums = False
        return True

    def _number_players(self) -> None:
        scope = self.scope
        # Each entry of a price counts apart, or a large market would hide a small one's excess.
        n_prices = scope.n - scope.first_state - scope.n_states
        unowned = [scope.n_states] * bool(scope.n_states) + [1] * n_prices
        self.sizes = np.append(scope.sizes, unowned).astype(int)
        takers = np.repeat([p.price_taker for p in scope.parties], np.diff(scope.player_starts))
        self.is_taker = np.append(takers, np.ones(len(unowned))).astype(bool)
        singles = np.repeat(
            [p.members is None for p in scope.parties], np.diff(scope.player_starts)
        )
        self.is_single = np.append(singles, np.zeros(len(unowned))).astype(bool)
        owners = [
            np.repeat(scope.players(item.holder) if item.holder else SHARED, item.rows.numel())
            for item in scope.formulas.relations
        ]
        self.owner = np.concatenate([NO_INDICES, *owners]).astype(SLOT)
        self.row_starts = self.names.row_starts

    def _read_formulas(self, across: Across) -> None:
        scope, expansion, formulas = self.scope, self._expansion, self.scope.formulas
        pieces = [Piece(f"the objective of {p.name}", p, p.cost) for p in scope.parties]
        pieces += [Piece(f"the excess of {p.name}", None, p.equation) for p in formulas.prices]
        values, real = expansion.values(pieces), len(scope.sizes)
        self.excess = values[real:]
        self.costs = Values.joined([values[:real], Values.constant(0 * self.sizes[real:])])
        relations = expansion.relations(
            [
                Piece(item.name, item.holder, item.rows, item.lb is None)
                for item in formulas.relations
            ]
        )
        self.rows, self._is_equality = expansion.differences(relations), relations.is_equality
        self.is_unsigned = relations.equates_to_a_constant & (self.owner == SHARED)

        # The solver does not see the sums that only aggregates read.
        is_sum = np.array([item.family is not None for item in formulas.aggregates], dtype=bool)
        of_states = np.zeros(scope.n_states, dtype=bool)
        self.is_sum = np.append(of_states, is_sum.repeat(np.diff(scope.aggregate_starts)))
        self.is_shown = ~self.is_sum | expansion.is_read | across.is_split
        pieces = [
            Piece(f"the equation of {state.name}", None, state.equation, state.is_compared)
            for state in formulas.states
        ]
        equations = expansion.relations(pieces)
        lengths = [piece.expression.numel() for piece in pieces]
        is_compared = np.repeat([piece.is_relation for piece in pieces], lengths) > 0
        if not equations.is_equality[is_compared].all():
            raise ValueError("the equation of a state must be written with == in all its entries")
        self._defects = expansion.differences(equations)
        self.totals = expansion.totals(~is_sum | across.is_split)
        read = np.diff(np.flatnonzero(expansion.is_read).searchsorted(scope.aggregate_starts))
        self.has_all_sums = bool(read[is_sum].all())

    def _add_states(self, steering: Steering) -> None:
        """Each player's parts end its variables. The rows are the bounds, then the equations."""
        scope, program, size = self.scope, self.program, self.scope.n_states
        defects = self.add_aggregates(self._defects, are_sums=False)
        outputs = Values.joined([self.costs, self.rows])
        holder = np.append(np.arange(len(self.sizes)), self.owner)
        self.parts = state_parts(program, scope, self.totals, outputs, holder, steering)
        player, entry, equation = self.parts
        counts = np.bincount(player, minlength=len(self.sizes))
        self.places += starts_of(counts)[:-1].repeat(self.sizes).astype(SLOT)
        self.part_places = (self.sizes.cumsum()[player] + np.arange(len(player))).astype(SLOT)
        self.sizes += counts
        self._expansion.place_x(self.places)
        added = [program.inputs(Side.X, self.part_places), self._expansion.states_in_x]
        entries = np.append(entry, np.arange(size))
        self.totals[:size] = program.sums(size, entries, Terms.of(Values.joined(added)))
        self.rows = Values.joined([self.rows, self._expansion.states, defects[equation[entries]]])
        shared = np.full(size, SHARED)
        self.owner = np.concatenate([self.owner, shared, player, shared]).astype(SLOT)
        lengths = [state.symbol.numel() for state in scope.formulas.states] + [len(entries)]
        self.row_starts = np.append(self.row_starts, self.row_starts[-1] + np.cumsum(lengths))

    def require_takers_to_move_their_rows(self, by_x: Sparse) -> None:
        """Raise ValueError if, by this pattern, a price taker has a constraint on others alone."""
        scope = self.scope
        if not self.is_taker[: len(scope.sizes)].any():
            return
        row = entry_rows(by_x)
        moved = row[self.owner[row] == self.players_of_variables()[by_x.indices]]
        is_moved = np.diff(moved.searchsorted(self.names.row_starts)) > 0
        for relation, start, moves in zip(
            scope.formulas.relations, self.row_starts, is_moved, strict=False
        ):
            rows = self.rows[start : start + relation.size]
            if moves or not relation.holder or not self.program.has(rows, MOVES).any():
                continue
            if self.is_taker[self.owner[start]]:
                raise ValueError(
                    f"{relation.name} has no variable of {relation.holder.name}, who as a price "
                    "taker cannot move it; share it with model.subject_to"
                )


def differentiated(
    scope: Scope,
    masks: tuple[Vector, Vector],
    progress: Progress = silently,
    steering: Steering = Steering.READERS,
    across: Across = ALONE,
) -> Derivatives[Formulation]:
    """A Model's formulation with its derivatives."""
    progress("reading the formulas")
    derivatives = Derivatives(Formulation(scope, masks, steering, across), progress, across)
    derivatives.written.require_takers_to_move_their_rows(derivatives.row_jacobian[0].pattern)
    return derivatives
