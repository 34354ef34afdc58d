"""The callback interface that every game implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.constraints import Constraint, ConstraintRows
from sparsegnep.games.inputs import (
    as_bounds,
    as_integers,
    as_matrix,
    as_vector,
    returned_derivative,
)
from sparsegnep.games.labels import places_of
from sparsegnep.games.placement import Footprint
from sparsegnep.kernels.products import product
from sparsegnep.linalg.memo import Memo
from sparsegnep.problem.states import States
from sparsegnep.problem.tallies import Tallies
from sparsegnep.ranks.across import Across
from sparsegnep.ranks.launch import started_by_mpi
from sparsegnep.ranks.team import as_communicator

Progress = Callable[[str], None]  # told what a long set-up is doing


def silently(stage: str) -> None:
    """The Progress that shows nothing."""


class Steering(Enum):
    """Who has a part of its own in a Model's states, and so its own multipliers."""

    READERS = "players whose own formulas read a state, in the entries that they can move"
    ALL = "all but price takers, in the entries that they can move"
    RELEASED = "as in stored iterates of earlier releases: in all that their family's are tied to"


class Terms(Protocol):
    """A game's two callbacks."""

    def gradient(self, x: Vector, y: Vector) -> Any: ...

    def jacobian(self, x: Vector, y: Vector) -> Any: ...


class Share(NamedTuple):
    """A digest of the whole game, and the place of this rank's first variable in it."""

    digest: str
    first: int


class Game(ABC):
    """A game given by callbacks: subclass it, and define `gradient` and `jacobian`.

    The vector x stacks the players' variables.

    Args:
        sizes: Each player's number of variables.
        lb: The lower bounds of x: None, a number, or one per variable.
        ub: Its upper bounds.
        constraints: LinearConstraints and NonlinearConstraints, shared or a player's own.
        aggregate: A matrix. The callbacks then also get y = aggregate @ x; otherwise y is empty.
        convex: Promises that each player's problem is convex, which saves the check.
        price_takers: Marks the players whose `gradient` ignores their own effect on prices.
        player_names: For messages.
        affine: Promises that `jacobian` is constant, which saves safeguards.
        variable_names: For messages.
    """

    # What only a Model has. Its last blocks of x are the states' remainder, then the prices.
    _states: States | None = None
    _prices = 0
    _start: Vector | None = None
    _takers_minimise = False
    _has_nested_aggregates = False
    _given_constraints: int | None = None  # the number that the user wrote, if more follow
    _memo: Memo | None = None
    _tallies: Tallies | None = None  # B, where it is given in that form
    # Defaults here also serve games that were pickled before there were such attributes.
    _terms_of: Callable[[Vector | slice], Terms] | None = None
    _variable_names: Sequence[str] | None = None
    _affine = False
    _comm: Any = None  # of a game that has split itself, and whose names are those of the whole

    def __init__(
        self,
        sizes: Any,
        *,
        lb: Any = None,
        ub: Any = None,
        constraints: Sequence[Constraint] | Constraint = (),
        aggregate: Any = None,
        convex: bool = False,
        price_takers: Any = False,
        player_names: Sequence[str] | None = None,
        affine: bool = False,
        variable_names: Sequence[str] | None = None,
    ) -> None:
        self.sizes = as_integers(sizes, "sizes")
        is_count_allowed = self.sizes.size or started_by_mpi() or self._comm
        if self.sizes.ndim != 1 or not is_count_allowed or (self.sizes < 1).any():
            raise ValueError("sizes must list each player's number of variables, at least 1 each")
        n, players = int(self.sizes.sum()), len(self.sizes)
        self.lb, self.ub = as_bounds(lb, ub, n)
        if isinstance(aggregate, Tallies):
            self._tallies = aggregate
        elif aggregate is None:
            self._aggregate = sparse.csr_array((0, n))
        else:
            self._aggregate = as_matrix(aggregate, "aggregate", (None, n))
        self.constraints = (
            (constraints,) if isinstance(constraints, Constraint) else tuple(constraints)
        )
        self._rows = ConstraintRows(self.constraints, n, self._n_aggregates, players)
        self._convex, self._affine = bool(convex), bool(affine)
        self._price_takers = as_vector(price_takers, players, "price_takers") != 0
        for label, names, size in (
            ("player_names", player_names, players),
            ("variable_names", variable_names, n),
        ):
            if names is not None and len(names) != size:
                raise ValueError(f"{label} must have {size} entries, not {len(names)}")
        self._variable_names = variable_names
        self._player_names: Sequence[str] | None = (
            None if player_names is None else tuple(map(str, player_names))
        )
        self._parameters = np.empty(0)

    @abstractmethod
    def gradient(self, x: Vector, y: Vector) -> Any:
        """The players' marginal costs.

        Args:
            x: All variables.
            y: The aggregates.

        Returns:
            A vector. Entry i is the derivative of its owner's cost by x[i], the effect through y
            included.
        """

    @abstractmethod
    def jacobian(self, x: Vector, y: Vector) -> Any:
        """The derivative of `gradient`.

        Args:
            x: All variables.
            y: The aggregates.

        Returns:
            A matrix, sparse or dense. In a game with aggregates, the pair (by x, by y).
        """

    def costs(self, x: Vector, y: Vector) -> Any:
        """Returns each player's cost at `x` and `y`. The solver does not need it."""
        return np.full(len(self.sizes), np.nan)

    @cached_property
    def _aggregate(self) -> Sparse:
        assert self._tallies is not None
        return self._tallies.matrix().tocsr()

    @property
    def _n_aggregates(self) -> int:
        return self._tallies.size if self._tallies else int(self._aggregate.shape[0])

    def _aggregates(self, x: Vector) -> Vector:
        return np.asarray(self._tallies @ x) if self._tallies else product(self._aggregate, x)

    def _aggregate_jacobian(self, x: Vector, y: Vector | None = None) -> Sparse:
        """B. Where it reads other aggregates, it takes them from y if that is given."""
        return self._aggregate

    def _per_player(self, weights: Any) -> Any:
        """Rosen's weights in the order of the players. By name, those not named weigh 1."""
        if not isinstance(weights, Mapping):
            return weights
        names = [player_name(self, player) for player in range(len(shown_sizes(self)))]
        ordered = np.ones(len(names))
        places = places_of(weights, names, "weights has the unknown player")
        ordered[places] = as_vector(list(weights.values()), len(places), "weights")
        return ordered

    def _steered(self, steering: Steering) -> "Game":
        """The same game, with other parts in its states."""
        return self

    def _on_ranks(self, across: Across) -> "Game":
        """The same game, in a form that is the same on all ranks."""
        return self

    def _aggregates_on(self, across: Across) -> tuple[Callable[..., Vector], Callable[..., Sparse]]:
        """`_aggregates` and `_aggregate_jacobian` for all ranks together."""
        return (lambda x: across.total(self._aggregates(x))), self._aggregate_jacobian

    def _aggregates_exchanging(
        self, is_common: Vector
    ) -> tuple[Callable[..., Vector], Callable[..., Sparse]] | None:
        """The same if ranks add up only the marked ones; None where B is constant."""
        return None

    def _footprint(self) -> Footprint:
        """Callbacks may read anything, unless they promise a constant derivative."""
        (k, n), rows = self._aggregate.shape, self._rows
        origin = np.zeros(n), np.zeros(k)
        reads, in_rows = np.ones(k, dtype=bool), np.ones(len(rows.lb), dtype=bool)
        if rows.linear:
            in_rows = np.diff(rows.jacobian(*origin)[0].indptr) > 0
        if rows.linear and self._affine:
            U = returned_derivative(self.jacobian(*origin), n, n, k, "jacobian")[1]
            reads = np.bincount(U.indices, minlength=k) > 0
        adds_to, empty = np.diff(self._aggregate.indptr) > 0, sparse.csr_array
        return Footprint(
            adds_to,
            reads,
            empty((k, k)),
            in_rows,
            empty((len(in_rows), k)),
            np.arange(k),
            reads[:0],
        )

    def _forget_values(self) -> None:  # noqa: B027 (most games keep none)
        """Free what has been computed and can be computed again."""

    def _common_totals(self, x: Vector, across: Across) -> Vector:
        """What the game needs to read a rank's result without asking the others."""
        return np.empty(0)

    def _share(self) -> Share | None:
        """For a game that can be split in any way."""
        return None

    def _named_results(self, result: Any) -> dict[str, dict[str, Any]]:
        return {}

    def _advice(self) -> str:
        """What to add to the message of a solve that got stuck."""
        return ""

    def _diagnosis(self) -> str:
        """What to say first if the game is infeasible."""
        return ""

    def _variable_name(self, index: int) -> str:
        if self._variable_names is not None and (name := self._variable_names[index]):
            return str(name)
        player = int(np.searchsorted(np.cumsum(self.sizes), index, side="right"))
        return f"x[{index}] of {player_name(self, player)}"


def player_name(game: Game, player: int) -> str:
    """A player's name for messages."""
    return f"player {player}" if game._player_names is None else game._player_names[player]


def declare_separable(game: Game, terms_of: Callable[[Vector | slice], Terms]) -> None:
    """Give callbacks for any few variables alone, which see the others only through y."""
    game._terms_of = terms_of


class LazyNames(Sequence[str]):
    """Names filled into `template` on demand, since only a few are ever shown."""

    def __init__(self, template: str, *fields: Any) -> None:
        self.template, self.fields = template, fields

    def __len__(self) -> int:
        return len(self.fields[0])

    def __getitem__(self, index: Any) -> Any:
        return self.template.format(*(field[index] for field in self.fields))


def as_game(game: Any, progress: Progress = silently) -> Game:
    """Return the game itself, or the one that a Model describes."""
    if not isinstance(game, Game) and hasattr(game, "_as_game"):
        game = game._as_game(progress)
    if not isinstance(game, Game):
        raise ValueError(f"game must be a Game or a Model, not {type(game).__name__}")
    if not hasattr(game, "_rows"):
        raise ValueError(f"{type(game).__name__}.__init__ must call super().__init__(sizes, ...)")
    return game


def has_players(game: Any) -> bool:
    """A rank may have none, and then may pass None. What is no game is refused later."""
    if hasattr(game, "_draft"):
        return any(party.count for party in game._draft.formulas.parties.values())
    return bool(len(game.sizes)) if hasattr(game, "_rows") else game is not None


def parameter_values(game: Any) -> Vector:
    """Those of a Model, which need not have players."""
    return game._draft.formulas.parameter_values() if hasattr(game, "_draft") else np.empty(0)


def declared_size(game: Game) -> int:
    """The number of its variables and constraints' rows."""
    return len(game.lb) + len(game._rows.lb)


def outline(model: Any) -> tuple[Vector, int, list[int]]:
    """Of a Model that is not set up: the sizes of its players, of x and of its constraints."""
    scope = model._draft.scope
    return scope.sizes, scope.n, [relation.size for relation in scope.formulas.relations]


def steered(game: Game, steering: Steering) -> Game:
    """The same game with other parts in its states. Without states, the game itself."""
    return game._steered(steering)


def communicator(game: Any, given: Any = None) -> Any:
    """The given one, or else that over which the game has split itself; None for a single rank."""
    return as_communicator(getattr(game, "_comm", None) if given is None else given)


def declare_share(model: Any, comm: Any) -> None:
    """Say that a Model holds one rank's players, so that it is always solved with the others."""
    model._comm = comm


def shown_sizes(game: Game) -> Vector:
    """Each player's number of variables, as a Result gives them."""
    sizes = game.sizes.copy()
    if game._states:
        sizes -= np.bincount(variable_players(game)[game._states.parts], minlength=len(sizes))
    return sizes[: len(sizes) - game._prices - bool(game._states)]


def named_results(game: Game, result: Any) -> dict[str, dict[str, Any]]:
    """A Model's "values" and "multipliers"; nothing for other games.

    Each maps names to an array and the labels of its axes.
    """
    return game._named_results(result)


def variable_players(game: Game) -> Vector:
    """The owner of each variable."""
    return np.repeat(np.arange(len(game.sizes), dtype=np.int32), game.sizes)


def result_x(game: Game, result: Any) -> Vector:
    """The x of a result, which must belong to a game of this shape."""
    if not np.array_equal(getattr(result, "sizes", ()), shown_sizes(game)):
        raise foreign_result(result)
    return np.asarray(result.x)


def foreign_result(result: Any) -> ValueError:
    """The error for what is no result of the game at hand."""
    why = "its players differ" if hasattr(result, "sizes") else f"is a {type(result).__name__}"
    return ValueError(f"result must be a Result of this game, but {why}")
