"""The raw outputs of a case that is not affine, as sums of integrals. Cubature keeps a few of each one's points."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._case.case import REACTION_KINDS, Case, Output
from .._case.conditions import on_axis
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._mesh.cutting import both_faces
from .._mesh.mesh import adjoining, side_nodes, sides_in
from .._numerics.tensors import turning
from .._types import Array
from .sections import oriented


class Integral(NamedTuple):
    """One integral of an output, and the points that it is a sum over."""

    kind: str  # as `integrands.measured` knows it
    quadrature: Quadrature


@dataclass(frozen=True, eq=False)
class Measure:
    """One raw output of a case that is not affine, as a sum of integrals.

    A force or a moment is also minus the residual against its `tests`. A probe or an expression has no integrals.
    """

    output: Output
    integrals: list[Integral]
    mean: bool  # whether its one integral is divided by the area
    nodes: Array  # those of its boundaries

    @property
    def is_probe(self) -> bool:
        """Whether the output is a field's value at one point."""
        return self.output.kind in ("velocity", "pressure") and not self.output.boundaries

    @property
    def is_reaction(self) -> bool:
        """Whether the output is a force or a moment."""
        return self.output.kind in REACTION_KINDS

    def tests(self, space: Space, displacements: Array) -> Array:
        """Return the velocities (tests, unknowns) against which the residual gives a force or a moment.

        The first is on the unmoved mesh. A moment's turns with its nodes, so it has one more for each of the
        `displacements`.
        """
        if self.output.kind == "force":
            tests = np.zeros((1, space.dimension, space.n_nodes))
            tests[0, self.output.component, self.nodes] = 1
            return tests.reshape(1, -1)
        arms = np.vstack([(space.mesh.nodes - self.output.point).T.ravel(), displacements])
        arms = arms.reshape(len(arms), space.dimension, -1).swapaxes(0, 1)
        tests = np.zeros((arms.shape[1], space.dimension, space.n_nodes))
        tests[:, :, self.nodes] = turning(arms[:, :, self.nodes], self.output.component).swapaxes(0, 1)
        return tests.reshape(len(tests), -1)


def measure(case: Case, space: Space, output: Output, *, with_level: bool = False) -> Measure:
    """Return the integrals that make up one raw output.

    If a constant pressure is to be added afterwards, `with_level` gives a force the integral that it multiplies.
    """
    mesh = space.mesh
    kind = output.kind
    sides = sides_in(mesh, output.boundaries) if output.boundaries else np.zeros(0, dtype=np.int64)
    nodes = np.unique(side_nodes(mesh, sides))
    parts = {}
    if kind == "flux":
        parts["flux"] = oriented(space, output.boundaries)
    elif kind in ("pressure", "shear"):
        parts[kind] = both_faces(mesh, sides)
    elif kind in REACTION_KINDS:
        # Where its boundary ends, the residual on the last node has some of the next boundary's traction.
        parts["traction"] = adjoining(mesh, sides)
        if with_level:
            parts["normal"] = sides
        if kind == "moment" and not case.symmetric_stress:  # A turning wall feels the true stress.
            parts["stretching"] = sides
    if case.axisymmetric:
        parts = {name: some[~on_axis(mesh, some)] for name, some in parts.items()}
    integrals = [Integral(name, Quadrature.on_sides(space, some)) for name, some in parts.items() if len(some)]
    if kind == "integral":
        integrals = [Integral("energy", Quadrature.in_cells(space, np.arange(space.n_cells)))]
    return Measure(output, integrals, mean=kind in ("pressure", "shear"), nodes=nodes)
