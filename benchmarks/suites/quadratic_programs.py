"""Maros and Mészáros's QPs and Netlib's LPs as games, against their known optima."""

import csv
from functools import partial

import numpy as np
from scipy import sparse
from scipy.io import loadmat

import sparsegnep as sg

from ..measures import public_data
from .cases import Answer, Case

ACCURACY = 1e-6
DEALT_BELOW = 5000  # variables


class Program:
    """min x'Px/2 + c'x with Ax = b, h_l <= Gx <= h_u and lb <= x <= ub."""

    def __init__(self, path):
        parts = loadmat(path)
        self.c, self.b, self.h_l, self.h_u, self.lb, self.ub = (
            sparse.csr_array(parts[name], dtype=float).toarray().ravel()
            for name in ("c", "b", "h_l", "h_u", "x_l", "x_u")
        )
        P, self.A, self.G = (sparse.csc_array(parts[name], dtype=float) for name in "PAG")
        self.P = sparse.triu(P) + sparse.triu(P, 1).T
        rows = (self.A, self.b, self.b), (self.G, self.h_l, self.h_u)
        self.rows = [part for part in rows if part[0].shape[0]]

    def game(self, players):
        """With several players all rows are shared: the variational equilibrium is the optimum."""
        owner = 0 if players == 1 else None
        rows = [sg.LinearConstraint(*part, owner=owner) for part in self.rows]
        sizes = [len(part) for part in np.array_split(self.c, players)]
        return sg.QuadraticGame(sizes, self.P, self.c, lb=self.lb, ub=self.ub, constraints=rows)

    def attains(self, optimum, x):
        for A, lower, upper in [*self.rows, (sparse.eye_array(len(x)), self.lb, self.ub)]:
            excess = np.maximum(lower - A @ x, A @ x - upper)
            if not (excess <= ACCURACY * np.maximum(1, abs(A) @ np.abs(x))).all():
                return False
        return abs(x @ (0.5 * self.P @ x + self.c) - optimum) <= ACCURACY * max(1, abs(optimum))

    def piqp(self):
        import piqp

        P, A, G = map(sparse.csc_matrix, (self.P, self.A, self.G))
        statuses = {piqp.PIQP_SOLVED: "solved", piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible"}

        def run():
            solver = piqp.SparseSolver()
            for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
                setattr(solver.settings, name, 1e-8)
            solver.setup(P, self.c, A, self.b, G, self.h_l, self.h_u, self.lb, self.ub)
            status = statuses.get(solver.solve(), "failed")
            return Answer(status, np.array(solver.result.x), solver.result.info.iter)

        return run


def _case(name, optimum, players):
    program = Program(public_data("qp") / f"{name}.mat")
    game, peers = program.game(min(players, len(program.c))), {"piqp": program.piqp}
    if optimum == "infeasible":
        return Case(game, statuses=("infeasible",), peers=peers)
    return Case(game, partial(program.attains, float(optimum)), peers=peers)


def programs(players=1, below=np.inf):
    with (public_data("qp") / "optima.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if int(row["variables"]) < below]
    return {row["name"]: partial(_case, row["name"], row["optimum"], players) for row in rows}
