"""The discrete operators of a case on one mesh: the rows of its equations, and their cell matrices.

Their `coefficients` are given at the quadrature points, as arrays (points, cells) by name. A term whose coefficient is
not given is left out, and so are the inertial terms if there is no `wind`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._case.case import Case
from .._case.unknowns import PRESSURE, VELOCITY
from .._numerics.rows import with_even_rows
from .._physics import navier_stokes, rheology
from .._physics.momentum import linearized_momentum, momentum
from .._physics.navier_stokes import VISCOSITY
from .._physics.resistance import Resistances
from .._physics.rheology import Thinning
from .._physics.term import Coefficients, Field, Integrand, Medium
from .._runtime.threads import slices
from .._types import Array
from .assembly import Block, CellMatrices, Region, VectorMatrix
from .constraints import FreeSpace
from .couplings import Couplings
from .space import Space


class Linearization(NamedTuple):
    """The choice of a linearised momentum equation. With only its coefficients, it is that of creeping flow."""

    coefficients: Coefficients
    wind: Array | None = None  # the velocity to linearise about, times the share of the inertia that is wanted
    newton: bool = False  # whether the wind changes too. If not, the matrix is Picard's.
    thinning: Thinning | None = None  # how the viscosity changes, if it does
    resistances: Resistances | None = None  # of the openings. No cell matrix holds these.
    couplings: Couplings | None = None  # the derivatives of the scalars' equations, and those by the scalars

    @property
    def symmetric(self) -> bool:
        """Whether its matrix is sure to be symmetric."""
        return self.thinning is None and (self.wind is None or not self.wind.any())


class ViscousTerm(NamedTuple):
    """The matrix of one affine term of the viscosity, on the unknowns that it touches."""

    unknowns: Array
    matrix: VectorMatrix


class Equations:
    """The operators of a case's equations on one mesh. They do not depend on the sample, unless that moves the mesh."""

    def __init__(self, case: Case, space: Space, free_space: FreeSpace | None = None) -> None:
        """Tabulate the equations of a case on a `space`. On a moved mesh the `free_space` may differ from its own."""
        self.case = case
        self.space = space
        self.layout = case.layout
        self.n_velocity = case.layout.sizes[VELOCITY]
        self.n_pressure = case.layout.sizes[PRESSURE]
        self.free_space = free_space or FreeSpace(space, case.fixed_nodes, case.constraints)
        self.free = self.free_space.unknowns  # all but the fixed ones
        self.volume = float((space.volume * space.is_fluid).sum())  # of the fluid
        cells = np.arange(space.n_cells)
        self.domain = Region(space, cells)

        pressure_basis = space.pressure_values(cells[:, None], space.points.T)  # (cells, points, pressure width)
        weighted_basis = (pressure_basis * space.volume.T[..., None]).mT
        self.cell_pressure_mass = weighted_basis @ pressure_basis
        self.pressure_integrals = (self.cell_pressure_mass[:, 0] * space.is_fluid[:, None]).ravel()

        self.cell_divergence = _cell_divergence(space, weighted_basis)
        self.divergence = self._assemble_divergence()  # the matrix B, of -div u
        self.gradient = self.divergence.T
        if case.affine:  # Converting pays only in many solves.
            self.gradient = self.gradient.tocsr()

    def _assemble_divergence(self) -> sparse.csr_array:
        unknowns = self.space.unknowns(self.space.mesh.cells).swapaxes(0, 1)  # (cells, dimension, nodes)
        return with_even_rows(self.cell_divergence, unknowns[:, None], unknowns[0].size, self.n_velocity)

    @cached_property
    def driven_cells(self) -> Region:
        """The cells that touch a node whose given velocity may be other than zero."""
        case = self.case
        nodes = case.boundary.indices % self.space.n_nodes if case.affine else case.fixed_nodes
        touching = np.isin(self.space.connectivity, nodes).any(axis=0)
        return Region(self.space, np.flatnonzero(touching))

    def field(self, velocity: Array) -> Field:
        """Return a velocity's values and gradients at every quadrature point."""
        parts = [block.field(velocity) for block in self.domain.blocks]
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate([part.value for part in parts], axis=-1)
        gradients = np.concatenate([part.gradient for part in parts], axis=-1)
        return Field(values, gradients)

    def shear_rate(self, field: Field) -> Array:
        """Return the shear rate (points, cells) of a velocity's `field`."""
        squares = rheology.strain_product(field, field, self.space.inverse_radius)
        return rheology.floored_rate(squares.ravel(), self.space.volume.ravel()).reshape(squares.shape)

    def momentum(
        self,
        velocity: Array,
        coefficients: Coefficients,
        wind: Array | None = None,
        inertia: float = 1.0,
        *,
        region: Region | None = None,
    ) -> Array:
        """Return the momentum's terms on every row, without the pressure and the load.

        The wind is multiplied by `inertia`. With a `region`, only its cells' share is returned.
        """

        def integrand(block: Block) -> Integrand:
            field = block.field(velocity)
            carrier = None
            if wind is not None:
                carrier = field.value if wind is velocity else block.field(wind).value
                carrier = carrier if inertia == 1 else inertia * carrier
            return momentum(field, carrier, self._medium(block, coefficients))

        return (region or self.domain).vector(integrand)

    def viscous(self, velocity: Array, viscosity: Array) -> Array:
        """Return the viscous term A(viscosity) u, on every row."""
        return self.momentum(velocity, {VISCOSITY: viscosity})

    def convection(self, velocity: Array) -> Array:
        """Return N(u) u on the free rows, and zero on the others."""
        return self.convection_on(self.domain, velocity) * self.free

    def convection_on(self, region: Region, velocity: Array) -> Array:
        """Return the share of N(u) u that one region's cells give, on every row."""
        return self.momentum(velocity, {}, wind=velocity, region=region)

    def continuity(self, velocity: Array) -> Array:
        """Return the continuity rows, B u."""
        rows = self.divergence @ velocity
        self.spread_net_flux(rows)
        return rows

    def spread_net_flux(self, continuity: Array) -> None:
        """In an enclosed flow, spread the interpolated data's tiny net flux evenly over some rows (..., unknowns)."""
        if self.case.enclosed:
            net_flux = continuity[..., :: self.case.pressure_width].sum(axis=-1, keepdims=True)
            continuity -= self.pressure_integrals * (net_flux / self.volume)

    def residual_from(self, momentum_rows: Array, state: Array) -> Array:
        """Return the residual of a `state`, given its `momentum_rows` without the pressure's term."""
        layout = self.layout
        with_pressure = momentum_rows + self.gradient @ layout.pressure(state)
        free_rows = self.free_space.project(with_pressure)
        return layout.joined({VELOCITY: free_rows, PRESSURE: self.continuity(layout.velocity(state))})

    def normalize(self, pressure: Array) -> Array:
        """Return pressures (..., unknowns), shifted to zero mean if the flow is enclosed."""
        if not self.case.enclosed:
            return pressure
        means = (pressure @ self.pressure_integrals) / self.volume
        shifted = pressure.copy()
        shifted[..., :: self.case.pressure_width] -= means[..., None] * self.space.is_fluid
        return shifted

    def normalized(self, states: Array) -> Array:
        """Return a copy of some `states`, with the pressure shifted to zero mean if the flow is enclosed."""
        result = states.copy()
        self.layout.pressure(result)[...] = self.normalize(self.layout.pressure(states))
        return result

    def linearized(self, linearization: Linearization, change: Array) -> Array:
        """Return the momentum's derivative along a `change` of the velocity, on every row."""
        rows = self.domain.vector(lambda block: self.linear_map(linearization, block)(block.field(change)))
        return rows if linearization.resistances is None else rows + linearization.resistances.rows(change)

    def cell_matrices(self, linearization: Linearization) -> CellMatrices:
        """Return the cell matrices of the momentum's derivative, by pairs of components."""
        return self.domain.matrices(partial(self.linear_map, linearization))

    def dense_cell_matrices(self, linearization: Linearization, start: Callable[[slice, Array], None]) -> Array:
        """Return the same as one array (cells, d, nodes, d, nodes), added to what `start` writes for each slice."""
        return self.domain.dense_matrices(partial(self.linear_map, linearization), start)

    def transposed(self, linearization: Linearization, tests: Array) -> Array:
        """Return the transpose of the momentum's derivative, times each row of `tests`. No whole matrix is stored."""
        space = self.space
        nodal = tests.reshape(len(tests), space.dimension, -1).T  # (nodes, dimension, rows)
        result = np.zeros(nodal.shape)
        for block in self.domain.blocks:
            nodes = block.connectivity.T
            for (row, column), local in block.matrices(self.linear_map(linearization, block)).items():
                np.add.at(result[:, column], nodes, local.mT @ nodal[nodes, row])
        rows = result.T.reshape(tests.shape)
        if linearization.resistances is None:
            return rows
        return rows + np.array([linearization.resistances.rows(test) for test in tests])

    def convection_matrix(self, wind: Array, *, newton: bool = False) -> VectorMatrix:
        """Return Picard's matrix N(wind), or the convection's part of Newton's."""
        return VectorMatrix.assembled(self.space, self.cell_matrices(Linearization({}, wind, newton)))

    @cached_property
    def viscous_terms(self) -> list[ViscousTerm]:
        """The matrix of each affine term of the viscosity."""
        return [self._viscous_term(number) for number in range(len(self.case.viscosity.coefficients))]

    def _viscous_term(self, number: int) -> ViscousTerm:
        space = self.space
        viscosity = self.case.viscosity.row(number).reshape(space.volume.shape)
        cells = np.flatnonzero(viscosity.any(axis=0))
        nodes = np.unique(space.mesh.cells[cells])
        local = Region(space, cells).matrices(partial(self.linear_map, Linearization({VISCOSITY: viscosity})))
        matrix = VectorMatrix.assembled(space, local, cells).on(nodes)
        return ViscousTerm(space.unknowns(nodes).ravel(), matrix)

    def _medium(self, block: Block, coefficients: Coefficients) -> Medium:
        on_block = {name: values.take(block.cells, axis=1) for name, values in coefficients.items()}
        return Medium(on_block, self.case.symmetric_stress, block.inverse_radius)

    def scalar_map(self, picard: Linearization, block: Block) -> Callable[[Field], Integrand]:
        """Return Picard's `linear_map` with the Laplacian as the viscous term, which keeps the components apart."""
        medium = self._medium(block, picard.coefficients)._replace(symmetric_stress=False)
        wind = None if picard.wind is None else block.field(picard.wind).value
        return partial(momentum, wind=wind, medium=medium)

    def linear_map(self, linearization: Linearization, block: Block) -> Callable[[Field], Integrand]:
        """Return the function that takes a change of the velocity in a block of cells to the momentum's change."""
        wind = linearization.wind
        thinning = linearization.thinning
        return partial(
            linearized_momentum,
            about=None if wind is None else block.field(wind),
            medium=self._medium(block, linearization.coefficients),
            newton=linearization.newton,
            thinning=None if thinning is None else _thinning_on(block, thinning),
        )


def _cell_divergence(space: Space, weighted_basis: Array) -> Array:
    """Return each cell's part of the matrix B: (cells, pressure width, dimension, nodes).

    `weighted_basis` (cells, pressure width, points) is the pressure's basis times the quadrature's weights.
    """
    unit_flux = navier_stokes.pressure_flux(space.dimension)
    pulled_back = np.tensordot(unit_flux, space.inverse_jacobian, (1, 1))
    pulled_back = np.moveaxis(pulled_back, -1, 0)  # (cells, component, reference direction, points)
    parts = []
    for cells in slices(space.n_cells, 256):
        factors = weighted_basis[cells, :, None, None] * pulled_back[cells, None]
        parts.append(np.tensordot(factors, space.gradients, 2))
    result = np.concatenate(parts)
    if space.inverse_radius is not None:
        radial_source = navier_stokes.pressure_source(space.inverse_radius.T)
        result[:, :, 1] += (weighted_basis * radial_source[:, None]) @ space.values
    return result


def _thinning_on(block: Block, thinning: Thinning) -> Thinning:
    """Return the part of a `thinning` that is in one block of cells."""

    def restricted(field: Field) -> Field:
        return Field(field.value.take(block.cells, axis=-1), field.gradient.take(block.cells, axis=-1))

    return Thinning(thinning.slope.take(block.cells, axis=1), restricted(thinning.about), restricted(thinning.stressed))
