"""A start whose states obey their equation, as a simulation would give them."""

from contextlib import suppress

from sparsegnep.annotations import Vector
from sparsegnep.linalg.libraries import Singular, SuperLU
from sparsegnep.problem.problem import Problem
from sparsegnep.solver.point import functions_at

STEPS, HALVINGS = 100, 20  # of Newton's method, and of each step until the residual falls
SETTLED = 1e-6  # of the first residual: enough for a start


def simulated(problem: Problem, x: Vector) -> Vector:
    """Newton's method on the states alone, with the players' decisions held."""
    assert problem.states is not None
    rows, states, norm = problem.states.common_rows, problem.states.remainder, problem.across.norm
    point = functions_at(problem, x)
    aim = SETTLED * norm(point.rows[rows])
    with suppress(Singular):
        for _ in range(STEPS):
            if not (error := norm(point.rows[rows])) > aim:
                break
            slopes, factor = point.derivatives, SuperLU(pivot=True)
            by_states = slopes.by_y[rows] @ slopes.aggregate[:, states]
            factor.factor((slopes.by_x[rows][:, states] + by_states).tocsc())
            step = factor.solve(point.rows[rows])
            for halving in range(HALVINGS):
                x = point.x.copy()
                x[states] -= 0.5**halving * step
                if (trial := functions_at(problem, x)).is_finite and norm(trial.rows[rows]) < error:
                    break
            else:
                break
            point = trial
    return point.x
