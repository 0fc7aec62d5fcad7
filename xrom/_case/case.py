"""A flow problem as plain data: all that the solvers need, and all that a model file stores of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._types import Array, DeviceArray
from .mesh import Mesh
from .parameters import Parameters

OUTPUT_KINDS = ("force", "pressure", "velocity", "flux", "integral")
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
    boundary: str
    point: tuple[float, ...]
    component: int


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
    """A velocity vector holds every node's x component, then every node's y component, and so on."""

    mesh: Mesh
    parameters: Parameters
    viscosity: Terms  # over (quadrature points, cells)
    boundary: Terms  # velocity vectors that vanish away from `fixed_nodes`
    force: Terms  # load vectors
    fixed_nodes: Array
    enclosed: bool
    outputs: dict[str, Output]
    source: str  # the case file's text or a label, for people to read

    @property
    def dimension(self) -> int:
        return int(self.mesh.nodes.shape[1])

    @property
    def pressure_width(self) -> int:
        """The pressure unknowns of one cell. The first is the value at its centre."""
        return self.dimension + 1

    def weights(self, values: Array) -> Weights:
        parts = (self.viscosity, self.boundary, self.force)
        return Weights(*(self.parameters.evaluate(part.coefficients, values) for part in parts))

    def weight_slopes(self, values: Array, parameter: int, length: float) -> Weights:
        """`length` times the weights' derivative by one parameter, exact by a complex step."""
        step = 1e-30
        shifted = values.astype(complex)
        shifted[:, parameter] += 1j * step * length
        return Weights(*(part.imag / step for part in self.weights(shifted)))
