"""Carriers that move containers over a rail network, hour by hour: a time-expanded graph."""

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.gallery.networks.graphs import adding_at, planar_links
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model


class FreightTimetable:
    """Containers appear at stations, and travel or wait until they reach one of a carrier's ports.

    A train takes one to three hours, and the day is a cycle. Its price rises with its total load,
    on which it has a shared limit. At a high cost a container may always leave by lorry.
    """

    carriers, hours = 3, 12
    waiting_cost, lorry_cost = 0.5, 30.0

    def __init__(self, size: int, seed: int) -> None:
        rng, hours = np.random.default_rng(seed), self.hours
        stations = max(8, round(size / (5 * self.carriers * hours)))
        tail, head, length = planar_links(np.sqrt(stations) * rng.random((stations, 2)), rng)
        tail, head, length = np.r_[tail, head], np.r_[head, tail], np.tile(length, 2)
        duration = np.clip(np.ceil(1.5 * length), 1, 3).astype(int)
        hour, events = np.arange(hours), stations * hours  # an event is a station at an hour
        departure = hours * tail[:, None] + hour
        arrival = hours * head[:, None] + (hour + duration[:, None]) % hours
        next_hour = hours * np.arange(stations)[:, None] + (hour + 1) % hours
        # What leaves each event, less what reaches it.
        self.trains = adding_at(departure, events) - adding_at(arrival, events)
        self.yards = sparse.eye_array(events) - adding_at(next_hour, events)
        appears = rng.random((self.carriers, events)) < 0.3
        self.containers = appears * rng.uniform(1, 10, appears.shape)
        is_port = rng.random((self.carriers, stations)) < 0.1
        self.exit_cost = np.where(is_port, 1.0, self.lorry_cost).repeat(hours, 1)
        self.fare = (1 + 2 * length).repeat(hours)
        self.slope = rng.uniform(0.05, 0.3, len(length)).repeat(hours)
        self.limit = rng.uniform(5, 25, len(length)).repeat(hours)

    def model(self) -> Model:
        """x holds the containers that each carrier loads, keeps waiting, and hands over."""
        model, (events, trains) = Model(), self.trains.shape
        carriers = model.players(self.carriers, "carrier")
        loaded = carriers.variable(trains, lb=0, name="loaded")
        waiting = carriers.variable(events, lb=0, name="waiting")
        delivered = carriers.variable(events, lb=0, name="delivered")
        load = carriers.sum(loaded)
        freight = ca.dot(self.fare + self.slope * load, loaded)
        handling = ca.dot(carriers.data(self.exit_cost), delivered)
        carriers.minimize(freight + self.waiting_cost * ca.sum1(waiting) + handling)
        leaving = matmul(self.trains, loaded) + matmul(self.yards, waiting) + delivered
        carriers.subject_to(leaving == carriers.data(self.containers), name="conservation")
        model.subject_to(load <= self.limit, name="train limit")
        return model
