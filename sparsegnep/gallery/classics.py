"""Small games from the literature. FK is Facchinei and Kanzow (2009), "Penalty methods for
the solution of generalized Nash equilibrium problems (with complete test problems)"."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from sparsegnep.games.constraints import LinearConstraint
from sparsegnep.games.inputs import as_choice
from sparsegnep.games.quadratic import QuadraticGame

if TYPE_CHECKING:
    from sparsegnep.games.model import Model


def example_7_1() -> QuadraticGame:
    """Returns the game of Dreves's Example 7.1. Its variational equilibrium is (6, 2, 5) / 13."""
    Q = [[1, -0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    return QuadraticGame([1, 1, 1], Q, -1, lb=0, constraints=[LinearConstraint([1, 1, 1], ub=1)])


def _scalar_players(model: "Model", count: int, **bounds: Any) -> tuple[Any, Any]:
    players = [model.player() for _ in range(count)]
    return players, [player.variable(**bounds) for player in players]


def _harker(model: "Model") -> None:
    """Harker (1991). Equilibrium (5, 9)."""
    (first, second), (u, v) = _scalar_players(model, 2, lb=0, ub=10)
    first.minimize(u * (u + 8 * v / 3 - 34))
    second.minimize(v * (v + 1.25 * u - 24.25))
    model.subject_to(u + v <= 15)


def _rosen(model: "Model") -> None:
    """Rosen (1965). Equilibrium (1, 0)."""
    (first, second), (u, v) = _scalar_players(model, 2, lb=0)
    first.minimize(u * (u / 2 - v))
    second.minimize(v * (v + u))
    model.subject_to(u + v >= 1)


def _nabetani(model: "Model") -> None:
    """Nabetani, Tseng and Fukushima (2011), Example 1. Equilibrium (4, 7) / 11."""
    (first, second), (u, v) = _scalar_players(model, 2, lb=0)
    first.minimize(u * (u - v - 1))
    second.minimize(v * (v - u / 2 - 2))
    model.subject_to(u + v <= 1)


def _shared_budget(model: "Model") -> None:
    """FK, A.11. Equilibrium (3, 1) / 4."""
    players, amounts = _scalar_players(model, 2)
    for player, amount, wish in zip(players, amounts, (1, 0.5), strict=True):
        player.minimize((amount - wish) ** 2)
    model.subject_to(sum(amounts) <= 1)


def _duopoly(model: "Model") -> None:
    """FK, A.12. Equilibrium (16, 16) / 3."""
    firms, outputs = _scalar_players(model, 2, lb=-10, ub=10)
    for firm, output in zip(firms, outputs, strict=True):
        firm.maximize(output * (16 - sum(outputs)))


def _river_basin(model: "Model") -> None:
    """Krawczyk and Uryasev (2000); FK, A.13. Equilibrium (21.145, 16.028, 2.726)."""
    firms, outputs = _scalar_players(model, 3, lb=0)
    price = 3 - 0.01 * sum(outputs)
    for firm, output, unit, rise in zip(
        firms, outputs, (0.1, 0.12, 0.15), (0.01, 0.05, 0.01), strict=True
    ):
        firm.maximize(output * (price - unit - rise * output))
    for station, loads in enumerate([(3.25, 1.25, 4.125), (2.2915, 1.5625, 2.8125)], 1):
        pollution = sum(load * output for load, output in zip(loads, outputs, strict=True))
        model.subject_to(pollution <= 100, name=f"station {station}")


def _internet_switching(model: "Model") -> None:
    """FK, A.14: ten users of one buffer. Each sends 0.09."""
    users, rates = _scalar_players(model, 10, lb=0.01)
    total = model.aggregate(sum(rates))
    for user, rate in zip(users, rates, strict=True):
        user.maximize(rate / total * (1 - total))
    model.subject_to(total <= 1)


def _oligopoly(model: "Model") -> None:
    """FK, A.16a: five firms under a cap of 75. Equilibrium (10.40, 13.04, 15.41, 17.38, 18.77)."""
    firms, outputs = _scalar_players(model, 5, lb=0)
    total = model.aggregate(sum(outputs))
    for rank, (firm, output) in enumerate(zip(firms, outputs, strict=True)):
        power = 1 + 1 / (1.2 - 0.1 * rank)
        cost = (10 - 2 * rank) * output + 5 / power * (output / 5) ** power
        firm.maximize(output * (5000 / total) ** (1 / 1.1) - cost)
    model.subject_to(total <= 75)


def _degenerate(model: "Model") -> None:
    """FK, A.17. Equilibrium (0, 11, 8), where a bound is active without a multiplier."""
    first, second = model.player(), model.player()
    u, v, w = first.variable(lb=0), first.variable(lb=0), second.variable(lb=0)
    first.minimize(u * (u + v + w - 25) + v * (v + w - 38))
    second.minimize(w * (u + v + w - 25))
    model.subject_to([u + 2 * v - w <= 14, 3 * u + 2 * v + w <= 30])


def _partly_shared(model: "Model") -> None:
    """FK, A.8. The equilibria are (a, 1 - a, 3a / 2) for a from 1/2 to 2/3."""
    players, (u, v) = _scalar_players(model, 2, lb=0)
    follower = model.player()
    w = follower.variable(lb=0, ub=2)
    players[0].maximize(u)
    players[1].minimize((v - 0.5) ** 2)
    follower.minimize((w - 1.5 * u) ** 2)
    for player in players:
        player.subject_to([u + v <= 1, w <= u + v])


def _four_equilibria(model: "Model") -> None:
    """Dutang, R package GNE. The equilibria are (2, -2), (-2, 3), (0, 1) and (1, 0)."""
    (first, second), (u, v) = _scalar_players(model, 2)
    first.minimize(((u - 2) * (v - 4) ** 2) ** 2)
    second.minimize(((v - 3) * u**2) ** 2)
    first.subject_to(u + v <= 1)
    second.subject_to(2 * u + v <= 2)


_BUILDERS: dict[str, Callable[["Model"], None]] = {
    builder.__name__[1:]: builder
    for builder in (
        *(_degenerate, _duopoly, _four_equilibria, _harker, _internet_switching, _nabetani),
        *(_oligopoly, _partly_shared, _river_basin, _rosen, _shared_budget),
    )
}
CLASSIC_GAMES = tuple(_BUILDERS)


def classic_game(name: str) -> "Model":
    """Returns the small game from the literature of this `name`, one of CLASSIC_GAMES."""
    from sparsegnep.games.model import Model  # CasADi is slow to import

    model = Model()
    _BUILDERS[as_choice(name, "name", CLASSIC_GAMES)](model)
    return model
