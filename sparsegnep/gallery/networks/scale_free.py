"""Peer effects on a scale-free graph, which has no small separators."""

import numpy as np
from scipy import sparse

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.gallery.networks.shares import own_family
from sparsegnep.games.expressions import matmul
from sparsegnep.games.model import Model
from sparsegnep.games.partition import partition


def _friendships(people: int, each: int, rng: np.random.Generator) -> Sparse:
    """Newcomers befriend the ends of earlier links, and so people in proportion to their degree."""
    ends = [0, 1]
    for link, draw in enumerate(rng.random(each * (people - 2)).tolist()):
        earlier_ends = 2 + 2 * each * (link // each)
        ends += [2 + link // each, ends[int(draw * earlier_ends)]]
    graph = sparse.csr_array((np.ones(len(ends) // 2), (ends[::2], ends[1::2])), (people, people))
    return (graph + graph.T).sign()


class ScaleFree:
    """A person's effort has a linear benefit, a quadratic cost, and a gain from friends' efforts.

    For one person in ten, the total effort of that person and their friends has a shared cap.
    """

    friends, spillover = 3, 0.8

    def __init__(self, size: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.people = people = max(10, size)
        graph = _friendships(people, self.friends, rng)
        scale = sparse.diags_array(graph.sum(1) ** -0.5)
        self.influence = self.spillover * scale @ graph @ scale
        self.benefit = rng.normal(1, 1, people)
        capped = rng.choice(people, people // 10, replace=False)
        self.circles = (graph + sparse.eye_array(people)).tocsr()[capped]
        effort = np.zeros(people)
        for _ in range(20):  # best responses, towards the equilibrium without caps
            effort = np.maximum(self.benefit + self.influence @ effort, 0)
        self.cap = (1 + self.circles @ effort) * rng.uniform(0.6, 1.5, len(capped))

    def split(self, ranks: int) -> Vector:
        """Each person's rank."""
        return partition(self.influence + sparse.eye_array(self.people), ranks)

    def model(self, own: Vector | None = None) -> Model:
        """x holds the efforts."""
        model = Model()
        people, own = own_family(model, "person", self.people, own)
        effort = people.variable(lb=0, name="effort")
        efforts = people.sum(effort, at=own[:, None], size=self.people)
        from_friends = people.take(matmul(self.influence, efforts), own[:, None])
        people.maximize((people.data(self.benefit[own]) + from_friends) * effort - effort**2 / 2)
        model.subject_to(matmul(self.circles, efforts) <= self.cap, name="neighbourhood limit")
        return model
