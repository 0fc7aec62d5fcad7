"""An approximate inverse of the pressure's Schur complement, B F^-1 B^T.

Where viscosity rules, the pressure is the viscosity times the divergence d that it must undo. Convection and drag add a
smooth part, which is found at the cells' corners from

    -div(k grad p) = d + div(k w d).

Here w is the wind, and k the speed that a unit gradient of pressure drives. With k constant this is the
convection-diffusion preconditioner of Kay, Loghin and Wathen (2002). Its Darcy term is that of Cahouet and Chabard
(1988), and also stands for the friction of the walls in a long channel (Meier, Bänsch and Frank, 2022).

A local part is the pressure that a cell would need if each of its nodes moved alone. It serves the modes that the
velocity hardly feels, as in tetrahedra, thin cells and fast flow.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from .._case.constraints import Constraints
from .._fem.assembly import Block, contracted
from .._fem.constraints import FreeSpace
from .._fem.corners import corner_nodes, corner_shares
from .._fem.equations import Equations, Linearization
from .._fem.pattern import Pattern
from .._fem.space import Space
from .._fem.two_level import Levels
from .._mesh.mesh import side_nodes
from .._numerics.rows import with_even_rows
from .._physics.momentum import effective_viscosity
from .._physics.navier_stokes import VISCOSITY
from .._runtime.threads import shared_out
from .._types import Array

_OF_THE_WALLS = 1.2  # times the friction that a uniform force would meet
_OF_THE_CELL = 0.6  # the weight of the local part
_HOLD_IN_A_CELL = 1e-6
_HOLD = 1e-10  # of the diagonal. It sets the level of an enclosed flow's pressure.


class Orderings(NamedTuple):
    """What the preconditioners of one mesh share, whatever its shape."""

    velocity: Levels
    pressure: Pattern
    permeability: Array  # (cells,): the speed that a unit force would drive at unit viscosity, with no pressure


def pressure_pattern(equations: Equations) -> Pattern:
    """Return the order of the corners that have a smooth pressure: those in the fluid that are not on an opening."""
    space = equations.space
    mesh = space.mesh
    fluxes = space.flux_weights(space.wetted)
    unhindered = equations.free_space.project(fluxes.ravel()).reshape(fluxes.shape)
    nodes = side_nodes(mesh, space.wetted)
    is_open = norm(unhindered[:, nodes[:, -1]], axis=0) > 0.5 * norm(fluxes[:, nodes[:, -1]], axis=0)
    is_fixed = np.ones(space.n_nodes, dtype=bool)
    is_fixed[mesh.cells[space.is_fluid]] = False
    is_fixed[nodes[is_open]] = True
    constraints = equations.case.constraints
    periodic = Constraints.periodic(1, constraints.images, constraints.masters)
    return Pattern(mesh, FreeSpace(space, np.flatnonzero(is_fixed), periodic), corners_only=True)


def _mobility(space: Space, permeability: Array, linearization: Linearization, shift: float) -> Array:
    """Return k in each cell."""
    wind = linearization.wind
    speed = 0.0 if wind is None else float(np.sqrt(np.mean(wind**2) * space.dimension))
    viscosity = linearization.coefficients[VISCOSITY].mean(axis=0)
    with_drag = effective_viscosity(linearization.coefficients, speed, space.width).mean(axis=0)
    drag = (with_drag - viscosity) * 12 / space.width**2 + shift
    return space.is_fluid / (_OF_THE_WALLS * viscosity / permeability + drag)


class _CellMatrices(NamedTuple):
    """Some cells' integrals of the linear functions at their corners, with k = 1."""

    laplacian: Array  # (cells, corners, corners)
    values: Array  # (cells, pressure width, corners): against the pressure's basis
    convection: Array  # the same, of their slopes along the wind


def _cell_matrices(space: Space, wind: Array | None, block: Block) -> _CellMatrices:
    cells = block.cells
    basis = np.concatenate([space.values[None], space.gradients]) @ corner_shares(space.mesh)
    inverse = space.inverse_jacobian.take(cells, axis=-1)
    weights = space.volume.take(cells, axis=1)
    metric = np.einsum("rdqc,sdqc->rsqc", inverse * weights, inverse)
    laplacian = contracted(basis, {(1 + r, 1 + s): metric[r, s] for r, s in np.ndindex(metric.shape[:2])})
    tests = (space.pressure_values(cells[:, None], space.points[..., cells].T) * weights.T[..., None]).mT
    values = tests @ basis[0]
    if wind is None:
        return _CellMatrices(laplacian, values, np.zeros(values.shape))
    along_axes = np.einsum("rdqc,dqc->qcr", inverse, block.field(wind).value)
    slopes = along_axes @ basis[1:].swapaxes(0, 1)  # (points, cells, corners)
    return _CellMatrices(laplacian, values, tests @ slopes.swapaxes(0, 1))


def _local_part(equations: Equations, stiffness: Array) -> Array:
    """Return the inverses of the cells' blocks of B D^-1 B^T, where D has each node's `stiffness`."""
    space = equations.space
    compliance = (equations.free_space.nodes / stiffness)[space.mesh.cells]
    blocks = np.einsum(
        "cian,cn,cjan->cij", equations.cell_divergence, compliance, equations.cell_divergence, optimize=True
    )
    blocks[~space.is_fluid] = np.eye(blocks.shape[1])
    # A cell whose free nodes are too few for its pressures has a singular block.
    blocks += _HOLD_IN_A_CELL * blocks.trace(axis1=1, axis2=2)[:, None, None] * np.eye(blocks.shape[1])
    return np.linalg.inv(blocks)


class Schur:
    """The approximation for one linearisation."""

    def __init__(
        self, equations: Equations, orderings: Orderings, linearization: Linearization, shift: float, stiffness: Array
    ) -> None:
        """Prepare, given the `stiffness` of the momentum's rows at each node."""
        space = equations.space
        self._equations = equations
        inverse_mass = np.linalg.inv(equations.cell_pressure_mass)
        viscosity = linearization.coefficients[VISCOSITY].mean(axis=0) * (2 if equations.case.symmetric_stress else 1)
        self._in_cells = viscosity[:, None, None] * inverse_mass + _OF_THE_CELL * _local_part(equations, stiffness)
        self._in_cells[~space.is_fluid] = 0

        parts = shared_out(partial(_cell_matrices, space, linearization.wind), equations.domain.blocks)
        laplacian, values, convection = map(np.concatenate, zip(*parts, strict=True))
        mobility = _mobility(space, orderings.permeability, linearization, shift)[:, None, None]
        laplacian *= mobility * (1 + _HOLD * np.eye(laplacian.shape[1]))
        values *= space.is_fluid[:, None, None]
        pattern = orderings.pressure
        self._factor = pattern.factorize(laplacian[:, None, :, None], symmetric=True)
        self._from_corners = self._over_corners(inverse_mass @ values) @ pattern.scatter
        self._to_corners = (self._over_corners(inverse_mass @ (values - mobility * convection)) @ pattern.scatter).T

    def _over_corners(self, local: Array) -> sparse.csr_array:
        """Return the matrix (pressure unknowns, nodes) that has each cell's block `local` (width, corners)."""
        space = self._equations.space
        return with_even_rows(local, corner_nodes(space.mesh)[:, None], local.shape[2], space.n_nodes)

    @property
    def diagonal(self) -> Array:
        """About the inverse's diagonal. It is zero in a solid."""
        return self._in_cells.diagonal(axis1=1, axis2=2).ravel()

    def solve(self, continuity: Array, *, transposed: bool = False) -> Array:
        """Return about the pressure whose flow gives these `continuity` rows."""
        rows = continuity.copy()
        self._equations.spread_net_flux(rows)
        in_cells = np.einsum("cij,cj->ci", self._in_cells, rows.reshape(len(self._in_cells), -1))
        if transposed:
            smooth = self._to_corners.T @ self._factor.solve(self._from_corners.T @ rows)
        else:
            smooth = self._from_corners @ self._factor.solve(self._to_corners @ rows)
        return self._equations.normalize(in_cells.ravel() + smooth)
