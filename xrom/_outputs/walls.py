"""What the fluid does at a wall: the viscosity there, and the shear."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._fem.equations import Equations
from .._fem.space import Trace
from .._physics import navier_stokes
from .._types import Array


def viscosity_on(equations: Equations, trace: Trace) -> Array:
    """Return each term of the viscosity on some sides: (terms, sides, points).

    It is tabulated inside the cells, and is carried out to the sides by a linear fit.
    """
    space = equations.space
    terms = equations.case.viscosity
    in_cells = [terms.row(term).reshape(space.volume.shape)[:, trace.cells] for term in range(len(terms.coefficients))]
    return np.einsum("spq,tqs->tsp", space.linear_fit(trace.cells, trace.points), np.array(in_cells))


def basis_gradients(trace: Trace) -> Array:
    """Return the velocity basis's gradients, with the axes (component, axis, its own component, side, point, node)."""
    return np.einsum("ab,spdn->adbspn", np.eye(trace.points.shape[-1]), trace.gradients)


class WallShear(NamedTuple):
    """The shear stress on a wall is the viscosity times the rates, at each quadrature point."""

    viscosity: Array  # (viscosity terms, points), times the weights of the mean
    matrix: sparse.csr_array  # (tangents * points, velocity unknowns)

    @staticmethod
    def on(equations: Equations, sides: Array) -> "WallShear":
        space = equations.space
        trace = equations.space.trace(sides)
        areas = np.linalg.norm(trace.normals, axis=-1)
        strain = navier_stokes.viscous_flux(np.ones(()), basis_gradients(trace), symmetric=True)
        entries = -np.einsum("spta,spd,adbspn->tspbn", trace.tangents, trace.directions, strain)
        unknowns = space.unknowns(space.mesh.cells[trace.cells]).swapaxes(0, 1)[:, None]
        width = unknowns.shape[-2] * unknowns.shape[-1]
        parts = (
            entries.ravel(),
            np.broadcast_to(unknowns, entries.shape).ravel(),
            np.arange(0, entries.size + 1, width),
        )
        return WallShear(
            viscosity=(viscosity_on(equations, trace) * areas / areas.sum()).reshape(-1, areas.size),
            matrix=sparse.csr_array(parts, (entries.size // width, equations.n_velocity)),
        )

    def rates(self, velocity: Array) -> Array:
        """Return the shear rates (rows, tangents, points) of the velocities in the rows of `velocity`."""
        points = self.viscosity.shape[1]
        return (self.matrix @ velocity.T).T.reshape(len(velocity), self.matrix.shape[0] // points, points)
