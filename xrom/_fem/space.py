"""The velocity and pressure spaces on a mesh, tabulated at the quadrature points.

Arrays keep the cell as their last, fastest axis. Pressure is linear in the coordinates on each cell,
and a cell's first pressure unknown is the value at its centre. In axisymmetric flow every integral is over the whole
revolution: its weights include 2 pi y.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._case.case import Case
from .._errors import XromError
from .._mesh.cells import describe_cell
from .._mesh.mesh import Mesh, cell_centers, cell_type, cells_of, outline_of
from .._numerics.tensors import cofactors, determinant, inverse
from .._types import Array
from .element import Element, element


class Trace(NamedTuple):
    """The spaces at Gauss points on sides of the mesh."""

    cells: Array  # (sides,)
    points: Array  # (sides, points, dimension)
    normals: Array  # (sides, points, dimension): outward, times the quadrature weight
    plain_normals: Array  # the same, without the revolution's 2 pi y
    values: Array  # (sides, points, nodes)
    gradients: Array  # (sides, points, dimension, nodes)

    @property
    def directions(self) -> Array:
        """The outward unit normals: (sides, points, dimension)."""
        return self.plain_normals / np.linalg.norm(self.plain_normals, axis=-1, keepdims=True)

    @property
    def tangents(self) -> Array:
        """Orthonormal vectors along the sides: (sides, points, dimension - 1, dimension)."""
        return np.linalg.svd(self.directions[..., None, :])[2][..., 1:, :]


class Space:
    """The finite elements of one mesh, and its geometry at the quadrature points."""

    def __init__(
        self,
        mesh: Mesh,
        axisymmetric: bool = False,
        unmoved: "Space | None" = None,
        solid_cells: Array | None = None,
        *,
        carries: bool = False,
    ) -> None:
        """Tabulate the finite elements on a mesh, whose `solid_cells` have no flow.

        If the flow `carries` heat or a species, the quadrature is one that conserves them. A moved mesh keeps the
        `unmoved` one's quadrature, solids and scaling of the pressure. `Motion` has checked it.
        """
        self.mesh = mesh
        self.axisymmetric = axisymmetric
        self._unmoved = unmoved
        if axisymmetric and mesh.nodes.shape[1] != 2:
            raise XromError("An axisymmetric flow needs a plane mesh, but this one is 3-D. Leave axisymmetric out.")
        if axisymmetric and mesh.nodes[:, 1].min() < -1e-9 * np.ptp(mesh.nodes[:, 1]):
            raise XromError("In axisymmetric flow x is the axis and y the radius, so the mesh must lie in y >= 0.")
        raised = carries and (axisymmetric or mesh.nodes.shape[1] == 3)
        self.element: Element = element(cell_type(mesh), raised=raised) if unmoved is None else unmoved.element
        self.n_nodes, self.dimension = mesh.nodes.shape
        self.n_cells = len(mesh.cells)
        self.is_fluid: Array = np.ones(self.n_cells, dtype=bool) if unmoved is None else unmoved.is_fluid
        if solid_cells is not None:
            self.is_fluid[solid_cells] = False
        self.connectivity = np.ascontiguousarray(mesh.cells.T)  # (nodes, cells)
        self.values, self.gradients = self.element.at_points
        self.centers = cell_centers(mesh)
        offsets = mesh.nodes.T[:, self.connectivity] - self.centers.T[:, None]  # (dimension, nodes, cells)
        self.half_widths: Array = np.ptp(offsets, axis=1).T / 2 if unmoved is None else unmoved.half_widths
        self.points = self.values @ offsets + self.centers.T[:, None]  # (dimension, points, cells)
        jacobian = self.gradients @ offsets[:, None]  # [axis, reference direction]
        at_points = determinant(jacobian)
        if unmoved is None:
            self._check_cells(at_points, determinant(self.element.at_nodes[1] @ offsets[:, None]))
        self.plain_volume = at_points * self.element.weights[:, None]  # (points, cells)
        self.volume = self.plain_volume * self._girth(self.points[1])
        self.girths = self._girth(self.centers[:, 1])
        self.inverse_radius = 1 / self.points[1] if axisymmetric else None
        self.inverse_jacobian = np.ascontiguousarray(inverse(jacobian))  # [reference direction, axis]

    @staticmethod
    def of(case: Case) -> "Space":
        """Return the finite elements of a case's unmoved mesh."""
        return Space(case.mesh, case.axisymmetric, solid_cells=case.solid_cells, carries=bool(case.transported))

    @cached_property
    def fluid_cells(self) -> Array:
        """The cells that have flow."""
        return np.flatnonzero(self.is_fluid)

    @cached_property
    def wetted(self) -> Array:
        """The sides that bound the fluid: those on the domain's boundary, and those that face a solid."""
        return outline_of(self.mesh, self.fluid_cells)

    def in_fluid(self, sides: Array) -> Array:
        """Return those of some `sides` that belong to the fluid's cells."""
        return sides[self.is_fluid[cells_of(self.mesh, sides)]]

    def _check_cells(self, at_points: Array, at_nodes: Array) -> None:
        """Refuse cells that are flat or inside out, by their Jacobians' determinants at the points and the nodes."""
        size = (2 * self.half_widths).prod(axis=1)
        bad = (at_points <= 1e-12 * size).any(axis=0) | (at_nodes < -1e-8 * size).any(axis=0)
        if bad.any():
            raise XromError(
                f"The mesh has {bad.sum()} inverted or flat cell(s); the first is "
                f"{describe_cell(self.mesh.nodes, self.mesh.cells, int(bad.argmax()))}. Mesh it again, or untangle it "
                "(Gmsh: Mesh.HighOrderOptimize = 2, if thin cells lie on a curved wall)."
            )

    def _girth(self, y: Array) -> Array:
        return 2 * np.pi * y.clip(0) if self.axisymmetric else np.ones_like(y)

    @cached_property
    def width(self) -> float:
        """Twice the fluid's volume over its boundary's area: a long channel's width, or half a square's side."""
        if self._unmoved is not None:  # It only sets scales.
            return self._unmoved.width
        return float(2 * self.volume[:, self.is_fluid].sum() / self.area(self.wetted))

    def area(self, sides: Array) -> float:
        """Return the area of some `sides`, for the whole revolution in axisymmetric flow."""
        return float(np.linalg.norm(self.trace(sides).normals, axis=-1).sum())

    def flux_weights(self, sides: Array) -> Array:
        """Return what each unknown adds to the flow out through the `sides`: (dimension, nodes)."""
        trace = self.trace(sides)
        weights = np.zeros((self.dimension, self.n_nodes))
        np.add.at(weights.T, self.mesh.cells[trace.cells], trace.values.mT @ trace.normals)
        return weights

    def linear_fit(self, cells: Array, points: Array) -> Array:
        """Return the matrices that carry values at the cells' quadrature points to `points` (cells, n, dimension)."""
        inside = self.pressure_values(cells[:, None], self.points.T[cells])
        return self.pressure_values(cells[:, None], points) @ np.linalg.pinv(inside)

    def unknowns(self, nodes: Array) -> Array:
        """Return the numbers of the velocity's unknowns at `nodes` (...): (dimension, ...)."""
        return np.stack([nodes + component * self.n_nodes for component in range(self.dimension)])

    def cell_gradients(self, cells: Array | slice = slice(None)) -> Array:
        """Return the basis functions' gradients along the axes: (cells, dimension, points, nodes)."""
        return np.einsum("rdqc,rqn->cdqn", self.inverse_jacobian[..., cells], self.gradients, optimize=True)

    def pressure_values(self, cells: Array, points: Array) -> Array:
        """Return the pressure basis of `cells` (...) at `points` (..., dimension): (..., 1 + dimension)."""
        offsets = (points - self.centers[cells]) / self.half_widths[cells]
        return np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)

    @cached_property
    def _sparsity(self) -> tuple[Array, Array, Array]:
        """The CSR columns and row starts of the node pairs that share a cell, and each cell entry's place there."""
        if self._unmoved is not None:
            return self._unmoved._sparsity  # noqa: SLF001
        nodes = self.mesh.cells.astype(np.int32)
        width = nodes.shape[1]
        starts = width * np.arange(self.n_cells + 1, dtype=np.int32)
        in_cell = sparse.csr_array((np.ones(nodes.size, dtype=np.int32), nodes.ravel(), starts))
        pairs = in_cell.T.tocsr() @ in_cell
        pairs.sum_duplicates()  # It sorts each row.
        pairs.data = np.arange(pairs.nnz, dtype=np.int32)
        places = pairs[np.repeat(nodes, width, axis=1).ravel(), np.tile(nodes, width).ravel()]
        return pairs.indices, pairs.indptr, places.reshape(self.n_cells, -1)

    def assemble(self, local: Array, cells: Array | slice = slice(None)) -> sparse.csr_array:
        """Sum cell matrices (cells, nodes, nodes) into a matrix over the nodes."""
        columns, starts, places = self._sparsity
        values = np.bincount(places[cells].ravel(), local.ravel(), len(columns))
        return sparse.csr_array((values, columns, starts), (self.n_nodes, self.n_nodes))

    @cached_property
    def cell_mass(self) -> Array:
        """Each cell's matrix of the L2 product, for one component: (cells, nodes, nodes)."""
        return np.einsum("qc,qi,qj->cij", self.volume, self.values, self.values, optimize=True)

    @cached_property
    def mass(self) -> sparse.csr_array:
        """The matrix of the L2 product, for one component."""
        return self.assemble(self.cell_mass)

    def cell_laplacian(self) -> Array:
        """Return each cell's matrix of the H1 seminorm, for one component: (cells, nodes, nodes)."""
        metric = np.einsum("rdqc,sdqc->rsqc", self.inverse_jacobian * self.volume, self.inverse_jacobian)
        products = np.einsum("rqi,sqj->rsqij", self.gradients, self.gradients)
        return np.tensordot(metric, products, ([0, 1, 2], [0, 1, 2]))

    @cached_property
    def laplacian(self) -> sparse.csr_array:
        """The matrix of the H1 seminorm, for one component."""
        return self.assemble(self.cell_laplacian())

    @cached_property
    def cell_average(self) -> sparse.csr_array:
        """The matrix (nodes, cells) that takes values on the cells to their means at the nodes."""
        nodes = self.mesh.cells.ravel()
        cells = np.arange(len(nodes)) // self.mesh.cells.shape[1]
        return sparse.csr_array((1 / np.bincount(nodes)[nodes], (nodes, cells)), (self.n_nodes, self.n_cells))

    def trace(self, sides: Array) -> Trace:
        """Return the spaces at the Gauss points of some `sides`."""
        reference = self.element.sides
        cells, side = np.divmod(sides, reference.normals.shape[1])
        values, gradients = self.element.tabulate(reference.points[:, side].reshape(self.dimension, -1))
        shape = (len(sides), len(reference.weights), len(self.connectivity))
        values = values.reshape(shape)
        gradients = gradients.reshape(self.dimension, *shape)
        nodes = self.mesh.nodes[self.mesh.cells[cells]]
        jacobian = np.einsum("rspn,snd->drsp", gradients, nodes)
        # Nanson's formula carries an area's normal from the reference cell.
        normals = np.einsum("drsp,rs,p->spd", cofactors(jacobian), reference.normals[:, side], reference.weights)
        points = values @ nodes
        return Trace(
            cells=cells,
            points=points,
            normals=normals * self._girth(points[..., 1:2]),
            plain_normals=normals,
            values=values,
            gradients=np.einsum("rdsp,rspn->spdn", inverse(jacobian), gradients),
        )
