"""The elasticities and reference costs of a routing game, checked against its trips."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.inputs import as_number
from sparsegnep.networks.roads.classes import Vehicles, per_class
from sparsegnep.networks.roads.delays import LinkCosts
from sparsegnep.networks.roads.files.skim_table import read_skims
from sparsegnep.networks.roads.network import RoadNetwork
from sparsegnep.networks.roads.skims import costs_between
from sparsegnep.networks.roads.travellers import zone_places
from sparsegnep.problem.patterns import entry_rows, with_values

LARGEST_ELASTICITY = 10.0  # beyond it, trips are too few digits of those that stay at home


class DemandCurves(NamedTuple):
    """Per class. The trips of a pair whose reference cost is 0 stay as they are."""

    elasticity: Vector
    reference: list[Sparse]  # with the pattern of its trips

    def at(self, vehicle_class: Vector, origin: Vector, node: Vector) -> tuple[Vector, Vector]:
        """The elasticity and the reference cost of these trips."""
        reference = np.zeros(len(origin))
        for index, costs in enumerate(self.reference):
            if (own := vehicle_class == index).any():
                reference[own] = costs[origin[own], node[own]]
        return self.elasticity[vehicle_class] * (reference > 0), reference


def demand_curves(
    roads: RoadNetwork, classes: Sequence[Vehicles], elasticity: Any, reference_costs: Any
) -> DemandCurves | None:
    """None if all demand is fixed."""
    names = [vehicles.name for vehicles in classes]
    if elasticity is None and reference_costs is not None:
        raise ValueError("reference_costs have no effect without an elasticity")
    values = [
        as_number(value, "elasticity", below=LARGEST_ELASTICITY, closed=True)
        for value in per_class(elasticity, names, "elasticity", 0.0)
    ]
    if not any(values):
        return None
    if isinstance(reference_costs, str | os.PathLike):
        tables = read_skims(reference_costs, zone_places(roads, classes)[0], names)
        reference_costs = dict(zip(names, tables, strict=True))
    reference = []
    for vehicles, value, given in zip(
        classes, values, per_class(reference_costs, names, "reference_costs", None), strict=True
    ):
        if not value:
            costs = np.zeros(vehicles.trips.nnz)
        elif given is None:
            costs = _on_empty_roads(roads, vehicles)
        else:
            costs = _given(roads, classes, vehicles, given)
        reference.append(with_values(vehicles.trips, costs))
    return DemandCurves(np.array(values), reference)


def _on_empty_roads(roads: RoadNetwork, vehicles: Vehicles) -> Vector:
    """A trip without a route stays fixed, so that the solver names it."""
    empty = LinkCosts(roads)(np.zeros(len(roads.tail)))[0]
    origin, destination = entry_rows(vehicles.trips), vehicles.trips.indices
    costs = costs_between(roads, origin, destination, np.where(vehicles.is_open, empty, np.inf))
    return np.nan_to_num(costs, posinf=0.0)


def _given(
    roads: RoadNetwork, classes: Sequence[Vehicles], vehicles: Vehicles, given: Any
) -> Vector:
    name = "reference_costs" + f" of class {vehicles.name!r}" * (len(classes) > 1)
    labels, _, place = zone_places(roads, classes)
    try:
        table, shape = np.asarray(given, dtype=float), (len(labels), len(labels))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, not {type(given).__name__}") from None
    if table.shape not in ((), shape):
        raise ValueError(f"{name} must be zones x zones, {shape}, but have the shape {table.shape}")
    origin, destination = place[entry_rows(vehicles.trips)], place[vehicles.trips.indices]
    costs = np.broadcast_to(table, shape)[origin, destination]
    if not (is_sound := (costs >= 0) & (costs < np.inf)).all():
        trip = np.argmin(is_sound)
        value = "no value" if np.isnan(costs[trip]) else f"{costs[trip]:g}"
        raise ValueError(
            f"{name} have {value} for the trip from {labels[origin[trip]]} to "
            f"{labels[destination[trip]]}, but must be finite and not negative"
        )
    return np.asarray(costs)
