"""The Models behind the samples that release 65c71dd stored, in the terms that it knew."""

import casadi as ca
import numpy as np

import sparsegnep as sg


def canal(steps=6):
    """One family reads the level and another does not. Each member feeds a single stretch."""
    model = sg.Model()
    level = model.state(steps, ub=2.5, name="level")
    fed = 0
    for name, minds in (("miller", 1), ("farmer", 0)):
        members = model.players(steps, name)
        inflow = members.variable(lb=0, name="inflow")
        fed += members.sum(inflow, at=np.arange(steps))
        wish = members.data(np.linspace(1, 2, steps), name="wish")
        members.minimize((inflow - wish) ** 2 + minds * 0.1 * ca.sumsqr(level - 1))
    model.define(level, level == 0.5 * ca.vertcat(0, level[:-1]) + fed)
    return model


def nested_sums(count=5):
    """A sum whose terms read entries of another sum, through a formula that mixes them."""
    model, where = sg.Model(), np.arange(count) % 3
    firms = model.players(count, "firm")
    output = firms.variable(lb=0, start=1, name="output")
    sold = firms.sum(output, at=where)
    crowding = firms.take(ca.sqrt(1 + sold + sold[[1, 2, 0]]), where % 2)
    damage = firms.sum(output * crowding)
    value = firms.data(np.linspace(4, 6, count), name="value")
    firms.maximize(value * output - output**2 - 0.01 * damage**2)
    model.subject_to(ca.sum1(sold) <= 6)
    return model


def mixed_traffic(links=4):
    """Two families whose sums are only read together, with a lorry counting as 2.5 cars."""
    model, load, kinds = sg.Model(), 0, []
    for name, units in (("car", 1), ("lorry", 2.5)):
        where = np.arange(2 * links) % links
        drivers = model.players(2 * links, name)
        trips = drivers.variable(lb=0, name="trips")
        load += units * drivers.sum(trips, at=where)
        kinds.append((drivers, trips, where))
    for drivers, trips, where in kinds:
        value = drivers.data(np.linspace(3, 9, 2 * links), name="value")
        drivers.maximize(trips * (value - trips - drivers.take((load / 4) ** 2, where)))
    model.subject_to(load <= 5)
    return model
