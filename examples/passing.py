"""Two vehicles swap ends of a lane and must keep their distance over a horizon.

Keeping a distance is not convex, so the answer is a local equilibrium.
"""

import casadi as ca
import numpy as np

import sparsegnep as sg

STEPS, STEP_SECONDS, DISTANCE = 20, 0.25, 2.0


def vehicle(model, name, start, goal):
    """Add a point mass that starts at rest, and return its positions (2 x STEPS)."""
    driver = model.player(name)
    position, speed = (driver.variable(2 * STEPS).reshape((2, STEPS)) for _ in range(2))
    thrust = driver.variable(2 * STEPS, lb=-3, ub=3).reshape((2, STEPS))
    driver.subject_to(speed == ca.horzcat([0, 0], speed[:, :-1]) + STEP_SECONDS * thrust)
    driver.subject_to(position == ca.horzcat(start, position[:, :-1]) + STEP_SECONDS * speed)
    driver.minimize(ca.sumsqr(thrust) + 50 * ca.sumsqr(position[:, -1] - goal))
    return position


if __name__ == "__main__":
    model = sg.Model()
    east = vehicle(model, "eastbound", [-5, 0], [5, 0])
    west = vehicle(model, "westbound", [5, 0], [-5, 0])
    squared_gap = ca.sum1((east - west) ** 2)
    model.subject_to(squared_gap >= DISTANCE**2, name="the distance")
    result = sg.solve(model)
    print(result.status, "after", result.iterations, "iterations")
    print("closest approach:", np.sqrt(model.value(result, squared_gap).min()).round(3))
    print(sg.verify(model, result.x))
