"""A power grid in the DC approximation."""

from dataclasses import dataclass

import numpy as np

from sparsegnep.annotations import Sparse, Vector


@dataclass(frozen=True, eq=False)
class DcLines:
    """A line takes in a flow between lb and ub, and gives out (1 - loss) * flow - fixed_loss."""

    start: Vector  # positions among the buses
    end: Vector
    in_service: Vector
    lb: Vector
    ub: Vector
    fixed_loss: Vector
    loss: Vector
    cost: Vector  # per MW of flow


@dataclass(frozen=True, eq=False)
class UserRows:
    """lb <= by_angles @ angles + by_outputs @ outputs <= ub."""

    by_angles: Sparse
    by_outputs: Sparse
    lb: Vector
    ub: Vector


@dataclass(frozen=True, kw_only=True, eq=False)
class Grid:
    """Buses, generators and branches in file order, in MW, $/h and radians.

    A branch obeys conducts * (angle difference - shift) = reactance * flow. Generators
    are split into blocks, each with a polynomial cost; a piecewise-linear one has several.
    """

    bus: Vector  # ids
    load: Vector
    shunt: Vector
    is_reference: Vector
    generator_bus: Vector  # positions in `bus`, like the branches' ends
    generator_in_service: Vector
    generator_capacity: Vector
    block_generator: Vector
    block_lb: Vector
    block_ub: Vector
    block_cost: Vector  # blocks x coefficients, lowest power first
    branch_from: Vector
    branch_to: Vector
    branch_in_service: Vector
    conducts: Vector
    reactance: Vector  # radians per MW
    shift: Vector
    rating: Vector
    angle_lb: Vector
    angle_ub: Vector
    reference_angle: Vector | float = 0.0  # per bus; only those of reference buses count
    dc_lines: DcLines | None = None
    user_rows: UserRows | None = None

    def block_costs(self, output: Vector, derivative: int = 0) -> Vector:
        """Each block's cost at its output, or a derivative of that."""
        coefficients = np.polynomial.polynomial.polyder(self.block_cost.T, derivative)
        return np.asarray(np.polynomial.polynomial.polyval(output, coefficients, tensor=False))

    def __repr__(self) -> str:
        return (
            f"Grid({len(self.bus)} buses, {len(self.generator_bus)} generators, "
            f"{len(self.branch_from)} branches)"
        )
