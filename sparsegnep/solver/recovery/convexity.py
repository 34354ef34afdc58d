"""Newton matrices for runs that the plain one has led astray."""

from dataclasses import replace

import numpy as np

from sparsegnep.annotations import MANY_ROUNDINGS, Vector
from sparsegnep.newton.inertia import Inertia, Restraints
from sparsegnep.newton.matrix import NewtonMatrix
from sparsegnep.newton.resources import Resources
from sparsegnep.problem.own_hessian import OwnHessian
from sparsegnep.solver.point import Point
from sparsegnep.solver.state import Remedy, State

PROBE = 1e-2  # in units of x: long enough for a bend to show above rounding
NEAR = 1e-3  # the residual below which the true curvature of concave rows helps
GIVE = 0.1  # of the residual: how far linearised rows, which may contradict each other, yield


def concave_rows(point: Point) -> Vector:
    """Marks the rows whose term in the Lagrangian bends down along a random direction."""
    problem = point.problem
    if problem.rows.linear:
        return np.zeros(problem.n_rows, dtype=bool)
    room = np.minimum(point.x - problem.bounds.lb, problem.bounds.ub - point.x)
    step = np.minimum(PROBE, 0.5 * room) * np.random.default_rng(0).uniform(-1, 1, problem.n)
    bend = problem.row_values(point.x + step) + problem.row_values(point.x - step) - 2 * point.rows
    return np.asarray(bend * np.sign(point.row_multipliers) < -MANY_ROUNDINGS)


def modified_matrix(matrix: NewtonMatrix, state: State, resources: Resources) -> NewtonMatrix:
    """The matrix of a cautious run. The changes vanish as the run converges to a minimum."""
    point, problem, worth = state.point, state.point.problem, state.worth
    assert worth is not None
    distance = min(1.0, state.watch.current)
    if state.watch.attempt is Remedy.PROXIMAL:
        shift = distance**0.5 * worth.variable
    else:
        if distance > NEAR:  # linearised, a concave row errs on its safe side
            S, U = problem.curvature(point.x, point.y, point.row_multipliers * ~concave_rows(point))
            matrix = replace(matrix, S=S, U=U)
        hessian = OwnHessian(matrix.S, matrix.U, matrix.B, problem.players.owner)
        exempt = problem.players.price_takers
        test = Inertia(hessian, np.ones(problem.n), worth.at(point, matrix.S), exempt, resources)
        shift = test.convexifying_shift(Restraints(matrix.barrier, matrix.Et, matrix.slack))
    gives = (np.arange(problem.n_rows) < problem.rows.n_inequalities) & (not problem.rows.linear)
    slack = matrix.slack + GIVE * distance * gives / worth.row
    return replace(matrix, barrier=matrix.barrier + shift, slack=slack)
