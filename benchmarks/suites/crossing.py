"""Vehicles that cross without colliding: nonconvex, with thousands of shared constraints."""

from functools import partial

import casadi as ca
import numpy as np

import sparsegnep as sg
from sparsegnep import gallery

from .cases import SECONDS, Answer, Case


def _ipopt(model, start):
    """The vehicles meet only in shared constraints, so a least total cost is an equilibrium."""
    game, formulas = model._as_game(), model._draft.formulas
    vehicles = formulas.parties.values()
    comparisons = [row for relation in formulas.relations for row in relation.rows.elements()]
    program = {
        "x": ca.vcat([vehicle.own() for vehicle in vehicles]),
        "f": sum(vehicle.cost for vehicle in vehicles),
        "g": ca.vcat([row.dep(0) - row.dep(1) for row in comparisons]),
    }
    settings = {"print_level": 0, "sb": "yes", "max_cpu_time": SECONDS, "bound_relax_factor": 0}
    solver = ca.nlpsol("total", "ipopt", program, {"print_time": False, "ipopt": settings})
    lower = [0 if row.is_op(ca.OP_EQ) else -np.inf for row in comparisons]

    def run():
        x = solver(x0=start, lbx=game.lb, ubx=game.ub, lbg=lower, ubg=0)["x"].full().ravel()
        stats = solver.stats()
        return Answer("solved" if stats["success"] else "failed", x, stats["iter_count"])

    return run


def _case(vehicles, horizon, seed):
    model = gallery.crossing_vehicles(vehicles, horizon, seed=seed)
    start = gallery.coasting_start(vehicles, horizon, seed=seed)
    peers = {"ipopt": partial(_ipopt, model, start)}
    return Case(model, lambda x: bool(sg.verify(model, x)), start, peers=peers)


def crossings(vehicles, horizon):
    return {f"seed {seed}": partial(_case, vehicles, horizon, seed) for seed in range(20)}
