"""Users who split their rates over two or three paths of a planar communication network."""

import casadi as ca
import numpy as np
from scipy import sparse, spatial

from sparsegnep.annotations import Vector
from sparsegnep.gallery.networks.shares import own_family
from sparsegnep.games.model import Model
from sparsegnep.games.partition import partition


def _greedy_paths(spots: Vector, here: Vector, server: Vector) -> tuple[Vector, Vector]:
    """Each path's links, padded with its last one, and 1 for those that are no padding.

    A router forwards to the neighbour nearest the server, which on a Delaunay graph always arrives.
    """
    first, adjacent = spatial.Delaunay(spots).vertex_neighbor_vertices
    exits = np.minimum(first[:-1, None] + np.arange(np.diff(first).max()), first[1:, None] - 1)
    link, hops, real = np.zeros_like(here), [], []
    while (moving := here != server).any():
        distance = np.linalg.norm(spots[adjacent[exits[here]]] - spots[server, None], axis=2)
        link = np.where(moving, exits[here, distance.argmin(1)], link)
        here = adjacent[link]
        hops.append(link)
        real.append(moving)
    return np.transpose(hops), np.transpose(real).astype(float)


class Multipath:
    """Each gains the logarithm of its total rate, and loses its traffic's M/M/1 delay.

    Users weigh delay differently, so the game has no potential. Each link has a shared limit.
    """

    most_load = 0.8  # of a link's service rate

    def __init__(self, size: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        users = max(20, round(size / 2.5))
        self.paths = np.sort(rng.integers(2, 4, users))
        self.user = np.arange(users).repeat(self.paths)
        spots = rng.random((max(40, users // 8), 2))
        nearby = spatial.KDTree(spots).query(rng.random((users, 2)), 40)[1]
        entry = nearby[:, :3][np.arange(3) < self.paths[:, None]]
        server = nearby[np.arange(users), rng.integers(10, 40, users)]
        hops, self.real = _greedy_paths(spots, entry, server[self.user])
        links, self.hops = np.unique(hops, return_inverse=True)
        path, hop = self.real.nonzero()
        entries = np.ones(len(path)), (self.hops[path, hop], path)
        self.routes = sparse.csr_array(entries, (len(links), len(self.user)))
        self.service = (2 + self.routes.sum(1)) * rng.uniform(0.4, 1.6, len(links))
        self.value = rng.uniform(1, 4, users)
        self.impatience = rng.uniform(0.2, 1.2, users)

    def split(self, ranks: int) -> Vector:
        """Each user's rank."""
        path, place = self.real.nonzero()
        uses = np.ones(len(path)), (self.user[path], self.hops[path, place])
        return partition(sparse.csr_array(uses), ranks, sizes=np.bincount(self.user[path]) + 1)

    def model(self, own: Vector | None = None) -> Model:
        """x holds the rate on each path."""
        model = Model()
        users, own = own_family(model, "user", len(self.paths), own)
        own_paths = np.flatnonzero(np.isin(self.user, own))
        paths = users.items(self.user[own_paths], "path")
        rate = paths.variable(lb=0, start=0.1, name="rate")
        path, place = self.real[own_paths].nonzero()
        hops, link = paths.items(path, "hop"), self.hops[own_paths[path], place]
        load = hops.sum(rate, at=link, size=len(self.service))
        delay = paths.total(hops.take(1 / (self.service - load), link))
        utility = users.data(self.value[own]) * ca.log(users.total(rate))
        users.maximize(utility - users.data(self.impatience[own]) * users.total(rate * delay))
        model.subject_to(load <= self.most_load * self.service, name="link limit")
        return model
