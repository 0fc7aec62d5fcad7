"""A flow problem as plain data: all that the solvers need, and all that a model file stores of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, DeviceArray
from .mesh import Mesh
from .parameters import Parameters

MEASURED_KINDS = ("force", "moment", "shear", "pressure", "velocity", "flux", "integral")
OUTPUT_KINDS = (*MEASURED_KINDS, "expression")
REACTION_KINDS = ("force", "moment")
VELOCITY_KINDS = ("velocity", "flux", "integral")  # The others are stresses.


@dataclass(frozen=True, eq=False)
class Terms:
    """A sum of (coefficient of the parameters) * (fixed vector). The vectors are the rows of a CSR matrix."""

    coefficients: tuple[str, ...]
    starts: Array  # (terms + 1,)
    indices: Array
    values: Array
    size: int

    def row(self, term: int) -> Array:
        span = slice(self.starts[term], self.starts[term + 1])
        return np.bincount(self.indices[span], self.values[span], self.size)

    def dense(self) -> Array:
        """(terms, size)"""
        return np.array([self.row(i) for i in range(len(self.coefficients))]).reshape(-1, self.size)

    def combine(self, weights: Array) -> Array:
        """The sum for one sample's `weights` (terms,)."""
        scaled = self.values * np.repeat(weights, np.diff(self.starts))
        return np.bincount(self.indices, scaled, self.size).astype(float, copy=False)


@dataclass(frozen=True)
class Output:
    kind: str  # one of OUTPUT_KINDS
    boundaries: tuple[str, ...] = ()
    point: tuple[float, ...] = ()  # of a probe, or the one that a moment is about
    component: int = 0
    text: str = ""  # of an expression


@dataclass(frozen=True, eq=False)
class Constraints:
    """What holds at nodes whose velocity is not given."""

    guided_nodes: Array
    projectors: Array  # (guided nodes, dimension, dimension): onto the directions in which each may move
    images: Array  # periodic nodes,
    masters: Array  # and those whose velocity they have


class Weights(NamedTuple):
    """The coefficients' values for a batch, each (B, terms), or for one sample, each (terms,)."""

    viscosity: DeviceArray
    boundary: DeviceArray
    force: DeviceArray

    def at(self, rows: int | slice | Array) -> "Weights":
        return Weights(*(part[rows] for part in self))

    def moved(self, step: "Weights", sign: float) -> "Weights":
        return Weights(*(part + sign * change for part, change in zip(self, step, strict=True)))


@dataclass(frozen=True, eq=False)
class Case:
    """A velocity vector holds every node's x component, then every node's y component, and so on.

    The equations are divided by the density: so are the viscosity and the force here, and the solvers' pressure.
    """

    mesh: Mesh
    parameters: Parameters
    viscosity: Terms  # over (quadrature points, cells)
    boundary: Terms  # velocity vectors that vanish away from `fixed_nodes`
    force: Terms  # load vectors: the body force's, and then those of the pressures given on the boundary
    body_force_terms: int
    fixed_nodes: Array
    constraints: Constraints
    enclosed: bool
    axisymmetric: bool
    symmetric_stress: bool
    density: str  # an expression of the parameters
    outputs: dict[str, Output]
    source: str  # the case file's text or a label, for people to read

    @property
    def dimension(self) -> int:
        return int(self.mesh.nodes.shape[1])

    @property
    def pressure_width(self) -> int:
        """The pressure unknowns of one cell. The first is the value at its centre."""
        return self.dimension + 1

    @cached_property
    def has_expressions(self) -> bool:
        return any(output.kind == "expression" for output in self.outputs.values())

    @property
    def reports_raw(self) -> bool:
        """Whether the outputs are just what the solvers find."""
        return self.density == "1" and not self.has_expressions

    def densities(self, values: Array) -> Array:
        """(B,)"""
        return self.parameters.evaluate([self.density], values)[:, 0]

    def weights(self, values: Array) -> Weights:
        parts = (self.viscosity, self.boundary, self.force)
        return Weights(*(self.parameters.evaluate(part.coefficients, values) for part in parts))

    def weight_slopes(self, values: Array, parameter: int, length: float) -> Weights:
        """`length` times the weights' derivative by one parameter, exact by a complex step."""
        step = 1e-30
        shifted = values.astype(complex)
        shifted[:, parameter] += 1j * step * length
        return Weights(*(part.imag / step for part in self.weights(shifted)))
