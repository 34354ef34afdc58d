"""Small games built around a known solution, and disguises that must not change it."""

from dataclasses import dataclass, replace

import numpy as np

import sparsegnep as sg


@dataclass(frozen=True)
class Planted:
    """A quadratic game, its only variational equilibrium x, and a feasible point `moved` off it.

    `unit` is the size of each variable. An `owner` of -1 marks a shared row.
    """

    player: np.ndarray
    Q: np.ndarray
    c: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    owner: np.ndarray
    x: np.ndarray
    moved: np.ndarray
    unit: np.ndarray

    def game(self):
        shared, own = self.owner < 0, self.owner >= 0
        constraints = [
            sg.LinearConstraint(self.A[rows], self.lower[rows], self.upper[rows], owner=owner)
            for rows, owner in ((shared, None), (own, self.owner[own]))
            if rows.any()
        ]
        return sg.QuadraticGame(
            np.bincount(self.player),
            self.Q,
            self.c,
            lb=self.lb,
            ub=self.ub,
            constraints=constraints,
        )


def planted(seed, linear=False, *, diagonal=False, shared=True, own=True):
    """Rows may be redundant. Unless the costs are `linear`, some are active without a price."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 7, rng.integers(1, 6))
    n, player = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    root, skew = rng.normal(size=(2, n, n)) * (rng.random((2, n, n)) < 0.5)
    Q = root @ root.T + 0.5 * np.eye(n) + (skew - skew.T) * (player[:, None] != player)
    Q = np.diag(Q.diagonal()) if diagonal else Q
    x, way = rng.normal(size=n), rng.choice([-1, 1], n) * rng.uniform(0.1, 0.3, n)

    def complementary(count):
        kind = rng.choice(3, count, p=[0.5, 0.5, 0] if linear else [0.5, 0.3, 0.2])
        amount = rng.uniform(0.5, 3, count)
        return amount * (kind == 0), amount * (kind == 1)

    # Every constraint faces away from `way`, so that x + way is feasible.
    slack, force = complementary(n)
    side = -np.sign(way) * (linear | (rng.random(n) < 0.7))
    far = np.where(rng.random(n) < 0.3, 2.0, np.inf)
    lb, ub = x - np.where(side < 0, slack, far), x + np.where(side > 0, slack, far)
    force, blocks = side * force, []
    for owner in range(-1 if shared else 0, len(sizes) if own else 0):
        mine = (player == owner) | (owner < 0)
        A = rng.normal(size=(rng.integers(0, 3), n)) * (rng.random(n) < 0.8) * mine
        A = np.vstack([A, A.sum(axis=0)]) if len(A) and rng.random() < 0.3 else A
        equal = rng.random(len(A)) < 0.3
        A -= np.outer(equal * (A @ way) / (way @ (way * mine)), way * mine)
        A *= np.where(A @ way > 0, -1, 1)[:, None]
        room, price = complementary(len(A))
        blocks.append((A, room * ~equal, equal, np.full(len(A), owner)))
        force += A.T @ np.where(equal, rng.normal(size=len(A)), price)
    if linear:  # an equality for each free variable makes x a vertex
        for index in np.flatnonzero(slack):
            row = np.eye(n)[index] + 0.2 * rng.normal(size=n) * (slack == 0)
            row *= -np.sign(row @ way)
            blocks.append((row[None], [0.0], [False], [-1]))
            force += rng.uniform(0.5, 3) * row
    A, room, equal, owner = map(np.concatenate, zip(*blocks, strict=True))
    Q, upper = Q * (not linear), A @ x + room
    lower = np.where(equal, upper, -np.inf)
    return Planted(
        player, Q, -Q @ x - force, lb, ub, A, lower, upper, owner, x, x + way, np.ones(n)
    )


def separable(seed, **rows):
    """Players meet only in the rows."""
    return planted(seed, diagonal=True, **rows)


def with_unused_option(case, rng):
    """One player may also buy its way out of every row that it holds, at up to 1e12."""
    buyer, price = rng.choice(case.player), 10.0 ** rng.integers(6, 13)
    at = np.searchsorted(case.player, buyer)
    column = -1.0 * np.isin(case.owner, [-1, buyer])
    extras = {"player": buyer, "c": price, "lb": 0, "ub": np.inf, "x": 0, "moved": 0, "unit": 1}
    return replace(
        case,
        Q=np.insert(np.insert(case.Q, at, 0, axis=0), at, 0, axis=1),
        A=np.insert(case.A, at, column, axis=1),
        **{name: np.insert(getattr(case, name), at, value) for name, value in extras.items()},
    )


def with_loose_bounds(case, rng):
    far = 10.0 ** rng.integers(4, 21)
    return replace(
        case,
        lb=np.maximum(case.lb, -far),
        ub=np.minimum(case.ub, far),
        lower=np.maximum(case.lower, -far),
    )


def with_shifted_origin(case, rng):
    shift = 10.0 ** rng.integers(2, 7) * rng.uniform(-1, 1, len(case.x))
    return replace(
        case,
        c=case.c - case.Q @ shift,
        **{name: getattr(case, name) + shift for name in ("lb", "ub", "x", "moved")},
        **{name: getattr(case, name) + case.A @ shift for name in ("lower", "upper")},
    )


def _in_units(case, unit, weight, money):
    return replace(
        case,
        Q=money * case.Q / unit / unit[:, None],
        c=money * case.c / unit,
        A=weight[:, None] * case.A / unit,
        **{name: getattr(case, name) * unit for name in ("lb", "ub", "x", "moved", "unit")},
        **{name: getattr(case, name) * weight for name in ("lower", "upper")},
    )


def in_other_units(case, rng):
    """One unit each for all variables, all rows and money."""
    unit, weight, money = 10.0 ** rng.choice([-10, -5, 5, 10], 3)
    return _in_units(case, np.full(len(case.x), unit), np.full(len(case.A), weight), money)


def in_mixed_units(case, rng):
    """A unit of its own for each variable and each row."""
    unit, weight = (10.0 ** rng.uniform(-10, 10, size) for size in (len(case.x), len(case.A)))
    return _in_units(case, unit, weight, 10.0 ** rng.uniform(-10, 10))


def with_duplicated_rows(case, rng):
    rows = np.repeat(np.arange(len(case.A)), rng.integers(2, 4, len(case.A)))
    names = ("A", "lower", "upper", "owner")
    return replace(case, **{name: getattr(case, name)[rows] for name in names})


def with_players_reordered(case, rng):
    place = rng.permutation(case.player.max() + 1)
    order = np.argsort(place[case.player], kind="stable")
    return replace(
        case,
        player=place[case.player][order],
        Q=case.Q[np.ix_(order, order)],
        A=case.A[:, order],
        owner=np.append(place, -1)[case.owner],
        **{name: getattr(case, name)[order] for name in ("c", "lb", "ub", "x", "moved", "unit")},
    )


def as_it_is(case, rng):
    return case


DISGUISES = [
    *(as_it_is, with_unused_option, with_loose_bounds, with_shifted_origin),
    *(in_other_units, in_mixed_units, with_duplicated_rows, with_players_reordered),
]
