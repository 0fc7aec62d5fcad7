"""Weighted points of the unmoved mesh, and the values that vectors of unknowns take there."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._case.case import Case
from .._case.unknowns import StateLayout
from .._mesh.mesh import cell_type
from .._numerics.rows import with_even_rows
from .._numerics.tensors import applied, cofactors, inverse
from .._physics.case_at_points import CaseAtPoints
from .._physics.points import CellMap, Device, Displacement, Host, Points
from .._physics.term import Field, Transported, Values
from .._types import Array
from .space import Space


class Quadrature:
    """Weighted points of the unmoved mesh, with the finite-element basis at each."""

    def __init__(
        self,
        space: Space,
        points: Points,
        basis: Array | None,
        numbers: Array | None = None,
        *,
        stabilized: bool = False,
    ) -> None:
        """Keep the `basis` (1 + dimension, points, nodes): the values and gradients in each point's cell.

        `numbers` has the points' numbers, if they are quadrature points of the cells. Only those can be `stabilized`,
        which is to have all that the equations of the transported fields read. They need not be given a basis, which
        is large and is then found when it is needed.
        """
        self.space = space
        self.points = points
        self._given_basis = basis
        self._numbers = numbers
        self._stabilized = stabilized

    @cached_property
    def _basis(self) -> Array:
        if self._given_basis is not None:
            return self._given_basis
        assert self._numbers is not None
        space = self.space
        point, cell = np.divmod(self._numbers, space.n_cells)
        basis = np.empty((1 + space.dimension, len(point), len(space.connectivity)))
        basis[0] = space.values[point]
        np.einsum("rdp,rpn->dpn", space.inverse_jacobian[:, :, point, cell], space.gradients[:, point], out=basis[1:])
        return basis

    def __len__(self) -> int:
        return len(self.points.cells)

    @staticmethod
    def in_cells(space: Space, cells: Array, *, stabilized: bool = False) -> "Quadrature":
        """Return the quadrature points of some `cells`, in the order of `Space.volume`."""
        numbers = np.arange(space.volume.size).reshape(space.volume.shape)[:, cells].ravel()
        point, cell = np.divmod(numbers, space.n_cells)
        points = _points(space, cell, space.points[:, point, cell], space.plain_volume[point, cell])
        return Quadrature(space, points, None, numbers, stabilized=stabilized)

    @staticmethod
    def at(space: Space, cells: Array, reference: Array, sides: Array | None = None) -> "Quadrature":
        """Return points of weight 1, at some `reference` coordinates (dimension, points) of their `cells`.

        If they lie on `sides`, they have those sides' normals.
        """
        values, slopes = space.element.tabulate(reference)
        nodes = space.mesh.nodes[space.mesh.cells[cells]]
        jacobians = np.einsum("rpn,pnd->drp", slopes, nodes - nodes[:, -1:])
        points = _points(space, cells, np.einsum("pn,pnd->dp", values, nodes), np.ones(len(cells)))
        if sides is not None:
            on_reference_cell = space.element.sides.normals
            normals = applied(cofactors(jacobians), on_reference_cell[:, sides % on_reference_cell.shape[1]])
            points = points._replace(sides=sides, normals=normals / np.linalg.norm(normals, axis=0))
        with np.errstate(all="ignore"):  # A cell may be flat at a corner.
            gradients = np.einsum("rdp,rpn->dpn", inverse(jacobians), slopes)
        return Quadrature(space, points, np.concatenate([values[None], gradients]))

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
        points = points._replace(weights=points.weights * factors)
        basis = None if self._given_basis is None else self._given_basis[:, rows]
        return Quadrature(self.space, points, basis, numbers, stabilized=self._stabilized)

    def without_stabilization(self) -> "Quadrature":
        """Return the same points, for what needs no equation of a transported field."""
        return Quadrature(self.space, self.points, self._given_basis, self._numbers)

    @staticmethod
    def on_reference_cell(space: Space, *, stabilized: bool = False) -> "Quadrature":
        """Return every point in the cells, with the reference cell's weights and axes. It has no basis."""
        point, cell = np.divmod(np.arange(space.volume.size), space.n_cells)
        d = space.dimension
        points = _points(space, cell, space.points.reshape(d, -1), space.element.weights[point])
        points = points._replace(jacobians=inverse(space.inverse_jacobian).reshape(d, d, -1))
        return Quadrature(space, points, np.zeros((0, 0, 0)), np.arange(len(cell)), stabilized=stabilized)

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
        return CaseAtPoints(device or Host(), case, self.points, viscosity, self._cell_map())

    def _cell_map(self) -> CellMap | None:
        if not self._stabilized or self._numbers is None:
            return None
        space = self.space
        nodes = space.mesh.nodes.T[:, space.connectivity] - space.centers.T[:, None]
        point, cell = np.divmod(self._numbers, space.n_cells)
        cells, column = np.unique(cell, return_inverse=True)
        curvature = (space.element.stabilizing[1:] @ nodes[:, None, :, cells])[:, :, point, column]
        to_reference = space.inverse_jacobian[:, :, point, cell] if self.points.jacobians is None else None
        return CellMap(to_reference, curvature, cell_type(space.mesh).simplex)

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
        return self._matrix_of(self._basis)

    def _matrix_of(self, basis: Array) -> sparse.csr_array:
        return with_even_rows(basis, self._columns, basis.shape[-1], len(self.nodes))

    @cached_property
    def _stabilizing(self) -> sparse.csr_array:
        """The same map, to the rises and the curvatures."""
        assert self._numbers is not None
        return self._matrix_of(self.space.element.stabilizing[:, self._numbers // self.space.n_cells])

    def _applied(self, matrix: sparse.csr_array, nodal: Array) -> Array:
        """Return one of those maps applied to `nodal` values: (components, the map's parts, rows, points)."""
        rows, components, nodes = nodal.shape
        table = matrix @ nodal.reshape(rows * components, nodes).T
        table = table.reshape(matrix.shape[0] // len(self), len(self), rows, components)
        return np.ascontiguousarray(table.transpose(3, 0, 2, 1))

    def nodal(self, vectors: Array) -> Array:
        """Return rows of a nodal unknown's vectors at `nodes`: (rows, components, nodes)."""
        components = vectors.shape[1] // self.space.n_nodes
        return vectors.reshape(len(vectors), components, self.space.n_nodes)[:, :, self.nodes]

    def field(self, nodal: Array) -> Field:
        """Return the values and the gradients at the points, from `nodal` ones (rows, components, nodes)."""
        table = self._applied(self.matrix, nodal)
        return Field(table[:, 0], table[:, 1:])

    def values(
        self, layout: StateLayout, vectors: Mapping[str, Array], without_gradients: Collection[str] = ()
    ) -> Values:
        """Return some unknowns at the points, from rows of their `vectors` by name."""
        result = Values()
        for name, rows in vectors.items():
            unknown = layout.unknowns[name]
            if unknown.nodal and name in without_gradients:
                result[name] = Field(self._applied(self._values, self.nodal(rows))[:, 0], None)
            elif unknown.transported and self._stabilized:
                (more,) = self._applied(self._stabilizing, self.nodal(rows))
                result[name] = Transported(*self.field(self.nodal(rows)), rise=more[0], curvature=more[1:])
            elif unknown.nodal:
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
        curvature = self._applied(self._stabilizing, nodal)[:, 1:] if self._stabilized else None
        return Displacement(value, gradient, (value - of_centers) / half_widths, curvature)

    def assembled(self, layout: StateLayout, factors: Values) -> Array:
        """Return the transpose of `values`, applied to some `factors`: rows that are laid out as states."""
        parts = {}
        for name, field in factors.items():
            unknown = layout.unknowns[name]
            table = field.value[:, None]
            matrix = self._values
            if field.gradient is not None:
                table = np.concatenate([table, field.gradient], axis=1)
                matrix = self.matrix
            if isinstance(field, Transported):
                table = np.concatenate([table, field.rise[None, None], field.curvature[None]], axis=1)
                matrix = sparse.vstack([matrix, self._stabilizing])
            components, width, rows, points = table.shape
            if unknown.nodal:
                columns = table.transpose(1, 3, 2, 0).reshape(width * points, rows * components)
                total = np.zeros((rows, components, unknown.places))
                total[:, :, self.nodes] = (matrix.T @ columns).T.reshape(rows, components, -1)
            else:
                total = np.zeros((rows, unknown.places, width))
                np.add.at(total.swapaxes(0, 1), self.points.cells, table[0].T)
            parts[name] = total.reshape(rows, unknown.size)
        return layout.joined(parts)

    def tested(self, vectors: Array) -> Array:
        """Return `vectors` (dimension, rows, points) against each velocity basis function: (rows, dimension, nodes)."""
        d, rows, count = vectors.shape
        return (vectors.reshape(d * rows, count) @ self._values).reshape(d, rows, -1).swapaxes(0, 1)

    def masses(self, factors: Array) -> Array:
        """Return the products of the basis functions at each point, times its `factors`: (points, nodes, nodes)."""
        values = self._basis[0]
        return factors[:, None, None] * values[:, :, None] * values[:, None]

    @cached_property
    def _values(self) -> sparse.csr_array:
        return self.matrix[: len(self)]


def _points(space: Space, cells: Array, places: Array, weights: Array) -> Points:
    offsets = space.pressure_values(cells, places.T)[:, 1:].T
    return Points(cells=cells, sides=None, places=places, weights=weights, normals=None, offsets=offsets)
