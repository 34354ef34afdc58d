"""Classes of vehicles, which share the roads but differ in size, value of time and rights."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, NamedTuple

from sparsegnep.annotations import Sparse, Vector
from sparsegnep.games.inputs import as_number, as_vector
from sparsegnep.networks.roads.network import RoadNetwork, as_links
from sparsegnep.networks.roads.trips import trip_matrix
from sparsegnep.networks.roads.uses import CAR, open_links


@dataclass(frozen=True, eq=False)
class VehicleClass:
    """Vehicles with trips of their own, beside the network's, which are by car.

    On a link each pays value_of_time times its cost, its charge, and pce times its toll.

    Attributes:
        name: For tables and messages.
        trips: The arrays (origin, destination, demand), in vehicles.
        pce: The car units as which one vehicle counts in a link's flow.
        value_of_time: What a unit of link cost is worth to it, where a car's is 1.
        charges: What one vehicle pays on each link. By default pce times the game's charges.
        banned: The links that it may not use, as indices or as a mask.
        use: Its name among the network's `allowed_uses`. By default `name`.
    """

    name: str
    trips: Any
    _: KW_ONLY
    pce: float = 1.0
    value_of_time: float = 1.0
    charges: Any = None
    banned: Any = None
    use: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"a class's name must be some text, not {self.name!r}")
        if not (isinstance(self.trips, tuple | list) and len(self.trips) == 3):
            raise ValueError(f"trips of class {self.name!r} must be (origin, destination, demand)")
        if not isinstance(self.use, str | None):
            raise ValueError(f"use of class {self.name!r} must be some text, not {self.use!r}")
        as_number(self.pce, f"pce (the car units) of class {self.name!r}")
        as_number(self.value_of_time, f"value_of_time of class {self.name!r}")


class Vehicles(NamedTuple):
    """A class on a certain network. The game counts its flows in car units, and costs in money."""

    name: str
    pce: float
    worth: float  # of a unit of link cost, per car unit
    own_charges: Vector | None  # per car unit; None where the game's apply
    is_open: Vector  # per link
    trips: Sparse  # nodes x nodes, in vehicles

    def charges(self, of_the_game: Vector) -> Vector:
        """Per link and car unit."""
        return of_the_game if self.own_charges is None else self.own_charges


def as_classes(given: Any) -> tuple[VehicleClass, ...]:
    """One or several, checked."""
    classes = [given] if isinstance(given, VehicleClass) else () if given is None else given
    if isinstance(classes, str) or not isinstance(classes, Sequence):
        raise ValueError(f"classes must be a list of VehicleClass, not {type(given).__name__}")
    for index, item in enumerate(classes):
        if not isinstance(item, VehicleClass):
            raise ValueError(f"classes[{index}] must be a VehicleClass, not {type(item).__name__}")
        if any(other.name == item.name for other in classes[:index]):
            raise ValueError(f"two classes have the name {item.name!r}")
    return tuple(classes)


def on_network(roads: RoadNetwork, classes: Sequence[VehicleClass], cars: Sparse) -> list[Vehicles]:
    """First the cars, which make the trips `cars`, and then the classes."""
    name, links = CAR, len(roads.tail)
    while any(item.name == name for item in classes):
        name = f"other {name}"
    placed = [Vehicles(name, 1.0, 1.0, None, open_links(roads.allowed_uses, CAR, links), cars)]
    for item in classes:
        label, pce = f"class {item.name!r}", float(item.pce)
        is_open = open_links(roads.allowed_uses, item.use or item.name, links)
        if item.banned is not None:
            is_open[as_links(item.banned, links, f"banned of {label}")] = False
        charges = item.charges
        if charges is not None:
            charges = as_vector(charges, links, f"charges of {label}") / pce
        trips = trip_matrix(roads, item.trips, label)
        placed.append(Vehicles(item.name, pce, item.value_of_time / pce, charges, is_open, trips))
    return placed


def class_index(given: Any, names: Sequence[str], argument: str = "vehicle_class") -> int:
    """The place of a class, which is given as itself, by its name, or by that place."""
    name = given.name if isinstance(given, VehicleClass) else given
    if isinstance(name, str) and name in names:
        return list(names).index(name)
    if isinstance(name, Integral) and not isinstance(name, bool) and int(name) in range(len(names)):
        return int(name)
    known = ", ".join(map(repr, names))
    raise ValueError(f"{argument} names the unknown class {name!r}; the classes are {known}")


def per_class(given: Any, names: Sequence[str], argument: str, default: Any) -> list[Any]:
    """From a dict by class, or from one value for all."""
    if not isinstance(given, dict):
        return [default if given is None else given] * len(names)
    values = {class_index(key, names, argument): value for key, value in given.items()}
    return [values.get(index, default) for index in range(len(names))]
