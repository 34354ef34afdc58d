"""Games that each rank builds for some of the players. With all of them, it is the whole game."""

import casadi as ca
import numpy as np
from scipy import sparse

import sparsegnep as sg
from sparsegnep.gallery import energy
from sparsegnep.games.constraints import row_owners


def share(count, comm, idle=None):
    """This rank's players. The `idle` rank gets none."""
    busy = [rank for rank in range(comm.size) if rank != idle]
    if comm.rank == idle:
        return np.arange(0)
    return np.array_split(np.arange(count), len(busy))[busy.index(comm.rank)]


def variables_of(game, players):
    return np.flatnonzero(np.isin(np.repeat(np.arange(len(game.sizes)), game.sizes), players))


def part_of(game, players):
    """Of a QuadraticGame whose players meet only in aggregates and shared rows."""
    own, constraints = variables_of(game, players), []
    for rows in game.constraints:
        owner, A = row_owners(rows), rows.A[:, own]
        if (owner < 0).all():
            constraints.append(sg.LinearConstraint(A, rows.lb, rows.ub, name=rows.name))
        else:
            kept = np.flatnonzero(np.isin(owner, players))
            limits, owner = (rows.lb[kept], rows.ub[kept]), np.searchsorted(players, owner[kept])
            constraints.append(sg.LinearConstraint(A[kept], *limits, owner=owner))
    return sg.QuadraticGame(
        game.sizes[players],
        game.Q[own][:, own],
        game.c[own],
        lb=game.lb[own],
        ub=game.ub[own],
        constraints=constraints,
        aggregate=(game.U[own], game.B[:, own]),
    )


def _nearby(rng, rows, player, reach):
    """Marks for each row the variables of a few neighbours, or without a `reach` of all."""
    if reach is None:
        return np.ones((rows, len(player)))
    return np.abs(player - rng.integers(player[-1] + 1, size=(rows, 1))) <= rng.integers(
        reach + 1, size=(rows, 1)
    )


def planted(seed, reach=None):
    """A badly scaled game of all kinds of bounds and rows, its solution, and its units.

    With a `reach` it is larger, and its shared rows and aggregates tie only neighbours.
    """
    rng = np.random.default_rng(seed)
    scale = 1 if reach is None else 1 + 3 * (seed % 3)
    sizes = rng.integers(1, 6, scale * rng.integers(4, 9))
    n, player = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    root, B = (
        rng.normal(size=(n, n)) * (player[:, None] == player),
        rng.normal(size=(scale * (seed % 4), n)),
    )
    B *= _nearby(rng, len(B), player, reach)
    Q, x = root @ root.T * (seed % 3 > 0) + 0.1 * np.eye(n), rng.normal(size=n)
    mixing = np.triu(rng.normal(size=(len(B), len(B))))
    mixing *= 1 if reach is None else np.eye(len(B), k=1) * (seed % 2)
    U = B.T @ (np.eye(len(B)) + mixing - mixing.T)

    def complementary(count):
        is_active, amount = rng.random(count) < 0.4, rng.uniform(0.1, 3, count)
        return amount * ~is_active, amount * is_active

    (slack, force), side = complementary(n), rng.choice([-1, 0, 1], n)
    lb, ub = np.where(side < 0, x - slack, -np.inf), np.where(side > 0, x + slack, np.inf)
    force, unit, constraints = side * force, 10.0 ** rng.uniform(-2, 2, n), []
    for owner in [None, *range(len(sizes))]:
        count = scale * rng.integers(1, 4) if owner is None else rng.integers(0, 2)
        A = rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.7)
        A *= _nearby(rng, count, player, reach) if owner is None else player == owner
        (slack, multiplier), equal = complementary(count), rng.random(count) < 0.25
        force, limit = force + A.T @ multiplier, A @ x + slack * ~equal
        if count:
            lower = np.where(equal, limit, -np.inf)
            constraints.append(sg.LinearConstraint(A / unit, lower, limit, owner=owner))
    game = sg.QuadraticGame(
        sizes,
        Q / unit / unit[:, None],
        -(Q @ x + U @ (B @ x) + force) / unit,
        lb=lb * unit,
        ub=ub * unit,
        constraints=constraints,
        aggregate=(U / unit[:, None], B / unit),
    )
    return game, x * unit, unit


def linear(seed, reach=None):
    """A linear program dealt to players. Every third has two rows that contradict each other."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 6, 6)
    n, count = sizes.sum(), rng.integers(2, 7)
    A, is_free = rng.normal(size=(count, n)) * (rng.random((count, n)) < 0.6), rng.random(n) < 0.15
    A *= _nearby(rng, count, np.arange(6).repeat(sizes), reach)
    x, equal = rng.uniform(0, 2, n), rng.random(count) < 0.5
    cost = rng.uniform(0.1, 2, n) * ~is_free - A.T @ rng.uniform(0.1, 1, count)
    constraints = [sg.LinearConstraint(A, np.where(equal, A @ x, -np.inf), A @ x)]
    if seed % 3 == 2:
        both = A[0] + 2 * A[1]
        constraints.append(sg.LinearConstraint(both[None], lb=both @ x + 1))
    Q, lb = sparse.csr_array((n, n)), np.where(is_free, -np.inf, 0)
    return sg.QuadraticGame(sizes, Q, cost, lb=lb, constraints=constraints)


def charging(vehicles, own, *, price_takers=False, cap=energy.MEAN_LOAD_CAP):
    fleet, model = energy.draw_fleet(vehicles, 24, 0), sg.Model()
    cars = model.players(len(own), "vehicle", price_taker=price_takers)
    rate = cars.variable(24, lb=0, ub=fleet.top_rate[own], name="rate")
    load = model.aggregate(cars.sum(rate) / vehicles + fleet.base_load, name="load")
    cars.minimize(ca.dot(0.15 * ca.sqrt(load / 12), rate))
    cars.subject_to(ca.sum1(rate) >= cars.data(fleet.need[own]), name="need")
    model.subject_to(load <= cap + fleet.base_load, name="cap")
    return model


def firms(own, *, bent=False):
    """Single players, with nested aggregates and every kind of row that ranks can share."""
    model = sg.Model()
    players = [model.player(f"firm {index}") for index in own]
    sales = [
        player.variable(lb=0, ub=9, start=1 + i % 2) for i, player in zip(own, players, strict=True)
    ]
    total = model.aggregate(sum(sales), name="total")
    fumes = model.aggregate(sum(q**2 for q in sales), name="fumes")
    price = model.aggregate(40 / ca.sqrt(1 + total), name="price")
    for index, player, q in zip(own, players, sales, strict=True):
        bump = 4 * ca.cos(3 * q) * bent
        player.maximize(q * price - (1 + index) * q - 0.3 * q**2 - 0.01 * q * fumes - bump)
        if index == 0:
            player.subject_to(q <= 0.2 * total, name="share")
    model.subject_to(
        sum((1 + i % 2) * q for i, q in zip(own, sales, strict=True)) <= 21, name="water"
    )
    model.subject_to(fumes <= 60, name="air")
    return model


def ring_road(count, own):
    """Each driver uses two neighbouring links of a ring, whose loads have limits."""
    model, links = sg.Model(), (own[:, None] + np.arange(2)) % count
    drivers = model.players(len(own), "driver")
    flow = drivers.variable(2, lb=0, name="flow")
    load = model.aggregate(drivers.sum(flow, at=links, size=count), name="load")
    worth = drivers.data(3.0 + own % 5)
    drivers.minimize(ca.dot(drivers.take(load, links) - worth + flow, flow))
    model.subject_to(load <= 1 + np.arange(count) % 3 / 2, name="limit")
    return model


def nested_ring(count, own, *, curved):
    """Sums that read aggregates, aggregates of those, and own rows that read them."""
    model, links = sg.Model(), (own[:, None] + np.arange(2)) % count
    drivers = model.players(len(own), "driver")
    flow = drivers.variable(2, lb=0, ub=5, name="flow")
    load = model.aggregate(drivers.sum(flow, at=links, size=count), name="load")
    delay = model.aggregate(ca.exp(load / 4) if curved else 1 + load / 4, name="delay")
    felt = drivers.take(delay, links)
    fumes = drivers.sum(flow * felt if curved else flow + felt, at=links[:, ::-1], size=count)
    fumes = model.aggregate(fumes, name="fumes")
    paid = felt + 0.05 * drivers.take(fumes, links) + flow - drivers.data(6.0 + own % 5)
    drivers.minimize(ca.dot(paid, flow))
    drivers.subject_to(flow[0] <= 0.7 * drivers.take(load, links)[0], name="share")
    model.subject_to(fumes <= 5 + np.arange(count) % 3, name="air")
    return model


def market_ring(count, own, *, curved=False):
    """Each farm sells in two neighbouring markets, and each miller buys in one.

    Some prices have a floor that binds, one is fixed, and a shared row reads one.
    """
    model, markets = sg.Model(), (own[:, None] + np.arange(2)) % count
    floor = np.where(np.arange(count) % 4 == 1, 6.0, 0.1)
    price = model.price(
        count, lb=floor, ub=np.where(np.arange(count) == 5, 6, 50), start=7, name="price"
    )
    farms = model.players(len(own), "farm")
    sales = farms.variable(2, lb=0, name="sales")
    farms.maximize(ca.dot(farms.take(price, markets) - farms.data(1 + own % 3 / 2) - sales, sales))
    sold, bought = farms.sum(sales, at=markets, size=count), ca.SX.zeros(count)
    for market in own[own % 3 == 0].tolist():
        miller = model.player(f"miller {market}")
        bought[market] = amount = miller.variable(lb=0)
        miller.maximize((9 - price[market] - amount) * amount)
    model.clear(price, sold - bought - (12 / price if curved else 8 - price))
    model.subject_to(sold + 0.1 * price <= 3.5, name="road")
    return model


def farm_markets(count, own, *, elasticity=0.0):
    """Each farm sells in three markets, of which there are a fifth as many. Some have no demand."""
    rng, model, size = np.random.default_rng(0), sg.Model(), count // 5
    markets, costs = rng.integers(0, size, (count, 3)), rng.uniform(1, 3, (count, 3))
    demand = np.bincount(markets.ravel(), minlength=size) * rng.uniform(0.3, 1, size)
    demand[::7] = -0.1  # so that their price is 0
    price, farms = model.price(size, lb=0), model.players(len(own), "farm")
    sales = farms.variable(3, lb=0)
    farms.maximize(
        ca.dot(farms.take(price, markets[own]) - farms.data(costs[own]) - sales / 2, sales)
    )
    farms.subject_to(ca.sum1(sales) <= 2.5 / (1 + 2 * elasticity))  # which binds for many
    supply = farms.sum(sales, at=markets[own], size=size)
    model.clear(price, supply - (demand / (1 + elasticity * price) if elasticity else demand))
    return model


class Ball(sg.Game):
    """Callbacks, with a curved shared row whose terms add up."""

    def __init__(self, own):
        def jacobian(x, y):
            return 2 * x[None]

        def hessian(x, y, v):
            return 2 * v[0] * sparse.eye_array(len(x))

        self.aim = own + 1.0
        ball = sg.NonlinearConstraint(1, lambda x, y: [x @ x], jacobian, hessian, ub=4)
        super().__init__(np.ones(len(own)), constraints=ball)

    def gradient(self, x, y):
        return x - self.aim

    def jacobian(self, x, y):
        return sparse.eye_array(len(x))
