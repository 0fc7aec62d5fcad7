"""A case's outputs as forms in the velocity and pressure."""

from dataclasses import dataclass

import numpy as np

from .._case.case import Output, Weights
from .._case.mesh import outline, side_nodes
from .._types import Array
from . import physics
from .assembly import Region, each_component
from .equations import Equations
from .probe import probes


@dataclass(frozen=True, eq=False)
class OutputForm:
    """output = (velocity + weights . viscous) . u + pressure . p - test . (N(u) u - load) + energy u . M u"""

    velocity: Array  # (velocity unknowns,)
    viscous: Array  # (viscosity terms, velocity unknowns); no rows unless this is a force
    pressure: Array  # (pressure unknowns,)
    test: Array  # (velocity unknowns,)
    energy: float
    cells: Region  # those that `test` touches
    force: Array  # (force terms,): test . load

    def values(self, equations: Equations, weights: Weights, velocity: Array, pressure: Array) -> Array:
        """For a batch, with one sample in each row."""
        total = velocity @ self.velocity + pressure @ self.pressure
        if len(self.viscous):
            total += np.vecdot(weights.viscosity, velocity @ self.viscous.T) + weights.force @ self.force
            total -= np.array([self.test @ equations.convection_on(self.cells, row) for row in velocity])
        if self.energy:
            total += self.energy * np.vecdot(velocity, each_component(equations.space.mass, velocity))
        return total


def output_form(equations: Equations, output: Output) -> OutputForm:
    space = equations.space
    velocity, test = np.zeros((space.dimension, space.n_nodes)), np.zeros((space.dimension, space.n_nodes))
    viscous, pressure = np.zeros((0, equations.n_velocity)), np.zeros(equations.n_pressure)
    if output.kind == "velocity":
        velocity[output.component] = probes(space, np.array([output.point])).velocity.toarray()[0]
    elif output.kind == "pressure":
        pressure = probes(space, np.array([output.point])).pressure.toarray()[0]
    elif output.kind == "flux":
        trace = space.trace(space.mesh.boundaries[output.boundary])
        np.add.at(velocity.T, space.mesh.cells[trace.cells], trace.values.mT @ trace.normals)
    elif output.kind == "force":
        test[output.component, side_nodes(space.mesh, space.mesh.boundaries[output.boundary])] = 1
        viscous, pressure = _reaction(equations, output, test)
    energy = 0.5 if output.kind == "integral" else 0.0
    return OutputForm(
        velocity=velocity.ravel(),
        viscous=viscous,
        pressure=pressure,
        test=test.ravel(),
        energy=energy,
        cells=Region(space, np.flatnonzero(test[:, space.mesh.cells].any(axis=(0, 2)))),
        force=equations.case.force.dense() @ test.ravel(),
    )


def _reaction(equations: Equations, output: Output, test: Array) -> tuple[Array, Array]:
    """The viscous and pressure parts of a force, which is minus the residual on the boundary's nodes.

    Where the boundary ends, its last node also feels the traction on the next boundary's first edge.
    That share is integrated directly and taken out, or the force would be only first-order accurate.
    """
    space, mesh, component = equations.space, equations.space.mesh, output.component
    trace = space.trace(np.setdiff1d(outline(mesh), mesh.boundaries[output.boundary]))
    nodes = mesh.cells[trace.cells]
    normals = trace.normals * (trace.values @ test[component, nodes][..., None])
    pressure = -(equations.divergence @ test.ravel()).reshape(space.n_cells, -1)
    basis = space.pressure_values(trace.cells[:, None], trace.points)
    unit_pressure = normals @ physics.pressure_flux(space.dimension)[component]
    np.add.at(pressure, trace.cells, np.einsum("sp,spi->si", unit_pressure, basis))
    # The viscosity is tabulated inside the cells: carry it to their sides by a linear fit.
    inside = space.pressure_values(trace.cells[:, None], space.points.T[trace.cells])
    to_side = basis @ np.linalg.pinv(inside)
    # Each velocity basis function's gradient: [component, axis, its own component, side, point, node]
    gradients = np.einsum("ab,spdn->adbspn", np.eye(space.dimension), trace.gradients)
    viscous = np.zeros((len(equations.viscous_terms), equations.n_velocity))
    for term, (unknowns, matrix) in enumerate(equations.viscous_terms):
        viscous[term, unknowns] = -matrix.apply(test.ravel()[unknowns])  # The matrix is symmetric.
        in_cells = equations.case.viscosity.row(term).reshape(space.volume.shape)[:, trace.cells]
        on_sides = np.einsum("spq,qs->sp", to_side, in_cells)
        flux = physics.viscous_flux(on_sides[..., None], gradients)[component]
        np.add.at(viscous[term], space.unknowns(nodes), np.einsum("spd,dbspn->bsn", normals, flux))
    return viscous, pressure.ravel()
