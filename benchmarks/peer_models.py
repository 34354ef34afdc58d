"""Our games in each peer's best form. Each function returns a call that yields the totals y."""

import numpy as np
from scipy import sparse

from sparsegnep.networks import MarketGame, RoutingGame


def _rows_with_totals(game):
    """All rows over (x, y), with y = B x among them, and their limits."""
    B = game._aggregate
    k, n = B.shape
    constraints, largest = game.constraints, np.full(k, np.inf)
    if isinstance(game, RoutingGame):  # a link's limit is a bound on its total
        constraints, largest = constraints[:1], game.link_limits
    rows = [
        sparse.hstack([item.A, sparse.csr_array((len(item.lb), k))], format="csr")
        for item in constraints
    ]
    if isinstance(game, MarketGame):  # a bus's balance needs only its total sales
        link = sparse.hstack([B, -sparse.eye_array(k)], format="csr")
        rows[0] = (
            rows[0]
            - sparse.eye_array(len(game.grid.bus), format="csr")[:, game._parts.markets] @ link
        )
    A = sparse.vstack([*rows, sparse.hstack([B, -sparse.eye_array(k)])], format="csr")
    lb, ub = (
        np.concatenate([*(getattr(item, side) for item in constraints), np.zeros(k)])
        for side in ("lb", "ub")
    )
    return A, lb, ub, np.r_[game.lb, np.full(k, -np.inf)], np.r_[game.ub, largest], n


def _potential(game):
    """P and q of the quadratic potential of a game whose U is Bᵀ times a diagonal."""
    x, y = np.zeros(len(game.lb)), np.zeros(game._aggregate.shape[0])
    S, U = game.jacobian(x, y)
    P = sparse.csc_matrix(sparse.diags_array(np.r_[S.diagonal(), U.max(axis=0).toarray().ravel()]))
    return P, np.r_[game.gradient(x, y), y]


def piqp(game):
    import piqp as library

    (P, q), (A, lb, ub, x_lb, x_ub, n) = _potential(game), _rows_with_totals(game)
    equal, ranged = lb == ub, (lb != ub) & (np.isfinite(lb) | np.isfinite(ub))
    limits = (sparse.csc_matrix(A[ranged]), lb[ranged], ub[ranged]) if ranged.any() else (None,) * 3

    def run():
        solver = library.SparseSolver()
        solver.setup(P, q, sparse.csc_matrix(A[equal]), ub[equal], *limits, x_lb, x_ub)
        solver.solve()
        return solver.result.x[n:]

    return run


def clarabel(game):
    import clarabel as library

    (P, q), (A, lb, ub, x_lb, x_ub, n) = _potential(game), _rows_with_totals(game)
    A, lb, ub = (
        sparse.vstack([A, sparse.eye_array(len(q))], format="csr"),
        np.r_[lb, x_lb],
        np.r_[ub, x_ub],
    )
    equal = lb == ub
    below, above = np.isfinite(lb) & ~equal, np.isfinite(ub) & ~equal
    rows = sparse.csc_matrix(sparse.vstack([A[equal], -A[below], A[above]]))
    cones = [
        library.ZeroConeT(int(equal.sum())),
        library.NonnegativeConeT(int(below.sum() + above.sum())),
    ]
    settings = library.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    limits = np.r_[ub[equal], -lb[below], ub[above]]
    return lambda: np.array(
        library.DefaultSolver(P, q, rows, limits, cones, settings).solve().x[n:]
    )


def ipopt(game):
    """The Beckmann program."""
    import casadi as ca

    roads, (A, lb, ub, x_lb, x_ub, n) = game.roads, _rows_with_totals(game)
    z = ca.MX.sym("z", len(x_lb))
    y, power = z[n:], roads.power + 1
    delay = ca.DM(roads.b * roads.capacity / power) * (y / ca.DM(roads.capacity)) ** ca.DM(power)
    problem = {
        "x": z,
        "f": ca.dot(ca.DM(roads.free_flow_time), y + delay),
        "g": ca.DM(sparse.csc_matrix(A)) @ z,
    }
    linear = {"jac_c_constant": "yes", "print_level": 0, "sb": "yes"}
    solver = ca.nlpsol("beckmann", "ipopt", problem, {"print_time": False, "ipopt": linear})
    return lambda: solver(x0=1, lbx=x_lb, ubx=x_ub, lbg=lb, ubg=ub)["x"].full().ravel()[n:]


def nashopt(game):
    from nashopt import GNEP_LQ

    x, B, (balance,) = np.zeros(len(game.lb)), game._aggregate, game.constraints
    S, U = game.jacobian(x, B @ x)
    Q, c, players = (S + U @ B).toarray(), game.gradient(x, B @ x), len(game.sizes)

    def run():
        dense = {"lb": x, "Aeq": balance.A.toarray(), "beq": balance.ub}
        problem = GNEP_LQ(
            game.sizes.tolist(),
            [Q] * players,
            [c] * players,
            variational=True,
            solver="dr_daqp",
            **dense,
        )
        return B @ problem.solve().x

    return run


PROGRAM_TOLERANCE = 1e-8


def program_by_piqp(program):
    """For a network game's potential. The call yields the optimum, or None."""
    import piqp as library

    P, A, G = map(sparse.csc_matrix, (program.P, program.A, program.G))

    def run():
        solver = library.SparseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, PROGRAM_TOLERANCE)
        solver.setup(
            P, program.c, A, program.b, G, program.low, program.high, program.lb, program.ub
        )
        return solver.result.info.primal_obj if solver.solve() == library.PIQP_SOLVED else None

    return run


def program_by_clarabel(program):
    """For a network game's potential. The call yields the optimum, or None."""
    import clarabel as library

    limited = sparse.vstack([program.G, sparse.eye_array(len(program.c))], format="csr")
    low, high = np.append(program.low, program.lb), np.append(program.high, program.ub)
    below, above = np.isfinite(low), np.isfinite(high)
    rows = sparse.csc_matrix(sparse.vstack([program.A, -limited[below], limited[above]]))
    limits = np.r_[program.b, -low[below], high[above]]
    equalities = len(program.b)
    cones = [library.ZeroConeT(equalities), library.NonnegativeConeT(len(limits) - equalities)]
    upper = sparse.csc_matrix(sparse.triu(program.P))
    settings = library.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = PROGRAM_TOLERANCE

    def run():
        solution = library.DefaultSolver(upper, program.c, rows, limits, cones, settings).solve()
        return solution.obj_val if solution.status == library.SolverStatus.Solved else None

    return run
