"""Weighted points of the unmoved mesh, and the values that vectors of unknowns take there."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._case.case import Case
from .._case.unknowns import StateLayout
from .._numerics.tensors import inverse
from .._physics.integrands import Values
from .._physics.points import CaseAtPoints, Device, Displacement, Host, Points
from .._physics.term import Field
from .._types import Array
from .space import Space


class Quadrature:
    """Weighted points of the unmoved mesh, with the finite-element basis at each."""

    def __init__(self, space: Space, points: Points, basis: Array, numbers: Array | None = None) -> None:
        """Keep the `basis` (1 + dimension, points, nodes): the values and gradients in each point's cell.

        `numbers` has the points' numbers, if they are quadrature points of the cells.
        """
        self.space = space
        self.points = points
        self._basis = basis
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self.points.cells)

    @staticmethod
    def in_cells(space: Space, cells: Array) -> "Quadrature":
        """Return the quadrature points of some `cells`, in the order of `Space.volume`."""
        numbers = np.arange(space.volume.size).reshape(space.volume.shape)[:, cells].ravel()
        point, cell = np.divmod(numbers, space.n_cells)
        gradients = np.einsum("rdp,rpn->dpn", space.inverse_jacobian[:, :, point, cell], space.gradients[:, point])
        points = _points(space, cell, space.points[:, point, cell], space.plain_volume[point, cell])
        return Quadrature(space, points, np.concatenate([space.values[None, point], gradients]), numbers)

    @staticmethod
    def on_sides(space: Space, sides: Array) -> "Quadrature":
        """Return the Gauss points of some `sides`, with their outward normals."""
        trace = space.trace(sides)
        d = space.dimension
        width = len(space.connectivity)
        each = trace.values.shape[1]
        areas = np.linalg.norm(trace.plain_normals, axis=-1).ravel()
        points = _points(space, np.repeat(trace.cells, each), trace.points.reshape(-1, d).T, areas)
        points = points._replace(sides=np.repeat(sides, each), normals=trace.directions.reshape(-1, d).T)
        gradients = trace.gradients.reshape(-1, d, width).swapaxes(0, 1)
        return Quadrature(space, points, np.concatenate([trace.values.reshape(1, -1, width), gradients]))

    def weighted(self, rows: Array | slice, factors: Array | float = 1.0) -> "Quadrature":
        """Return the points `rows`, with their weights multiplied by the `factors`."""
        parts: list[Any] = [None if part is None else part[..., rows] for part in self.points]
        points = Points(*parts)
        numbers = None if self._numbers is None else self._numbers[rows]
        return Quadrature(self.space, points._replace(weights=points.weights * factors), self._basis[:, rows], numbers)

    @staticmethod
    def on_reference_cell(space: Space) -> "Quadrature":
        """Return every point in the cells, with the reference cell's weights and axes. It has no basis."""
        point, cell = np.divmod(np.arange(space.volume.size), space.n_cells)
        d = space.dimension
        points = _points(space, cell, space.points.reshape(d, -1), space.element.weights[point])
        points = points._replace(jacobians=inverse(space.inverse_jacobian).reshape(d, d, -1))
        return Quadrature(space, points, np.zeros((0, 0, 0)), np.arange(len(cell)))

    def tabulate(self, case: Case, device: Device | None = None) -> CaseAtPoints:
        """Return a case at these points, on a `device` or else on the host."""
        terms = case.viscosity
        space = self.space
        cells = self.points.cells
        viscosity = np.zeros((len(terms.coefficients), len(self)))
        fit = None if self._numbers is not None else space.linear_fit(cells, self.points.places.T[:, None])[:, 0]
        for term, row in enumerate(viscosity):
            shape = terms.row(term)
            if fit is None:
                row[:] = shape[self._numbers]
            else:
                in_own_cells = shape.reshape(-1, space.n_cells).T[cells]
                row[:] = np.vecdot(fit, in_own_cells)
        return CaseAtPoints(device or Host(), case, self.points, viscosity)

    @cached_property
    def nodes(self) -> Array:
        """The nodes that the values at these points depend on."""
        return np.unique(self.space.mesh.cells[self.points.cells])

    @cached_property
    def _columns(self) -> Array:
        return np.searchsorted(self.nodes, self.space.mesh.cells[self.points.cells])

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map from one component at `nodes` to its values and gradients: ((1 + dimension) points, nodes)."""
        columns = np.broadcast_to(self._columns, self._basis.shape).ravel().astype(np.int32)
        starts = np.arange(0, columns.size + 1, self._basis.shape[-1], dtype=np.int32)
        return sparse.csr_array((self._basis.ravel(), columns, starts), (len(starts) - 1, len(self.nodes)))

    def nodal(self, vectors: Array) -> Array:
        """Return rows of a nodal unknown's vectors at `nodes`: (rows, components, nodes)."""
        components = vectors.shape[1] // self.space.n_nodes
        return vectors.reshape(len(vectors), components, self.space.n_nodes)[:, :, self.nodes]

    def field(self, nodal: Array) -> Field:
        """Return the values and the gradients at the points, from `nodal` ones (rows, components, nodes)."""
        rows, components, nodes = nodal.shape
        table = self.matrix @ nodal.reshape(rows * components, nodes).T
        table = table.reshape(1 + self.space.dimension, len(self), rows, components)
        table = np.ascontiguousarray(table.transpose(3, 0, 2, 1))  # (components, 1 + dimension, rows, points)
        return Field(table[:, 0], table[:, 1:])

    def values(self, layout: StateLayout, vectors: Mapping[str, Array]) -> Values:
        """Return some unknowns at the points, from rows of their `vectors` by name."""
        result = {}
        for name, rows in vectors.items():
            unknown = layout.unknowns[name]
            if unknown.nodal:
                result[name] = self.field(self.nodal(rows))
            else:
                in_cells = rows.reshape(len(rows), unknown.places, unknown.width)[:, self.points.cells]
                table = np.ascontiguousarray(in_cells.transpose(2, 0, 1))[None]
                result[name] = Field(table[:, 0], table[:, 1:])
        return result

    def displacement(self, nodal: Array) -> Displacement:
        """Return the mesh's displacement at the points, from the `nodal` ones (rows, dimension, nodes)."""
        value, gradient = self.field(nodal)
        of_centers = nodal[:, :, self._columns[:, -1]].swapaxes(0, 1)
        half_widths = self.space.half_widths[self.points.cells].T[:, None]
        return Displacement(value, gradient, offsets=(value - of_centers) / half_widths)

    def assembled(self, layout: StateLayout, factors: Values) -> Array:
        """Return the transpose of `values`, applied to some `factors`: rows that are laid out as states."""
        parts = {}
        for name, field in factors.items():
            unknown = layout.unknowns[name]
            table = np.concatenate([field.value[:, None], field.gradient], axis=1)
            components, width, rows, points = table.shape
            if unknown.nodal:
                columns = table.transpose(1, 3, 2, 0).reshape(width * points, rows * components)
                total = np.zeros((rows, components, unknown.places))
                total[:, :, self.nodes] = (self.matrix.T @ columns).T.reshape(rows, components, -1)
            else:
                total = np.zeros((rows, unknown.places, width))
                np.add.at(total.swapaxes(0, 1), self.points.cells, table[0].T)
            parts[name] = total.reshape(rows, unknown.size)
        return layout.joined(parts)

    def tested(self, vectors: Array) -> Array:
        """Return `vectors` (dimension, rows, points) against each velocity basis function: (rows, dimension, nodes)."""
        d, rows, count = vectors.shape
        return (vectors.reshape(d * rows, count) @ self._values).reshape(d, rows, -1).swapaxes(0, 1)

    @cached_property
    def _values(self) -> sparse.csr_array:
        return self.matrix[: len(self)]


def _points(space: Space, cells: Array, places: Array, weights: Array) -> Points:
    offsets = space.pressure_values(cells, places.T)[:, 1:].T
    return Points(cells=cells, sides=None, places=places, weights=weights, normals=None, offsets=offsets)
