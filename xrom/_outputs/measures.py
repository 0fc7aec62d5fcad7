"""The raw outputs of a case that is not affine, as sums of integrals. Cubature keeps a few of each one's points."""

from dataclasses import dataclass

import numpy as np

from .._case.case import Case
from .._case.conditions import on_axis
from .._case.outputs import REACTION_KINDS, SCALAR_FLOW, STATISTICS, Output
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._mesh.cutting import both_faces
from .._mesh.mesh import side_nodes, sides_in, touching_sides
from .._numerics.tensors import turning
from .._types import Array
from .integrals import STATISTIC, Integral
from .scalar_flows import scalar_flow_integrals
from .sections import oriented
from .statistics import statistic_points


@dataclass(frozen=True, eq=False)
class Measure:
    """One raw output of a case that is not affine, as a sum of integrals.

    A force or a moment is also minus the residual against its `tests`. A probe or an expression has no integrals.
    """

    output: Output
    integrals: list[Integral]
    nodes: Array  # those of its boundaries
    is_roaming_value: bool = False  # whether it is an expression at a point that the mesh moves past

    @property
    def is_probe(self) -> bool:
        """Whether the output is a field's value at one point."""
        return self.output.kind in ("velocity", "pressure") and not self.output.boundaries

    @property
    def is_reaction(self) -> bool:
        """Whether the output is a force or a moment."""
        return self.output.kind in REACTION_KINDS

    @property
    def is_from_the_residual(self) -> bool:
        """Whether the output is one of those, or a scalar's flow through a boundary on which that is held."""
        return self.is_reaction or any(integral.test is not None for integral in self.integrals)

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
    no_nodes = np.zeros(0, dtype=np.int64)
    if kind == "value" and case.moves and not output.attached:
        return Measure(output, [], no_nodes, is_roaming_value=True)
    if kind in STATISTICS:
        reduction = {"total": "sum", "value": "average"}.get(kind, kind)
        points = statistic_points(case, space, output)
        return Measure(output, [Integral(case, output, STATISTIC, points, reduction)], no_nodes)
    if kind == SCALAR_FLOW:
        return Measure(output, scalar_flow_integrals(case, space, output), no_nodes)
    sides = space.in_fluid(sides_in(mesh, output.boundaries)) if output.boundaries else no_nodes
    nodes = np.unique(side_nodes(mesh, sides))
    parts = {}
    if kind == "flux":
        parts["flux"] = oriented(space, output.boundaries)
    elif kind in ("pressure", "shear"):
        parts[kind] = space.in_fluid(both_faces(mesh, sides))
    elif kind in REACTION_KINDS:
        # Where its boundary ends, the residual on the last node has some of the next boundary's traction.
        parts["traction"] = touching_sides(mesh, sides, space.wetted)
        if with_level:
            parts["normal"] = sides
        if kind == "moment" and not case.symmetric_stress:  # A turning wall feels the true stress.
            parts["stretching"] = sides
    if case.axisymmetric:
        parts = {name: some[~on_axis(mesh, some)] for name, some in parts.items()}
    points_of = {name: Quadrature.on_sides(space, some) for name, some in parts.items() if len(some)}
    if kind == "integral":
        points_of = {"energy": Quadrature.in_cells(space, space.fluid_cells)}
    reduction = "mean" if kind in ("pressure", "shear") else "sum"
    return Measure(output, [Integral(case, output, name, some, reduction) for name, some in points_of.items()], nodes)
