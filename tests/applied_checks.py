"""Checks of the gallery's applied games that use neither the solver nor the games' formulas.

They share only the random data with the gallery, and read only the players' decisions from x.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from sparsegnep.gallery import contests, crossing, energy, linear_control, wireless


class Errors(NamedTuple):
    """Both are zero at the equilibrium."""

    optimality: float  # relative; each check says what it measures
    violation: float  # the largest, in the units of its constraint


def largest_excess(*excesses):
    return float(max(np.max(excess, initial=0.0) for excess in excesses))


def relative_distance(found, exact):
    return float(abs(found - exact).max() / abs(exact).max())


def least_value(gradient, **constraints):
    """The minimum of a linear function; NaN, which fails every comparison, if there is none."""
    program = optimize.linprog(gradient, **constraints)
    return program.fun if program.success else np.nan


def check_charging_game(vehicles, slots, seed, x, *, price_takers=False):
    """The gap of the variational inequality, from a gradient by formula and one linear program."""
    fleet = energy.draw_fleet(vehicles, slots, seed)
    rates = x[: vehicles * slots].reshape(vehicles, slots)
    load = fleet.base_load + rates.mean(axis=0)
    price = energy.REFERENCE_PRICE * np.sqrt(load / energy.REFERENCE_LOAD)
    own_effect = 0 if price_takers else price / (2 * load * vehicles)
    gradient = (price + own_effect * rates).ravel()

    energy_bought = sparse.kron(sparse.eye_array(vehicles), np.ones((1, slots)))
    mean_load = sparse.kron(np.ones((1, vehicles)) / vehicles, sparse.eye_array(slots))
    rows = sparse.vstack([-energy_bought, mean_load])
    limits = np.concatenate([-fleet.need, np.full(slots, energy.MEAN_LOAD_CAP)])
    rates, top_rates = rates.ravel(), fleet.top_rate.ravel()
    bounds = np.column_stack([np.zeros_like(top_rates), top_rates])
    least = least_value(gradient, A_ub=rows, b_ub=limits, bounds=bounds, method="highs-ipm")
    return Errors(
        abs(gradient @ rates - least) / least,
        largest_excess(rows @ rates - limits, -rates, rates - top_rates),
    )


def check_gas_market(nodes, traders, seasons, seed, x):
    """The gap of the traders' variational inequality, which is the same for either clearing."""
    network = energy.draw_gas_network(nodes, traders, seasons, seed)
    markets, arcs = network.incidence.shape
    count = traders * (seasons + markets + arcs)
    decisions, capacity_sold = x[:count], x[count : count + arcs]
    production, sales, _ = np.hsplit(decisions.reshape(traders, -1), [seasons, seasons + markets])
    marginal_cost = network.unit_cost[:, None] + 2 * energy.PRODUCTION_CURVATURE * production
    marginal_revenue = network.choke_price - network.price_slope * (sales.sum(axis=0) + sales)
    # The operator passes its tariff on; the rest of the fee is the multiplier of the capacity.
    tariff = np.tile(network.tariff, (traders, 1))
    gradient = np.hstack([marginal_cost, -marginal_revenue, tariff]).ravel()

    sold = sparse.eye_array(markets)
    wells = [sparse.kron(np.eye(seasons), np.eye(nodes)[:, [home]]) for home in network.home]
    balance = sparse.block_diag([sparse.hstack([well, -sold, network.incidence]) for well in wells])
    own_shipments = sparse.eye_array(arcs, seasons + markets + arcs, k=seasons + markets)
    shipped = sparse.hstack([own_shipments] * traders)
    reach = 10  # a box around x keeps the linear program bounded
    least = least_value(
        gradient,
        A_ub=shipped,
        b_ub=network.capacity,
        A_eq=balance,
        b_eq=np.zeros(traders * markets),
        bounds=np.column_stack([np.maximum(decisions - reach, 0), decisions + reach]),
    )
    return Errors(
        abs(gradient @ decisions - least) / (abs(gradient) @ abs(decisions)),
        largest_excess(
            abs(balance @ decisions),
            abs(shipped @ decisions - capacity_sold),
            capacity_sold - network.capacity,
            -decisions,
        ),
    )


def solve_complementarity(matrix, offset):
    """The z >= 0 that is complementary to matrix @ z + offset >= 0, by guessing its support."""
    support = offset < 0
    for _ in range(200):
        z = np.zeros(len(offset))
        z[support] = np.linalg.solve(matrix[np.ix_(support, support)], -offset[support])
        previous, support = support, z - (matrix @ z + offset) > 1e-12
        if (support == previous).all():
            return z
    raise RuntimeError("the reference did not converge")


def check_dynamic_game(players, states, horizon, seed, x):
    """The distance from the equilibrium of the dense game that is left without the states."""
    system = linear_control.draw_linear_system(players, states, seed)
    count = linear_control.INPUTS * horizon
    inputs = x[: players * count]

    # Over all steps, the states are drift + the sum of responses[i] @ player i's inputs.
    powers = [np.linalg.matrix_power(system.transition, step) for step in range(horizon + 1)]
    drift = np.concatenate([power @ system.initial_state for power in powers[1:]])
    carried = sum(np.kron(np.eye(horizon, k=-lag), powers[lag]) for lag in range(horizon))
    responses = [carried @ np.kron(np.eye(horizon), effect) for effect in system.input_effect]
    slopes, offsets = [], []
    for response, weight, target in zip(responses, system.weight, system.target, strict=True):
        weighted = 2 * response.T * np.tile(weight, horizon)
        slopes.append(weighted @ np.hstack(responses))
        offsets.append(weighted @ (drift - np.tile(target, horizon)))
    jacobian = np.vstack(slopes) + 2 * np.eye(players * count)

    unlimited = np.linalg.solve(jacobian, -np.concatenate(offsets))
    total = np.tile(np.eye(count), players)
    retreat = np.linalg.solve(jacobian, total.T)  # of the inputs, per unit of each multiplier
    slack = linear_control.INPUT_LIMIT - total @ unlimited
    exact = unlimited - retreat @ solve_complementarity(total @ retreat, slack)
    return Errors(
        relative_distance(inputs, exact),
        largest_excess(total @ inputs - linear_control.INPUT_LIMIT),
    )


def check_poisson_game(side, seed, x):
    """What the best common multipliers leave of the adjoint gradients. Dense in active points."""
    plate = linear_control.draw_plate(side, seed)
    sources, placed = x[: side**2], sparse.hstack(plate.quadrants)
    solve = splu(plate.laplacian).solve
    state = solve(placed @ sources)
    effort = linear_control.SOURCE_WEIGHT * sources
    tracking = [
        quadrant.T @ solve(state - target)
        for quadrant, target in zip(plate.quadrants, plate.target, strict=True)
    ]
    gradient = effort + np.concatenate(tracking)

    state_excess = state - linear_control.STATE_LIMIT
    source_excess = abs(sources) - linear_control.SOURCE_LIMIT
    unit = sparse.eye_array(side**2, format="csc")
    state_normals = placed.T @ solve(unit[:, state_excess > -1e-5].toarray())
    source_normals = unit[:, source_excess > -1e-4].toarray() * np.sign(sources)[:, None]
    normals = np.hstack([state_normals, source_normals])
    left = np.linalg.norm(gradient)
    if normals.size:
        _, left = optimize.nnls(normals, -gradient, maxiter=50_000)
    return Errors(
        left / (np.linalg.norm(gradient) + np.linalg.norm(effort)),
        largest_excess(state_excess, source_excess),
    )


def check_power_control(users, carriers, seed, x, *, goal="power"):
    """The distance from each user's best response, which is water-filling."""
    channels, powers = wireless.draw_channels(users, carriers, seed), x.reshape(users, carriers)
    interference = np.einsum("rsc,sc->rc", channels.cross_gain, powers)
    floor = (wireless.NOISE + interference) / channels.own_gain

    def surplus(own_powers):
        """Per user: the rate above its target, or the power above its budget."""
        if goal == "power":
            return np.log1p(own_powers / floor).sum(axis=1) - channels.target_rate
        return own_powers.sum(axis=1) - carriers

    low, high = np.zeros(users), np.full(users, 1e6)
    for _ in range(90):  # bisection of the water levels, down to rounding
        level = (low + high) / 2
        best = np.maximum(level[:, None] - floor, 0)
        too_high = surplus(best) > 0
        low, high = np.where(too_high, low, level), np.where(too_high, level, high)
    excess = -surplus(powers) if goal == "power" else surplus(powers)
    return Errors(relative_distance(powers, best), largest_excess(excess, -powers))


def check_contest(players, seed, x, *, kelly=False):
    """The distance from the exact bids. The shares follow from the total, and add to 1."""
    valuations = contests.draw_valuations(players, seed)

    def shares(total):
        if kelly:
            return np.maximum((valuations - total / players) / (valuations + total), 0)
        return np.maximum(1 - total / valuations, 0)

    highest = players * valuations.max()  # nobody bids against such a total
    total = optimize.brentq(lambda total: shares(total).sum() - 1, 1e-9, highest, xtol=1e-14)
    return Errors(relative_distance(x, total * shares(total)), largest_excess(-x))


def drive(initial_state, inputs):
    """A unicycle's positions, 2 × steps, under inputs that are numbers or CasADi symbols."""
    east, north, heading, speed = initial_state
    horizon, positions = inputs.shape[0] // 2, []
    interval = crossing.DURATION / horizon
    for step in range(horizon):
        east = east + interval * speed * ca.cos(heading)
        north = north + interval * speed * ca.sin(heading)
        heading = heading + interval * inputs[2 * step]
        speed = speed + interval * inputs[2 * step + 1]
        positions.append(ca.vertcat(east, north))
    return ca.horzcat(*positions)


def with_derivative(expression, symbols):
    """An expression and its Jacobian, as functions of an array."""
    value = ca.Function("value", [symbols], [expression])
    jacobian = ca.Function("jacobian", [symbols], [ca.jacobian(expression, symbols)])
    return lambda at: value(at).full().ravel(), lambda at: jacobian(at).full()


def check_vehicle(initial_state, destination, inputs, other_paths):
    """What one vehicle gains by a local search over its inputs, from where they are."""
    symbols = ca.SX.sym("inputs", len(inputs))
    path = drive(initial_state, symbols)
    remaining = ca.sum1((path - destination) ** 2)
    on_the_way = crossing.DELAY_WEIGHT * ca.sum2(remaining) + ca.sumsqr(symbols)
    cost, cost_jacobian = with_derivative(on_the_way / path.shape[1] + remaining[-1], symbols)
    squared_distances = ca.vertcat(*[ca.sum1((path - other) ** 2).T for other in other_paths])
    room, room_jacobian = with_derivative(
        ca.SX(squared_distances) - crossing.SAFE_DISTANCE**2, symbols
    )
    best = optimize.minimize(
        lambda at: cost(at).item(),
        inputs,
        jac=lambda at: cost_jacobian(at).ravel(),
        method="SLSQP",
        bounds=optimize.Bounds(-crossing.INPUT_LIMIT, crossing.INPUT_LIMIT),
        constraints={"type": "ineq", "fun": room, "jac": room_jacobian} if other_paths else (),
        options={"ftol": 1e-10, "maxiter": 200},
    )
    # A search that ends in a collision shows nothing, so it must not pass for no gain.
    feasible = largest_excess(-room(best.x)) < 1e-6
    return Errors(
        max(1 - best.fun / cost(inputs).item(), 0.0) if feasible else np.nan,
        largest_excess(-room(inputs), abs(inputs) - crossing.INPUT_LIMIT),
    )


def check_crossing_vehicles(vehicles, horizon, seed, x):
    """The largest share of its cost that a vehicle saves by a local best response."""
    journeys = crossing.draw_journeys(vehicles, seed)
    inputs = x.reshape(vehicles, -1)[:, : crossing.INPUTS * horizon]
    paths = list(map(drive, journeys.initial_state, inputs))
    errors = [
        check_vehicle(
            journeys.initial_state[index],
            journeys.destination[index],
            inputs[index],
            other_paths=paths[:index] + paths[index + 1 :],
        )
        for index in range(vehicles)
    ]
    return Errors(*np.max(errors, axis=0).tolist())
