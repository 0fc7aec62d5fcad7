"""The discrete Navier-Stokes equations of a case: residuals, and the cell matrices of their linearisations."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._case.case import Case, Weights
from .._threads import slices
from .._types import Array
from .space import Space

_BLOCK = 1024  # cells at a time, so that the temporaries stay in cache


class Data(NamedTuple):
    """One sample's data."""

    viscosity: Array  # (quadrature points, cells)
    boundary: Array  # the velocity vector that is zero away from the fixed nodes
    load: Array

    def speed(self, velocity: Array) -> float:
        """What a velocity's error is relative to: its norm, or rounding's share of the load in a fluid at rest."""
        return float(np.linalg.norm(velocity) + 1e-9 * np.linalg.norm(self.load) / self.viscosity.min())


class _Patch(NamedTuple):
    """Some cells, in blocks of (numbers, nodes, transport, metric), and the matrix that sums their rows."""

    blocks: list[tuple[Array, Array, Array, Array]]
    scatter: sparse.csr_array
    table: Array  # (3, points, nodes): the reference basis, then its two derivatives


class Equations:
    def __init__(self, case: Case, space: Space) -> None:
        self.case, self.space = case, space
        self.n_velocity, self.n_pressure = 2 * space.n_nodes, 3 * space.n_cells
        self.free_nodes = np.ones(space.n_nodes, dtype=bool)
        self.free_nodes[case.fixed_nodes] = False
        self.free = np.tile(self.free_nodes, 2)
        # With the cell's geometry in these two, all else happens on the reference cell.
        self._transport = space.inverse_jacobian * space.volume
        self._metric = np.einsum("rdqc,sdqc->rsqc", self._transport, space.inverse_jacobian)
        self._everywhere = self._patch(np.arange(space.n_cells))
        moving = np.isin(space.connectivity, case.boundary.indices % space.n_nodes)
        self._rim = self._patch(np.flatnonzero(moving.any(axis=0)))
        cells = np.arange(space.n_cells)
        basis = space.pressure_values(cells[:, None], space.points.T)  # (cells, points, 3)
        weighted = (basis * space.volume.T[..., None]).mT
        self.cell_pressure_mass = weighted @ basis  # (cells, 3, 3)
        self.cell_divergence = -(weighted[:, None] @ space.cell_gradients()).swapaxes(1, 2)  # (cells, 3, 2, n)
        self.pressure_integrals = self.cell_pressure_mass[:, 0].ravel()
        self.area = float(space.volume.sum())
        columns = space.mesh.cells[:, None, None] + space.n_nodes * np.arange(2)[:, None]
        columns = np.broadcast_to(columns, self.cell_divergence.shape).ravel().astype(np.int32)
        starts = np.arange(self.n_pressure + 1, dtype=np.int32) * (2 * len(space.connectivity))
        self.divergence = sparse.csr_array(
            (self.cell_divergence.ravel(), columns, starts), (self.n_pressure, self.n_velocity)
        )
        self.gradient = self.divergence.T.tocsr()

    def _patch(self, cells: Array, dtype: type = float) -> _Patch:
        connectivity, blocks = self.space.connectivity, list[tuple[Array, Array, Array, Array]]()
        for block in slices(len(cells), _BLOCK):
            nodes, transport, metric = (
                a.take(cells[block], axis=-1) for a in (connectivity, self._transport, self._metric)
            )
            blocks.append((cells[block], nodes, transport.astype(dtype), metric))
        rows = np.concatenate([nodes.ravel() for _, nodes, _, _ in blocks]).astype(np.int32)
        columns = np.arange(len(rows), dtype=np.int32)
        scatter = sparse.csr_array((np.ones(len(rows), dtype), (rows, columns)), (self.space.n_nodes, len(rows)))
        return _Patch(blocks, scatter, np.concatenate([self.space.values[None], self.space.gradients], dtype=dtype))

    @cached_property
    def _single_precision(self) -> _Patch:
        return self._patch(np.arange(self.space.n_cells), np.float32)

    def data(self, weights: Weights) -> Data:
        return Data(
            self.case.viscosity.combine(weights.viscosity).reshape(self.space.volume.shape),
            self.case.boundary.combine(weights.boundary),
            self.case.force.combine(weights.force),
        )

    def momentum(
        self, velocity: Array, viscosity: Array | None = None, wind: Array | None = None, inertia: float = 1.0
    ) -> Array:
        """A(viscosity) u + inertia N(wind) u on every row. A term whose argument is None is left out."""
        return self._momentum(self._everywhere, velocity, viscosity, wind, inertia)

    def _momentum(
        self, patch: _Patch, velocity: Array, viscosity: Array | None, wind: Array | None, inertia: float
    ) -> Array:
        _, points, nodes = patch.table.shape
        table, values = patch.table.reshape(-1, nodes), patch.table[0]
        local, start = np.empty((2, patch.scatter.shape[1]), table.dtype), 0
        for cells, connectivity, transport, metric in patch.blocks:
            fields = (table @ velocity.reshape(2, -1).take(connectivity, axis=1)).reshape(2, 3, points, len(cells))
            slopes, total = fields[:, 1:], 0.0
            if wind is not None:
                here = fields[:, 0]
                if wind is not velocity:
                    here = values @ wind.reshape(2, -1).take(connectivity, axis=1)
                carried = np.einsum("rdqc,dqc->rqc", transport, here)
                total = (inertia * values.T) @ np.einsum("rqc,arqc->aqc", carried, slopes)
            if viscosity is not None:
                flux = np.einsum("rsqc,asqc->arqc", metric, slopes)
                flux *= viscosity.take(cells, axis=1)
                total = total + table[points:].T @ flux.reshape(2, 2 * points, len(cells))
            local[:, start : start + connectivity.size] = np.reshape(total, (2, connectivity.size))
            start += connectivity.size
        return np.concatenate([patch.scatter @ component for component in local])

    def rough_convection(self, velocity: Array) -> Array:
        """N(u) u on every row, in single precision."""
        velocity = velocity.astype(np.float32)
        return self._momentum(self._single_precision, velocity, None, velocity, 1.0)

    def convection(self, velocity: Array) -> Array:
        """N(u) u on the free rows, and zero on the others."""
        return self.momentum(velocity, wind=velocity) * self.free

    def continuity(self, velocity: Array) -> Array:
        """B u. In an enclosed flow the interpolated data's tiny net flux is spread evenly over the domain."""
        rows = self.divergence @ velocity
        if self.case.enclosed:
            rows -= self.pressure_integrals * (rows[::3].sum() / self.area)
        return rows

    def residual(self, data: Data, velocity: Array, pressure: Array, inertia: float = 1.0) -> tuple[Array, Array]:
        """The momentum rows, zero where the velocity is given, and the continuity rows."""
        rows = self.momentum(velocity, data.viscosity, velocity if inertia else None, inertia)
        return (rows + self.gradient @ pressure - data.load) * self.free, self.continuity(velocity)

    def rhs_norm(self, data: Data) -> float:
        """The paper's |b|, which includes the Dirichlet rows."""
        momentum = (self._momentum(self._rim, data.boundary, data.viscosity, None, 0.0) - data.load) * self.free
        return float(np.sqrt(sum(rows @ rows for rows in (momentum, self.continuity(data.boundary), data.boundary))))

    def momentum_scale(self, data: Data) -> float:
        """The size of the momentum rows' terms, for the velocity that is zero away from the boundary."""
        rows = self._momentum(self._rim, data.boundary, data.viscosity, data.boundary, 1.0)
        return float(np.linalg.norm(rows) + np.linalg.norm(data.load))

    def normalize(self, pressure: Array) -> Array:
        """Shift pressures (..., unknowns) to zero mean if the flow is enclosed."""
        if self.case.enclosed:
            pressure = pressure.copy()
            pressure[..., ::3] -= (pressure @ self.pressure_integrals)[..., None] / self.area
        return pressure

    def cell_stiffness(self, viscosity: Array, cells: Array | slice = slice(None)) -> Array:
        """The cell matrices of A for one component: (cells, nodes, nodes)."""
        products = np.einsum("rqi,sqj->rsqij", self.space.gradients, self.space.gradients)
        return np.tensordot(self._metric[..., cells] * viscosity[:, cells], products, ([0, 1, 2], [0, 1, 2]))

    def cell_convection(self, wind: Array) -> Array:
        """The cell matrices of N(wind) for one component: (cells, nodes, nodes)."""
        here = self.space.values @ wind.reshape(2, -1)[:, self.space.connectivity]
        products = np.einsum("qi,rqj->rqij", self.space.values, self.space.gradients)
        return np.tensordot(np.einsum("rdqc,dqc->rqc", self._transport, here), products, ([0, 1], [0, 1]))

    def cell_shear(self, wind: Array) -> Array:
        """What Newton's matrix adds to Picard's, du . grad(wind): (cells, 2, 2, nodes, nodes)."""
        slopes = self.space.gradients @ wind.reshape(2, 1, -1)[..., self.space.connectivity]
        products = np.einsum("qi,qj->qij", self.space.values, self.space.values)
        return np.tensordot(np.einsum("rdqc,arqc->cadq", self._transport, slopes), products, 1)

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """The matrix of the H1 seminorm, for one component."""
        return self.space.assemble(self.cell_stiffness(np.ones_like(self.space.volume)))

    @cached_property
    def viscous_terms(self) -> list[tuple[Array, sparse.csr_array]]:
        """For each viscosity term, the nodes that it touches and its one-component matrix on those."""
        terms = []
        for term in range(len(self.case.viscosity.coefficients)):
            shape = self.case.viscosity.row(term).reshape(self.space.volume.shape)
            cells = np.flatnonzero(shape.any(axis=0))
            nodes = np.unique(self.space.mesh.cells[cells])
            terms.append((nodes, self.space.assemble(self.cell_stiffness(shape, cells), cells)[nodes][:, nodes]))
        return terms


def each_component(matrix: sparse.csr_array, vectors: Array) -> Array:
    """Apply a one-component matrix to both components of the rows of `vectors`."""
    result = (matrix @ vectors.reshape(-1, matrix.shape[1]).T).T
    return result.reshape(*vectors.shape[:-1], 2 * matrix.shape[0])
