"""A case's raw outputs as forms in the velocity and pressure."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._case.case import Weights
from .._case.outputs import REACTION_KINDS, Output
from .._case.results import mean_shear, shear_directions
from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.assembly import Region, each_component
from .._fem.equations import Equations
from .._fem.probe import probes
from .._fem.space import Trace
from .._mesh.cutting import both_faces
from .._mesh.mesh import side_nodes, sides_in, touching_sides
from .._numerics.tensors import turning
from .._physics import navier_stokes
from .._physics.navier_stokes import VISCOSITY
from .._types import Array
from .sections import oriented
from .walls import WallShear, basis_gradients, viscosity_on


@dataclass(frozen=True, eq=False)
class OutputForm:
    """One raw output of an affine case, as a form in the velocity u and the pressure p.

        output = (velocity + weights . viscous) . u + pressure . p - test . (N(u) u - load) + energy u . M u

    plus the mean magnitude of the `shear`, if it has one.
    """

    velocity: Array  # (velocity unknowns,)
    viscous: Array  # (viscosity terms, velocity unknowns); no rows unless this is a force or a moment
    pressure: Array  # (pressure unknowns,)
    test: Array  # (velocity unknowns,)
    energy: float
    cells: Region  # those that `test` touches
    force: Array  # (force terms,): test . load
    shear: WallShear | None

    def values(self, equations: Equations, weights: Weights, states: Array, about: Array) -> Array:
        """Return the output (B,) of a batch of flows. The shear's magnitude is linearised `about` other states."""
        layout = equations.layout
        velocity = layout.velocity(states)
        total = velocity @ self.velocity + layout.pressure(states) @ self.pressure
        if len(self.viscous):
            total += np.vecdot(weights.viscosity, velocity @ self.viscous.T) + weights.force @ self.force
            total -= np.array([self.test @ equations.convection_on(self.cells, row) for row in velocity])
        if self.energy:
            total += self.energy * np.vecdot(velocity, each_component(equations.space.mass, velocity))
        if self.shear is not None:
            viscosity = weights.viscosity @ self.shear.viscosity
            total += mean_shear(np, viscosity, self.shear.rates(velocity), self.shear.rates(layout.velocity(about)))
        return total

    def slope(self, equations: Equations, weights: Weights, state: Array) -> Array:
        """Return the output's derivative (size,) by one flow's state.

        A force's convection, which nearly vanishes on a wall, is left out.
        """
        velocity = equations.layout.velocity(state)
        by_velocity = self.velocity.copy()
        if len(self.viscous):
            by_velocity += weights.viscosity @ self.viscous
        if self.shear is not None:
            directions = shear_directions(np, self.shear.rates(velocity[None]))[0]
            by_velocity += (directions * (weights.viscosity @ self.shear.viscosity)).ravel() @ self.shear.matrix
        if self.energy:
            by_velocity += 2 * self.energy * each_component(equations.space.mass, velocity)
        return equations.layout.joined({VELOCITY: by_velocity, PRESSURE: self.pressure})


def output_form(equations: Equations, output: Output) -> OutputForm:
    """Return one raw output of an affine case, as a form."""
    space = equations.space
    velocity = np.zeros((space.dimension, space.n_nodes))
    test = np.zeros((space.dimension, space.n_nodes))
    viscous = np.zeros((0, equations.n_velocity))
    pressure = np.zeros(equations.n_pressure)
    sides = sides_in(space.mesh, output.boundaries) if output.boundaries else np.zeros(0, dtype=np.int64)
    if output.kind == "velocity":
        velocity[output.component] = probes(space, np.array([output.point])).velocity.toarray()[0]
    elif output.kind == "pressure" and output.boundaries:
        pressure = _mean_pressure(equations, sides)
    elif output.kind == "pressure":
        pressure = probes(space, np.array([output.point])).pressure.toarray()[0]
    elif output.kind == "flux":
        velocity = space.flux_weights(oriented(space, output.boundaries))
    elif output.kind in REACTION_KINDS:
        nodes = np.unique(side_nodes(space.mesh, sides))
        if output.kind == "force":
            test[output.component, nodes] = 1
        else:
            test[:, nodes] = turning((space.mesh.nodes[nodes] - output.point).T, output.component)
        viscous, pressure = _reaction(equations, sides, test)
    if output.kind == "moment" and not equations.case.symmetric_stress:  # A turning wall feels the true stress.
        viscous -= _viscous_traction(equations, space.trace(sides), test, navier_stokes.stretching_flux)
    force = equations.case.force.dense() @ test.ravel()
    force[equations.case.body_force_terms :] = 0  # The pressure on an opening is no force on its neighbour.
    return OutputForm(
        velocity=velocity.ravel(),
        viscous=viscous,
        pressure=pressure,
        test=test.ravel(),
        energy=0.5 if output.kind == "integral" else 0.0,
        cells=Region(space, np.flatnonzero(test[:, space.mesh.cells].any(axis=(0, 2)))),
        force=force,
        shear=WallShear.on(equations, sides) if output.kind == "shear" else None,
    )


def _mean_pressure(equations: Equations, sides: Array) -> Array:
    """Return the vector that gives the mean pressure on some `sides`. It jumps at a section, so both faces count."""
    trace = equations.space.trace(both_faces(equations.space.mesh, sides))
    areas = np.linalg.norm(trace.normals, axis=-1)
    return _weighted_pressure(equations, trace, areas / areas.sum())


def _weighted_pressure(equations: Equations, trace: Trace, weights: Array) -> Array:
    """Return the vector over the pressure's unknowns that sums the pressure times `weights` (sides, points)."""
    total = np.zeros((equations.space.n_cells, equations.case.pressure_width))
    basis = equations.space.pressure_values(trace.cells[:, None], trace.points)
    np.add.at(total, trace.cells, np.einsum("sp,spi->si", weights, basis))
    return total.ravel()


def _on_trace(equations: Equations, trace: Trace, test: Array) -> Array:
    """Return the `test` times the weighted normal, with the axes (component, axis, side, point)."""
    values = np.einsum("spn,asn->asp", trace.values, test[:, equations.space.mesh.cells[trace.cells]])
    return np.einsum("asp,spd->adsp", values, trace.normals)


def _viscous_traction(equations: Equations, trace: Trace, test: Array, flux: Callable[[Array, Array], Array]) -> Array:
    """Return the integral of test . flux n, for each term of the viscosity: (terms, velocity unknowns)."""
    space = equations.space
    tested = _on_trace(equations, trace, test)
    gradients = basis_gradients(trace)
    result = np.zeros((len(equations.case.viscosity.coefficients), equations.n_velocity))
    for row, viscosity in zip(result, viscosity_on(equations, trace), strict=True):
        local = np.einsum("adsp,adbspn->bsn", tested, flux(viscosity[..., None], gradients))
        np.add.at(row, space.unknowns(space.mesh.cells[trace.cells]), local)
    return result


def _reaction(equations: Equations, sides: Array, test: Array) -> tuple[Array, Array]:
    """Return the viscous and pressure parts of a force or a moment: minus the residual on the boundary's nodes.

    Where the boundary ends, its last node also feels the traction on the next boundary's first edge.
    That share is integrated directly and taken out, or the force would be only first-order accurate.
    """
    space = equations.space
    others = space.trace(touching_sides(space.mesh, sides, space.wetted))
    unit_pressure = np.tensordot(navier_stokes.pressure_flux(space.dimension), _on_trace(equations, others, test), 2)
    pressure = _weighted_pressure(equations, others, unit_pressure) - equations.divergence @ test.ravel()
    flux = partial(navier_stokes.viscous_flux, symmetric=equations.case.symmetric_stress)
    viscous = _viscous_traction(equations, others, test, flux)
    is_tested = np.isin(space.mesh.cells, side_nodes(space.mesh, sides)).any(axis=1)
    tested_cells = Region(space, np.flatnonzero(is_tested))
    for term, row in enumerate(viscous):
        viscosity = equations.case.viscosity.row(term).reshape(space.volume.shape)
        row -= equations.momentum(test.ravel(), {VISCOSITY: viscosity}, region=tested_cells)  # The term is symmetric.
    return viscous, pressure
