"""The discrete equations of a case: residuals, and the cell matrices of their linearisations."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._case.case import Case, Constraints, Weights
from .._physics import navier_stokes, rheology
from .._physics.momentum import linearized_momentum, momentum
from .._physics.navier_stokes import VISCOSITY
from .._physics.rheology import Thinning
from .._physics.term import Coefficients, Field, Integrand, Medium
from .._runtime.threads import slices
from .._types import Array
from .assembly import Block, CellMatrices, Region, VectorMatrix
from .constraints import FreeSpace
from .space import Space

_ROUNDING = 1e-14  # of the speed at which the load would drive the fluid, if no pressure held it


class Data(NamedTuple):
    """One sample's equations, viscosity, boundary values and load."""

    equations: "Equations"  # on its own shape
    viscosity: Array  # (quadrature points, cells)
    boundary: Array  # the velocity vector that is zero away from the fixed nodes
    load: Array
    rounding: float  # the norm of the velocity that rounding alone leaves, when a pressure balances the load
    displacement: Array | None = None  # of the nodes, laid out as a velocity is
    law: Callable[[Array], Array] | None = None  # the viscosity at given shear rates, if it depends on those

    def with_viscosity(self, viscosity: Array) -> "Data":
        return self._replace(viscosity=viscosity, rounding=self.equations.rounding(viscosity, self.load))

    def viscosity_in(self, velocity: Array) -> Array:
        return (
            self.viscosity if self.law is None else self.law(self.equations.shear_rate(self.equations.field(velocity)))
        )

    def at(self, velocity: Array) -> "Data":
        """Return the data with the viscosity that the fluid has in this flow."""
        return self if self.law is None else self.with_viscosity(self.viscosity_in(velocity))

    def thinning(self, velocity: Array) -> Thinning | None:
        if self.law is None:
            return None
        field = self.equations.field(velocity)
        return rheology.thinning(self.law, field, self.equations.shear_rate(field))

    def conformed(self, velocity: Array) -> Array:
        """Return the nearest velocity that meets the boundary conditions."""
        return self.boundary + self.equations.free_space.project(velocity)

    @property
    def least_speed(self) -> float:
        """The norm that stands in for the velocity's in a fluid at rest."""
        return 1e4 * self.rounding

    def speed(self, velocity: Array) -> float:
        """Return the norm that a velocity's error is relative to."""
        return float(np.maximum(np.linalg.norm(velocity), self.least_speed))


class ViscousTerm(NamedTuple):
    """The matrix of one affine term of the viscosity, on the unknowns that it touches."""

    unknowns: Array
    matrix: VectorMatrix


class Equations:
    def __init__(self, case: Case, space: Space, constraints: Constraints | None = None) -> None:
        """Tabulate the equations of a case on a `space`. On a moved mesh the `constraints` may differ from its own."""
        self.case = case
        self.space = space
        self.n_velocity = space.dimension * space.n_nodes
        self.n_pressure = case.pressure_width * space.n_cells
        self.free_space = FreeSpace(space, case.fixed_nodes, constraints or case.constraints)
        self.free = self.free_space.unknowns  # all but the fixed ones
        cells = np.arange(space.n_cells)
        self._domain = Region(space, cells)
        basis = space.pressure_values(cells[:, None], space.points.T)  # (cells, points, pressure width)
        weighted = (basis * space.volume.T[..., None]).mT
        self.cell_pressure_mass = weighted @ basis
        self.pressure_integrals = self.cell_pressure_mass[:, 0].ravel()
        self.volume = float(space.volume.sum())
        pulled_back = np.tensordot(navier_stokes.pressure_flux(space.dimension), space.inverse_jacobian, (1, 1))
        pulled_back = np.moveaxis(pulled_back, -1, 0)  # (cells, component, reference direction, points)
        # (cells, pressure width, dimension, nodes)
        self.cell_divergence = np.concatenate(
            [
                np.tensordot(weighted[some, :, None, None] * pulled_back[some, None], space.gradients, 2)
                for some in slices(space.n_cells, 256)
            ]
        )
        if space.inverse_radius is not None:
            self.cell_divergence[:, :, 1] += (
                weighted * navier_stokes.pressure_source(space.inverse_radius.T)[:, None]
            ) @ space.values
        self.divergence = self._assemble_divergence()
        self.gradient = (
            self.divergence.T.tocsr() if case.affine else self.divergence.T
        )  # Converting pays in many solves.

    @cached_property
    def _moving_boundary(self) -> Region:
        case = self.case
        space = self.space
        nodes = case.boundary.indices % space.n_nodes if case.affine else case.fixed_nodes
        return Region(space, np.flatnonzero(np.isin(space.connectivity, nodes).any(axis=0)))

    def _assemble_divergence(self) -> sparse.csr_array:
        unknowns = self.space.unknowns(self.space.mesh.cells).swapaxes(0, 1)  # (cells, dimension, nodes)
        columns = np.broadcast_to(unknowns[:, None], self.cell_divergence.shape).ravel().astype(np.int32)
        starts = np.arange(self.n_pressure + 1, dtype=np.int32) * unknowns[0].size
        return sparse.csr_array((self.cell_divergence.ravel(), columns, starts), (self.n_pressure, self.n_velocity))

    @cached_property
    def _domain_in_float32(self) -> Region:
        return Region(self.space, np.arange(self.space.n_cells), np.float32)

    def data(self, weights: Weights) -> Data:
        viscosity = self.case.viscosity.combine(weights.viscosity).reshape(self.space.volume.shape)
        load = self.case.force.combine(weights.force)
        return Data(self, viscosity, self.case.boundary.combine(weights.boundary), load, self.rounding(viscosity, load))

    def rounding(self, viscosity: Array, load: Array) -> float:
        if not (load.any() and viscosity.min() > 0):
            return 0.0
        density = np.linalg.norm(load) * self.space.n_nodes / self.volume
        return float(_ROUNDING * density * self.space.width**2 / viscosity.min())

    def field(self, velocity: Array) -> Field:
        """Return a velocity's values and gradients at every quadrature point."""
        parts = [block.field(velocity) for block in self._domain.blocks]
        return (
            parts[0]
            if len(parts) == 1
            else Field(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))
        )

    def shear_rate(self, field: Field) -> Array:
        squares = rheology.strain_product(field, field, self.space.inverse_radius)
        return rheology.floored_rate(squares.ravel(), self.space.volume.ravel()).reshape(squares.shape)

    def momentum(
        self, velocity: Array, viscosity: Array | None = None, wind: Array | None = None, inertia: float = 1.0
    ) -> Array:
        """Return A(viscosity) u + inertia N(wind) u on every row. A term whose argument is None is left out."""
        return self._momentum(self._domain, velocity, _named(viscosity), wind, inertia)

    def convection(self, velocity: Array) -> Array:
        """Return N(u) u on the free rows, and zero on the others."""
        return self.momentum(velocity, wind=velocity) * self.free

    def convection_on(self, region: Region, velocity: Array) -> Array:
        """Return the share of N(u) u that one region's cells give, on every row."""
        return self._momentum(region, velocity, {}, velocity)

    def convection_in_float32(self, velocity: Array) -> Array:
        """Return N(u) u on every row, computed in single precision."""
        return self.convection_on(self._domain_in_float32, velocity.astype(np.float32))

    def continuity(self, velocity: Array) -> Array:
        """Return B u. In an enclosed flow, the interpolated data's tiny net flux is spread evenly over the domain."""
        rows = self.divergence @ velocity
        if self.case.enclosed:
            rows -= self.pressure_integrals * (rows[:: self.case.pressure_width].sum() / self.volume)
        return rows

    def residual(self, data: Data, velocity: Array, pressure: Array, inertia: float = 1.0) -> tuple[Array, Array]:
        """Return a flow's residual: the free part of the momentum rows, and the continuity rows."""
        rows = self.momentum(velocity, data.viscosity_in(velocity), velocity if inertia else None, inertia)
        return self.free_space.project(rows + self.gradient @ pressure - data.load), self.continuity(velocity)

    def rhs_norm(self, data: Data) -> float:
        """Return the norm of the right-hand side, with the Dirichlet rows. It is the paper's |b|."""
        viscous = self._momentum(self._moving_boundary, data.boundary, _named(data.viscosity), None)
        momentum = self.free_space.project(viscous - data.load)
        return float(np.sqrt(sum(rows @ rows for rows in (momentum, self.continuity(data.boundary), data.boundary))))

    def momentum_scale(self, data: Data) -> float:
        """Return the size of the momentum rows' terms, for the velocity that is zero away from the boundary."""
        rows = self._momentum(self._moving_boundary, data.boundary, _named(data.viscosity), data.boundary)
        return float(np.linalg.norm(rows) + np.linalg.norm(data.load))

    def normalize(self, pressure: Array) -> Array:
        """Shift pressures (..., unknowns) to zero mean if the flow is enclosed."""
        if self.case.enclosed:
            pressure = pressure.copy()
            pressure[..., :: self.case.pressure_width] -= (pressure @ self.pressure_integrals)[..., None] / self.volume
        return pressure

    def dense_cell_matrices(
        self,
        viscosity: Array,
        wind: Array | None,
        newton: bool,
        thinning: Thinning | None,
        start: Callable[[slice, Array], None],
    ) -> Array:
        """Return the cell matrices of `momentum`'s derivative at `wind`: Picard's or Newton's, or else Stokes's."""
        return self._domain.dense_matrices(self._linearized(_named(viscosity), wind, newton, thinning), start)

    def cell_matrices(
        self, viscosity: Array | None, wind: Array | None = None, *, newton: bool = False
    ) -> CellMatrices:
        """Return the cell matrices of `momentum`'s derivative at `wind`, by pairs of components."""
        return self._domain.matrices(self._linearized(_named(viscosity), wind, newton))

    def convection_matrix(self, wind: Array, *, newton: bool = False) -> VectorMatrix:
        return VectorMatrix.assembled(self.space, self.cell_matrices(None, wind, newton=newton))

    @cached_property
    def viscous_terms(self) -> list[ViscousTerm]:
        space = self.space
        terms = []
        for term in range(len(self.case.viscosity.coefficients)):
            viscosity = self.case.viscosity.row(term).reshape(space.volume.shape)
            cells = np.flatnonzero(viscosity.any(axis=0))
            nodes = np.unique(space.mesh.cells[cells])
            local = Region(space, cells).matrices(self._linearized(_named(viscosity), None, newton=False))
            terms.append(
                ViscousTerm(space.unknowns(nodes).ravel(), VectorMatrix.assembled(space, local, cells).on(nodes))
            )
        return terms

    def _medium(self, block: Block, coefficients: Coefficients) -> Medium:
        on_block = {name: values.take(block.cells, axis=1) for name, values in coefficients.items()}
        return Medium(on_block, self.case.symmetric_stress, block.inverse_radius)

    def _momentum(
        self, region: Region, velocity: Array, coefficients: Coefficients, wind: Array | None, inertia: float = 1.0
    ) -> Array:
        def integrand(block: Block) -> Integrand:
            field = block.field(velocity)
            carrier = None
            if wind is not None:
                carrier = field.value if wind is velocity else block.field(wind).value
                carrier = carrier if inertia == 1 else inertia * carrier
            return momentum(field, carrier, self._medium(block, coefficients))

        return region.vector(integrand)

    def _linearized(
        self, coefficients: Coefficients, wind: Array | None, newton: bool, thinning: Thinning | None = None
    ) -> Callable[[Block], Callable[[Field], Integrand]]:
        """Return the function that gives, for a block of cells, the momentum's derivative along any field."""

        def linear(block: Block) -> Callable[[Field], Integrand]:
            return partial(
                linearized_momentum,
                about=None if wind is None else block.field(wind),
                medium=self._medium(block, coefficients),
                newton=newton,
                thinning=None if thinning is None else _thinning_on(block, thinning),
            )

        return linear


def _thinning_on(block: Block, thinning: Thinning) -> Thinning:
    def restricted(field: Field) -> Field:
        return Field(field.value.take(block.cells, axis=-1), field.gradient.take(block.cells, axis=-1))

    return Thinning(thinning.slope.take(block.cells, axis=1), restricted(thinning.about), restricted(thinning.stressed))


def _named(viscosity: Array | None) -> Coefficients:
    return {} if viscosity is None else {VISCOSITY: viscosity}
