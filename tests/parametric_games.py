"""Seeded Models in which a parameter stands wherever one can."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import sparsegnep as sg

FEATURES = ("shared", "equalities", "aggregates", "family", "states", "prices", "weights", "own")


@dataclass
class Parametric:
    model: sg.Model
    parameters: list
    outputs: list  # expressions and constraints
    weights: np.ndarray | None

    def solve(self, **arguments):
        result = sg.solve(self.model, weights=self.weights, **arguments)
        assert result.success, result.message
        return result

    def read(self, result):
        model = self.model
        return [
            np.ravel((model.value if isinstance(item, ca.SX) else model.multiplier)(result, item))
            for item in self.outputs
        ]

    def differences(self, result, parameter, direction, step=1e-4):
        """Central ones, of each output along a direction of the parameter."""
        centre, sides = np.asarray(self.model.value(result, parameter)), []
        for sign in (1, -1):
            self.model.set(parameter, centre + sign * step * direction.reshape(centre.shape))
            sides.append(self.read(self.solve(tol=1e-12)))
        self.model.set(parameter, centre)
        return [(high - low) / (2 * step) for high, low in zip(*sides, strict=True)]


def parametric_game(seed, features=FEATURES):
    """Strongly monotone, with an unsymmetric JxF and costs that are not quadratic."""
    rng, model, count = np.random.default_rng(seed), sg.Model(), 3
    p = model.parameter(rng.uniform(0.8, 1.2, 8), name="p")
    table = model.parameter(rng.uniform(0.8, 1.2, (count, 3)), name="table")
    parameters, players = [p, table], [model.player(f"firm {k}") for k in range(count)]
    own = [
        player.variable(3, lb=0.1 * p[0] - 0.1 * k, ub=table[k, :].T ** 2)
        for k, player in enumerate(players)
    ]
    x, total = ca.vertcat(*own), sum(own)
    outputs, felt = [x, ca.dot(x, x) * p[1] + table[0, 1]], ca.SX.zeros(3)
    if "family" in features:
        count += 4
        members = model.players(4, "member", price_taker=bool(seed % 2))
        wish, room = members.data(rng.uniform(0, 2, (4, 3))), members.data(rng.uniform(0.5, 1, 4))
        z = members.variable(3, lb=0, ub=room * p[2])
        total = total + 0.3 * members.sum(z * room)
        parameters += [wish, room]
        outputs += [z, members.sum(ca.sumsqr(z - wish)), z * wish]
    if "aggregates" in features:
        total = model.aggregate(total * p[3])
        crowding = model.aggregate(ca.log(1 + ca.sumsqr(total) * p[4]))
        felt += 0.1 * total + 0.05 * crowding
        outputs += [total, crowding]
    if "states" in features:
        state = model.state(3, ub=ca.vertcat(9, 9, 0.55 * p[5]))
        mixing = 0.2 * rng.uniform(0, 1, (3, 3))
        model.define(state, state + 0.05 * state**3 == p[5] * mixing @ state + 0.3 * total)
        felt += 0.3 * state * p[6]
        outputs.append(state)
    if "prices" in features:
        price = model.price(3, lb=0, ub=0.3 * p[7])
        model.clear(price, 4 * price * p[7] + rng.uniform(0, 2, 3) - total)
        felt += price
        outputs.append(price)
    for k, (player, mine) in enumerate(zip(players, own, strict=True)):
        rivals = 0.2 * rng.normal(size=(3, 3)) @ own[k - 1]
        aim = rng.uniform(0, 2, 3) * table[k, :].T
        curved = ca.sumsqr(mine - aim) + 0.1 * ca.sum1(ca.exp(mine * p[k]))
        player.minimize(curved + ca.dot(mine, rivals + felt))
    if "family" in features:
        members.minimize(ca.sumsqr(z - wish) * p[1] + ca.dot(z, felt))
        outputs.append(members.subject_to(ca.sum1(z) * room >= 0.5 * p[0]))
    if "equalities" in features:
        outputs.append(players[0].subject_to(own[0][0] * p[2] + own[0][1] == 0.7 * p[3]))
    if "own" in features:
        outputs.append(players[1].subject_to(ca.sumsqr(own[1]) + 0.1 * own[0][0] <= 0.6 * p[4]))
        outputs.append(players[2].subject_to(own[2][0] - own[2][1], lb=-0.1 * p[5], ub=0.1 * p[6]))
    if "shared" in features:
        outputs.append(model.subject_to(ca.dot(total, p[:3]) <= 3.0 * p[7]))
        outputs.append(model.subject_to(ca.sumsqr(x[2::3] * p[6]) <= 0.8))
    weights = rng.uniform(0.7, 1.5, count) if "weights" in features else None
    return Parametric(model, parameters, outputs, weights)
