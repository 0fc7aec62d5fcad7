"""The reduced model's arrays, on the host.

The velocity is a sum over [lifts, Z]: one Stokes lift for each boundary term, with known coefficients,
then k divergence-free modes Z. The supremizers R pair with the pressure modes Q_p so that R B^T Q_p^T = I.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from .._case.unknowns import PRESSURE, VELOCITY, Layout
from .._types import Array


@dataclass(frozen=True, eq=False)
class Bases:
    """The reduced bases and the snapshots in them, with one vector in each row.

    The modes Z and the supremizers R are orthonormal in the H1 seminorm.
    """

    velocity: Array  # (lifts + k, velocity unknowns): [lifts, Z]
    supremizers: Array  # (pressure modes, velocity unknowns): R
    pressure: Array  # (pressure modes, pressure unknowns): Q_p
    parameters: Array  # (snapshots, m)
    snapshots: Array  # (snapshots, lifts + k): the snapshots' coefficients
    scalars: dict[str, Array] = field(default_factory=dict)  # (lifts + modes, nodes) each

    @property
    def by_unknown(self) -> dict[str, Array]:
        """Each unknown's whole basis, by name."""
        return {VELOCITY: self.velocity, PRESSURE: self.pressure, **self.scalars}

    def states(self, layout: Layout, coefficients: Mapping[str, Array]) -> Array:
        """Return the states that some unknowns' `coefficients` stand for. Any other unknown is zero."""
        rows = next(iter(coefficients.values())).shape[:-1]
        states = np.zeros((*rows, layout.size))
        for name, part in coefficients.items():
            np.matmul(part, self.by_unknown[name], out=layout.part(states, name))
        return states

    def snapshot_state(self, layout: Layout, number: int) -> Array:
        """Return one snapshot as a state, without its pressure, on which Newton's matrix does not depend."""
        return self.states(layout, {VELOCITY: self.snapshots[number]})


@dataclass(frozen=True, eq=False)
class Rows:
    """The linear terms of the momentum equation, tested with Z or with R."""

    viscous: Array  # (viscosity terms, rows, k)
    lifting: Array  # (viscosity terms, rows, lifts)
    load: Array  # (force terms, rows)


@dataclass(frozen=True, eq=False)
class Operators:
    """The linear terms of an affine case's equations, projected on its bases."""

    velocity: Rows
    pressure: Rows
    supremizer_viscous: Array  # (viscosity terms, pressure modes, pressure modes): R against R
    lift_gram: Array  # (lifts, lifts): mean products of the lifts over the nodes


@dataclass(frozen=True, eq=False)
class SampleMesh:
    """Rows of N(u) u, for any element and dimension. An entry is one cell's share of one row.

    With v = u[unknowns[entry]], an entry is v . tensor[entry] . v[:nodes]:
    the cell's unknowns are listed with the row's own component first.
    """

    points: Array  # (entries,): which sampled row each entry belongs to
    unknowns: Array  # (entries, dimension * nodes), into the rows of `basis`
    tensor: Array  # (entries, dimension * nodes, nodes)
    basis: Array  # (sampled unknowns, lifts + k + pressure modes): [lifts, Z, R] there


@dataclass(frozen=True, eq=False)
class HyperReduction:
    """The few rows of the convection that stand in for all, and the map from them to the reduced equations."""

    rows: Array  # (points,): the sampled velocity unknowns, the paper's P
    mesh: SampleMesh
    projection: Array  # (k + pressure modes, points): the paper's L^T, for [Z, R]


@dataclass(frozen=True, eq=False)
class ReducedOutput:
    """With c the coefficients of [lifts, Z] and p those of the pressure, an output is

    (linear + viscosity weights . viscous + c . quadratic) . c + pressure . p + force weights . load,

    plus the mean of the wall shear. This is its raw value. Parts that vanish may be empty.
    """

    linear: Array
    viscous: Array
    quadratic: Array
    pressure: Array
    load: Array
    wall_viscosity: Array  # (viscosity terms, wall points), times the weights of the mean
    wall_rates: Array  # (lifts + k, tangents, wall points)


@dataclass(frozen=True, eq=False)
class Stability:
    """The full model's growth rates at a few samples. With no samples, the box has not been surveyed."""

    parameters: Array  # (samples, m)
    growth_rates: Array  # (samples,)
    scaled_rates: Array  # (samples,): each over its flow's typical rate
    length_scales: Array  # (m,), for interpolating those; empty if they are not interpolated
    reynolds: float  # the greatest among the samples
    everywhere: bool  # whether the whole box is plainly stable
    branching: bool  # whether the box has several steady flows, so that solves must start on the right one

    @staticmethod
    def unsurveyed(m: int) -> "Stability":
        """Return the survey of a box of m parameters, before any growth rate is known."""
        none = np.zeros(0)
        return Stability(np.zeros((0, m)), none, none, none, reynolds=0.0, everywhere=False, branching=False)
