"""A case's outputs as forms in the velocity and pressure."""

from dataclasses import dataclass

import numpy as np

from .._case.case import Output, Weights
from .._types import Array
from .equations import Equations, each_component
from .probe import probes


@dataclass(frozen=True, eq=False)
class OutputForm:
    """output = (velocity + weights . viscous) . u + pressure . p - test . (N(u) u - load) + energy u . M u"""

    velocity: Array  # (velocity unknowns,)
    viscous: Array  # (viscosity terms, velocity unknowns); no rows unless this is a force
    pressure: Array  # (pressure unknowns,)
    test: Array  # (velocity unknowns,)
    energy: float

    def value(self, equations: Equations, weights: Weights, velocity: Array, pressure: Array) -> float:
        total = self.velocity @ velocity + self.pressure @ pressure
        if len(self.viscous):
            load = equations.case.force.combine(weights.force)
            total += weights.viscosity @ (self.viscous @ velocity)
            total -= self.test @ (equations.momentum(velocity, wind=velocity) - load)
        if self.energy:
            total += self.energy * velocity @ each_component(equations.space.mass, velocity)
        return float(total)


def output_form(equations: Equations, output: Output) -> OutputForm:
    space = equations.space
    velocity, test = np.zeros((2, 2, space.n_nodes))
    viscous, pressure = np.zeros((0, equations.n_velocity)), np.zeros(equations.n_pressure)
    if output.kind == "velocity":
        velocity[output.component] = probes(space, np.array([output.point])).velocity.toarray()[0]
    elif output.kind == "pressure":
        pressure = probes(space, np.array([output.point])).pressure.toarray()[0]
    elif output.kind == "flux":
        trace = space.trace(space.mesh.boundaries[output.boundary])
        np.add.at(velocity.T, space.mesh.cells[trace.cells], trace.values.mT @ trace.normals)
    elif output.kind == "force":
        test[output.component, space.mesh._side_nodes(space.mesh.boundaries[output.boundary])] = 1
        viscous, pressure = _reaction(equations, output, test)
    return OutputForm(velocity.ravel(), viscous, pressure, test.ravel(), 0.5 * (output.kind == "integral"))


def _reaction(equations: Equations, output: Output, test: Array) -> tuple[Array, Array]:
    """The viscous and pressure parts of a force, which is minus the residual on the boundary's nodes.

    Where the boundary ends, its last node also feels the traction on the next boundary's first edge.
    That share is integrated directly and taken out, or the force would be only first-order accurate.
    """
    space, mesh, component = equations.space, equations.space.mesh, output.component
    trace = space.trace(np.setdiff1d(mesh._outline(), mesh.boundaries[output.boundary]))
    nodes = mesh.cells[trace.cells]
    normals = trace.normals * (trace.values @ test[component, nodes][..., None])
    pressure = -(equations.divergence @ test.ravel()).reshape(-1, 3)
    basis = space.pressure_values(trace.cells[:, None], trace.points)
    np.subtract.at(pressure, trace.cells, np.einsum("sp,spi->si", normals[..., component], basis))
    # The viscosity is tabulated inside the cells: carry it to their sides by a linear fit.
    inside = space.pressure_values(trace.cells[:, None], space.points.T[trace.cells])
    to_side = basis @ np.linalg.pinv(inside)
    viscous = np.zeros((len(equations.viscous_terms), 2, space.n_nodes))
    for term, (support, matrix) in enumerate(equations.viscous_terms):
        row = viscous[term, component]
        row[support] = -(matrix @ test[component, support])
        shape = equations.case.viscosity.row(term).reshape(space.volume.shape)[:, trace.cells]
        np.add.at(row, nodes, np.einsum("spq,qs,spd,spdn->sn", to_side, shape, normals, trace.gradients))
    return viscous.reshape(len(viscous), -1), pressure.ravel()
