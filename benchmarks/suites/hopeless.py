"""Games without an equilibrium, or without a feasible point. The sooner they end, the better."""

from functools import partial

import casadi as ca

import sparsegnep as sg

from .cases import NO_EQUILIBRIUM, Case

# Of two players with one variable each: the bounds, then from (x, y) both costs and own rows.
WITHOUT_EQUILIBRIUM = {
    "hyperbola": (0, None, lambda x, y: (3 * x, y, x * y >= 2, x + y >= 1.5)),
    "pennies": (1, None, lambda x, y: (x * y, -x * y)),
    "outbidding": (0, None, lambda x, y: ((x - y - 1) ** 2, (y - x - 1) ** 2)),
    "linear gain": (0, None, lambda x, y: (-x, (y - x) ** 2)),
    "ever flatter gain": (1, None, lambda x, y: (-ca.log(x), (y - 2) ** 2)),
    "parabolas": (None, None, lambda x, y: ((x - y**2 - 1) ** 2, (y - x) ** 2)),
    "pursuit": (0, 1, lambda x, y: ((x - y) ** 2, -((x - y) ** 2))),
    "cubic": (None, None, lambda x, y: (x**3 + x, (y - x) ** 2)),
    "undercutting": (None, None, lambda x, y: (x, y, x >= y - 1, y >= x - 1)),
}
# The same, with rows that nobody can meet.
WITHOUT_FEASIBLE_POINT = {
    "two lines": (None, None, lambda x, y: (x**2, y**2, x + y >= 3, x + y <= 2)),
    "beyond the box": (0, 1, lambda x, y: (ca.exp(x), x * y + y**4, x + y >= 3)),
    "disc and line": (None, None, lambda x, y: (x, y**2, x**2 + y**2 <= 1, x + y >= 2)),
    "two discs": (None, None, lambda x, y: (x, y, x**2 + y**2 <= 1, (x - 3) ** 2 + y**2 <= 1)),
    "two equations": (None, None, lambda x, y: (x**2, y**4, x - y == 1, x - y == 2)),
    "under a curve": (None, None, lambda x, y: (x**2, y**2, ca.exp(x) <= y, y <= x)),
}


def _case(lb, ub, formulas, statuses):
    model = sg.Model()
    players = model.player("a"), model.player("b")
    first, second, *rows = formulas(*(player.variable(lb=lb, ub=ub) for player in players))
    for player, cost in zip(players, (first, second), strict=True):
        player.minimize(cost)
    for player, row in zip(players, rows, strict=False):
        player.subject_to(row)
    return Case(model, statuses=statuses)


def hopeless_games():
    kinds = (WITHOUT_EQUILIBRIUM, NO_EQUILIBRIUM), (WITHOUT_FEASIBLE_POINT, ("infeasible",))
    return {
        name: partial(_case, *game, statuses)
        for games, statuses in kinds
        for name, game in games.items()
    }
