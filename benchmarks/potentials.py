"""The gallery's network games as quadratic programs, written apart from their formulas.

Each is in the form that suits a QP solver best: totals are variables, and limits are bounds
wherever they can be.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from sparsegnep.gallery.networks.graphs import adding_at

eye, kron, diagonal = sparse.eye_array, sparse.kron, sparse.diags_array


@dataclass
class Program:
    """Minimise z'Pz/2 + c'z subject to Az = b, low <= Gz <= high and lb <= z <= ub.

    z is the game's x, followed by `totals` @ x.
    """

    P: sparse.sparray
    c: np.ndarray
    A: sparse.sparray
    b: np.ndarray
    G: sparse.sparray
    low: np.ndarray
    high: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    totals: sparse.sparray

    def __post_init__(self):
        """Adds the rows that define the totals, and spreads numbers over their vectors."""
        count, size = self.totals.shape[0], len(self.c)
        defining = sparse.hstack([self.totals, -eye(count)])
        self.b = np.append(np.broadcast_to(self.b, self.A.shape[0]), np.zeros(count))
        self.A = sparse.vstack([_widened(self.A, size), defining], format="csc")
        self.P, self.G = sparse.csc_array(self.P), _widened(self.G, size).tocsc()
        rows = np.zeros(self.G.shape[0])
        self.low, self.high = rows + self.low, rows + self.high
        self.lb, self.ub = np.zeros(size) + self.lb, np.zeros(size) + self.ub

    def potential(self, x):
        z = np.append(x, self.totals @ x)
        return float(z @ (self.P @ z) / 2 + self.c @ z)

    def violation(self, x):
        """The largest of any constraint, over 1 plus its terms."""
        z = np.append(x, self.totals @ x)
        limited = [(self.A, self.b, self.b), (self.G, self.low, self.high)]
        limited.append((eye(len(z)), self.lb, self.ub))
        return max(
            (np.maximum(low - A @ z, A @ z - high) / (1 + abs(A) @ abs(z))).max(initial=0)
            for A, low, high in limited
        )


def _widened(matrix, columns):
    matrix = sparse.coo_array(matrix)
    return sparse.coo_array((matrix.data, matrix.coords), (matrix.shape[0], columns))


def _no_rows():
    return sparse.csr_array((0, 0))


def _free(count):
    return np.full(count, np.inf)


def _storage(periods, retention):
    """The change of a cyclic store's content, beyond its leak."""
    return sparse.csr_array(np.eye(periods) - retention * np.roll(np.eye(periods), 1, axis=0))


def grid_storage(game):
    hour, slot, firms = eye(game.hours), np.eye(8), eye(game.firms)
    markets, angles = game.slope.size, game.slope.size - game.hours
    variables = np.arange(game.firms * 8 * game.hours).reshape(-1, 8, game.hours)
    n = variables.size + angles
    every = eye(n + markets, format="csr")
    own, angle, total = every[: variables.size], every[variables.size : n], every[n:]
    fed, sold = (
        adding_at(game.sites[:, slots], markets) @ every[variables[:, slots].ravel()]
        for slots in (slice(3), slice(3, 7))
    )
    energy = kron([[1, 1, 1, -1, -1, -1, -1, 0]], hour)
    battery = kron(slot[[2]], hour) + kron(slot[[7]], _storage(game.hours, game.retention))
    balance = kron(game.export, hour) @ angle - (fed - total).tocsr()[game.hours :]
    ramp = kron(firms, kron(slot[:2], sparse.csr_array(np.diff(np.eye(game.hours), axis=0)))) @ own
    high = np.append(np.full(ramp.shape[0], game.ramp), game.limit)

    def of_slots(values):
        return np.tile(values, game.firms).repeat(game.hours)

    wear, slope = own.T @ of_slots(2 * game.wear * slot[:3].sum(0)), game.slope.ravel()
    most = [game.most_output] * 2 + [game.power] + [np.inf] * 4 + [game.energy]
    return Program(
        diagonal(wear + (sold + total).T @ slope),
        own.T @ (game.cost @ slot[:2]).repeat(game.hours) - total.T @ game.choke_price.ravel(),
        sparse.vstack([kron(firms, sparse.vstack([energy, battery])) @ own, balance]),
        0,
        sparse.vstack([ramp, kron(game.flow, hour) @ angle]),
        -high,
        high,
        np.append(of_slots(-game.power * slot[2]), -_free(angles + markets)),
        np.append(of_slots(most), _free(angles + markets)),
        sold.tocsc()[:, :n],
    )


def peer_trading(game):
    slots, period = game.prosumers + len(game.line), eye(game.periods)
    every, last = eye(slots, format="csr"), np.cumsum(game.degree + 1) - 1
    used, sold = every[last], every[np.setdiff1d(np.arange(slots), last)]
    owner = adding_at(np.arange(game.prosumers).repeat(game.degree + 1), game.prosumers)
    pair = adding_at(game.line, len(game.line) // 2) @ sold
    curvature = used.T @ game.stiffness + sold.T @ np.full(len(game.line), game.friction)
    most = kron(pair, period).T @ game.limit  # given reciprocity, a line's limit bounds each side
    most[most == 0] = np.inf
    return Program(
        diagonal(2 * curvature.repeat(game.periods)),
        np.zeros(len(most)),
        kron(sparse.vstack([owner, pair]), period, format="csr"),
        np.append(game.surplus, np.zeros(game.limit.size)),
        kron(used, np.ones((1, game.periods)), format="csr"),
        -1,
        np.inf,
        -most,
        most,
        sparse.csr_array((0, len(most))),
    )


def scale_free(game):
    P, none = eye(game.people) - game.influence, sparse.csr_array((0, game.people))
    return Program(P, -game.benefit, none, 0, game.circles, -np.inf, game.cap, 0, np.inf, none)


def feeder(game):
    hours, size, homes = game.hours, game.load.size, eye(game.homes)
    rate, charge = (kron(homes, eye(hours, 2 * hours, k=k), format="csr") for k in (0, hours))
    store, tree = kron(homes, _storage(hours, game.retention), "csr"), kron(game.tree, eye(hours))
    blocks = [
        [store @ charge - rate, None, None],
        [-rate, tree, None],
        [None, diagonal(game.drop.ravel()), tree.T],
    ]
    own = rate.T @ (game.slope + 2 * game.wear.repeat(hours))
    price = game.tariff + game.slope * game.load.sum(0)

    def limits(of_rate, of_charge, sign, of_voltage):
        of_homes = np.tile([of_rate, of_charge], game.homes).repeat(hours)
        of_grid = np.append(sign * game.limit, np.full(size, of_voltage))
        return np.r_[of_homes, of_grid, sign * _free(hours)]

    return Program(
        diagonal(np.r_[own, np.zeros(2 * size), np.full(hours, game.slope)]),
        np.r_[rate.T @ (game.slope * game.load.ravel()), np.zeros(2 * size), price],
        sparse.block_array(blocks),
        np.r_[np.zeros(size), game.load.ravel(), tree.T @ np.ones(size)],
        _no_rows(),
        0,
        0,
        limits(-game.power, 0, -1, game.lowest_voltage),
        limits(game.power, game.energy, 1, game.highest_voltage),
        _widened(adding_at(np.tile(np.arange(hours), game.homes), hours) @ rate, 4 * size),
    )


def gas_seasons(game):
    month, markets, sites = eye(game.months), game.slope.size, game.store_limit.size
    withdrawing = -kron(game.stores, _storage(game.months, game.retention), format="csr")
    own = sparse.hstack(
        [
            -eye(markets),
            kron(game.pipes, month, "csr"),
            withdrawing,
            kron(game.fields, month, "csr"),
        ]
    )
    high, slope = np.append(game.pipe_limit, game.store_limit), game.slope.ravel()
    curvature = np.r_[slope, np.zeros(len(high)), np.full(sites, 2 * game.steepness)]
    fees = np.r_[np.zeros(markets), game.tariff.repeat(game.months), np.full(sites, game.rent)]
    costs = [np.append(fees, cost.repeat(game.months)) for cost in game.cost]
    return Program(
        diagonal(np.append(np.tile(curvature, game.traders), slope)),
        np.append(costs, -game.choke_price),
        sparse.block_diag([own] * game.traders),
        0,
        sparse.hstack([eye(len(high), own.shape[1], k=markets)] * game.traders),
        -np.inf,
        high,
        np.append(np.zeros(np.size(costs)), -_free(markets)),
        np.inf,
        sparse.hstack([eye(markets, own.shape[1])] * game.traders),
    )


def supply_chain(game):
    """The totals are each plant's output, each firm's sales, and each market's sales."""
    selling = [game.selling] * game.firms
    made = sparse.block_diag(game.making)
    totals = sparse.vstack([made, sparse.block_diag(selling), sparse.hstack(selling)], "csr")
    (count, n), plants = totals.shape, made.shape[0]
    slopes = np.tile(game.slope, game.firms + 1)
    return Program(
        diagonal(np.r_[np.zeros(n), np.full(plants, 2 * game.steepness), slopes]),
        np.r_[np.ravel(game.cost), np.zeros(count - len(game.slope)), -game.choke_price],
        sparse.block_diag([game.entering - game.leaving] * game.firms),
        0,
        sparse.hstack([game.entering] * game.firms),
        -np.inf,
        game.capacity,
        np.append(np.zeros(n), -_free(count)),
        np.r_[_free(n), np.full(plants, game.plant_limit), _free(count - plants)],
        totals,
    )


def access_tree(game):
    period, n, count = eye(game.periods), game.value.size, game.congestion.size
    load = kron(adding_at(game.cabinet, game.cabinets), period, format="csr")
    used = kron(eye(game.subscribers), np.ones((1, game.periods)), format="csr")
    congestion = game.congestion.ravel()
    return Program(
        diagonal(np.append(game.satiation.repeat(game.periods) + load.T @ congestion, congestion)),
        np.append(-game.value, np.zeros(count)),
        _no_rows(),
        0,
        sparse.block_diag([used, kron(game.below[game.cabinets :], period, format="csr")]),
        -np.inf,
        np.append(game.allowance, game.limit[game.cabinets :]),
        np.append(np.zeros(n), -_free(count)),
        np.append(_free(n), game.limit[: game.cabinets]),
        load,
    )


def freight_timetable(game):
    events, trains = game.trains.shape
    own = sparse.hstack([game.trains, game.yards, eye(events)])
    curvature = np.append(game.slope, np.zeros(2 * events))
    costs = [np.r_[game.fare, np.full(events, game.waiting_cost), cost] for cost in game.exit_cost]
    return Program(
        diagonal(np.append(np.tile(curvature, game.carriers), game.slope)),
        np.append(costs, np.zeros(trains)),
        sparse.block_diag([own] * game.carriers),
        game.containers.ravel(),
        _no_rows(),
        0,
        0,
        np.append(np.zeros(np.size(costs)), -_free(trains)),
        np.append(_free(np.size(costs)), game.limit),
        sparse.hstack([eye(trains, own.shape[1])] * game.carriers),
    )


def capacity_scenarios(game):
    scenario, plants, markets = eye(game.scenarios), game.plants, game.slope.size
    each = plants + (plants + game.buses) * game.scenarios
    variables = np.arange(game.firms * each).reshape(game.firms, each)
    n = variables.size + markets - game.scenarios
    every = eye(n + markets, format="csr")
    capacity, output, sales = (
        every[part.ravel()] for part in np.split(variables, [plants, each - markets], axis=1)
    )
    angle, total = every[variables.size : n], every[n:]
    sold = sparse.hstack([eye(markets)] * game.firms) @ sales
    fed = adding_at(game.sites, markets) @ output

    def per_firm(count):
        return kron(eye(game.firms), kron(np.ones((1, count)), scenario), format="csr")

    balance = kron(game.export, scenario, "csr") @ angle - (fed - total).tocsr()[game.scenarios :]
    built = capacity[np.arange(game.firms * plants).repeat(game.scenarios)]
    room = output - diagonal(game.availability.ravel()) @ built
    costs = capacity.T @ game.building_cost.ravel()
    costs += output.T @ game.fuel_cost.repeat(game.scenarios)
    return Program(
        diagonal((sold + total).T @ game.slope.ravel()),
        costs - total.T @ game.choke_price.ravel(),
        sparse.vstack([per_firm(game.buses) @ sales - per_firm(plants) @ output, balance]),
        0,
        sparse.vstack([room, kron(game.flow, scenario, "csr") @ angle]),
        np.append(-_free(room.shape[0]), -game.limit),
        np.append(np.zeros(room.shape[0]), game.limit),
        np.append(np.zeros(variables.size), -_free(n + markets - variables.size)),
        np.inf,
        sold.tocsc()[:, :n],
    )


PROGRAMS = {
    program.__name__: program
    for program in (
        *(access_tree, capacity_scenarios, feeder, freight_timetable, gas_seasons),
        *(grid_storage, peer_trading, scale_free, supply_chain),
    )
}


def multipath_error(game, x):
    """This game has no potential. The larger of its relative violation and its gap by an LP."""
    delay = 1 / (game.service - game.routes @ x)
    owner = adding_at(game.user, len(game.paths))
    own_load = game.routes.multiply(game.routes @ diagonal(x) @ owner.T @ owner)
    slope = game.impatience[game.user] * (game.routes.T @ delay + own_load.T @ delay**2)
    slope -= (game.value / (owner @ x))[game.user]
    limit = game.most_load * game.service
    best = optimize.linprog(slope, A_ub=game.routes, b_ub=limit)
    gap = (slope @ x - best.fun) / game.value.sum()
    return max(gap, (game.routes @ x / limit).max() - 1, -x.min())
