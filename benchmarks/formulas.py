"""Models: their set-up, and their solves beside the same games from hand-written callbacks."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
from scipy import sparse

import sparsegnep as sg
from sparsegnep import gallery
from sparsegnep.gallery import energy

from .measures import seconds, sizes, solved

SLOTS, MARKETS_EACH, FIRMS_PER_MARKET = 24, 3, 100
ELASTICITY, COST_POWER = 1.1, 1.8


def draw_markets(firms, seed=0):
    """Each firm sells in three markets that are near each other, within its capacity."""
    rng, markets = np.random.default_rng(seed), max(firms // FIRMS_PER_MARKET, 20)
    steps = np.cumsum(rng.integers(1, 6, (firms, MARKETS_EACH)), axis=1)
    return SimpleNamespace(
        where=(rng.integers(0, markets, (firms, 1)) + steps) % markets,
        demand=rng.uniform(0.5, 2, markets) * firms / markets,
        unit_cost=rng.uniform(2, 8, firms),
        capacity=rng.uniform(3, 12, firms),
    )


def cournot_family(count):
    data, model = draw_markets(count), sg.Model()
    firms = model.players(count, "firm")
    sales = firms.variable(MARKETS_EACH, lb=0)
    sold = firms.sum(sales, at=data.where, size=len(data.demand))
    price = firms.take(20 * (data.demand / (1 + sold)) ** (1 / ELASTICITY), data.where)
    cost = firms.data(data.unit_cost) * ca.sum1(sales) + ca.sum1(sales**COST_POWER)
    firms.maximize(ca.dot(price, sales) - cost)
    firms.subject_to(ca.sum1(sales) <= firms.data(data.capacity))
    return model


def _sums_by_player(players, each):
    return sparse.kron(sparse.eye_array(players), np.ones((1, each)), format="csr")


def _one_per_row(values, columns, width):
    steps = np.arange(len(values) + 1, dtype=np.int32)
    return sparse.csr_array((values, columns, steps), shape=(len(values), width))


class CournotCallbacks(sg.Game):
    def __init__(self, count):
        self.data = data = draw_markets(count)
        self.market = data.where.ravel().astype(np.int32)
        self.unit_cost = np.repeat(data.unit_cost, MARKETS_EACH)
        capacity = sg.LinearConstraint(
            _sums_by_player(count, MARKETS_EACH), ub=data.capacity, owner=np.arange(count)
        )
        sold = _one_per_row(np.ones(len(self.market)), self.market, len(data.demand)).T
        players = np.full(count, MARKETS_EACH)
        super().__init__(players, lb=0, constraints=[capacity], aggregate=sold, convex=True)

    def _price_and_slopes(self, y):
        price = 20 * (self.data.demand / (1 + y)) ** (1 / ELASTICITY)
        slope = -price / (ELASTICITY * (1 + y))
        bend = -slope * (1 + 1 / ELASTICITY) / (1 + y)
        return price[self.market], slope[self.market], bend[self.market]

    def gradient(self, x, y):
        price, slope, _ = self._price_and_slopes(y)
        return self.unit_cost + COST_POWER * x ** (COST_POWER - 1) - price - slope * x

    def jacobian(self, x, y):
        _, slope, bend = self._price_and_slopes(y)
        own = COST_POWER * (COST_POWER - 1) * x ** (COST_POWER - 2) - slope
        by_x = _one_per_row(own, np.arange(len(x), dtype=np.int32), len(x))
        return by_x, _one_per_row(-slope - bend * x, self.market, len(y))


class ChargingCallbacks(sg.Game):
    def __init__(self, vehicles, price_takers=False):
        self.fleet = fleet = energy.draw_fleet(vehicles, SLOTS, 0)
        self.slot = np.tile(np.arange(SLOTS, dtype=np.int32), vehicles)
        self.share = 0.0 if price_takers else 1 / vehicles
        mean = _one_per_row(np.full(len(self.slot), 1 / vehicles), self.slot, SLOTS).T
        need = _sums_by_player(vehicles, SLOTS)
        constraints = [
            sg.LinearConstraint(need, lb=fleet.need, owner=np.arange(vehicles)),
            sg.LinearConstraint(mean, ub=energy.MEAN_LOAD_CAP),
        ]
        super().__init__(
            np.full(vehicles, SLOTS),
            lb=0,
            ub=fleet.top_rate.ravel(),
            constraints=constraints,
            aggregate=mean,
            convex=True,
            price_takers=price_takers,
        )

    def _price_and_slopes(self, y):
        load = self.fleet.base_load + y
        price = energy.REFERENCE_PRICE * np.sqrt(load / energy.REFERENCE_LOAD)
        return price, price / (2 * load), -price / (4 * load**2)

    def gradient(self, x, y):
        price, slope, _ = self._price_and_slopes(y)
        return (price + self.share * slope * x.reshape(-1, SLOTS)).ravel()

    def jacobian(self, x, y):
        _, slope, bend = self._price_and_slopes(y)
        own, every = self.share * slope[self.slot], np.arange(len(x), dtype=np.int32)
        by_y = (slope + self.share * bend * x.reshape(-1, SLOTS)).ravel()
        return _one_per_row(own, every, len(x)), _one_per_row(by_y, self.slot, SLOTS)


FAMILIES = {  # the full number of players, the Model, and its twin
    "charging": (50_000, gallery.charging_game, ChargingCallbacks),
    "price takers": (
        50_000,
        lambda count: gallery.charging_game(count, price_takers=True),
        lambda count: ChargingCallbacks(count, price_takers=True),
    ),
    "cournot": (330_000, cournot_family, CournotCallbacks),
}


def set_up(model):
    model._as_game()  # differentiates
    return model


class LargeFamilies:
    params, param_names = [list(FAMILIES), sizes(0.1, 1)], ["game", "share of the full size"]
    timeout, number, repeat, rounds, warmup_time = 1800, 1, 1, 1, 0

    def setup(self, name, share):
        full, self.build, self.twin = FAMILIES[name]
        self.count = round(share * full)
        self.model = set_up(self.build(self.count))

    def time_set_up(self, *parameters):
        set_up(self.build(self.count))

    def time_solve(self, *parameters):
        solved(self.model)

    def peakmem_solve(self, *parameters):
        solved(self.model)

    def track_time_over_callbacks(self, *parameters):
        twin = self.twin(self.count)
        return seconds(lambda: solved(self.model)) / seconds(lambda: solved(twin))


class Applications:
    GAMES = {
        "poisson 128": lambda: gallery.poisson_game(128),
        "poisson 256": lambda: gallery.poisson_game(256),
        "power": lambda: gallery.power_control(100, 256),
        "rate": lambda: gallery.power_control(100, 256, goal="rate"),
        "gas": lambda: gallery.gas_market(200, 20, 4, clearing="price"),
    }
    params, param_names = [sizes(*GAMES)], ["game"]
    timeout, number, repeat, rounds, warmup_time = 1800, 1, 1, 1, 0

    def time_set_up_and_solve(self, name):
        solved(self.GAMES[name]())


def cournot_one_by_one(count):
    model = sg.Model()
    firms = [model.player() for _ in range(count)]
    outputs = [firm.variable(lb=0) for firm in firms]
    total = model.aggregate(ca.sum1(ca.vertcat(*outputs)))
    price = 100 * (count / total) ** (1 / ELASTICITY)
    for index, (firm, output) in enumerate(zip(firms, outputs, strict=True)):
        firm.maximize(output * price - (2 + index % 7) * output - output**COST_POWER)
    model.subject_to(total <= 4 * count)
    return model


class SinglePlayers:
    params, param_names, timeout = [sizes(1000, 10_000)], ["players"], 600
    number, repeat, rounds, warmup_time = 1, 3, 1, 0

    def setup(self, players):
        self.model = set_up(cournot_one_by_one(players))

    def time_set_up(self, players):
        set_up(cournot_one_by_one(players))

    def time_solve(self, players):
        solved(self.model)
