"""The velocity and pressure spaces on a mesh, tabulated at the quadrature points.

Arrays keep the cell as their last, fastest axis. Pressure is linear in x and y on each cell,
and its unknown 3 * cell is the value at that cell's centre.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._case.mesh import Mesh
from .._errors import XromError
from .._types import Array
from .element import element


class Trace(NamedTuple):
    """The spaces at Gauss points along sides of the mesh."""

    cells: Array  # (sides,)
    points: Array  # (sides, points, 2)
    normals: Array  # (sides, points, 2): outward, times the line weight
    values: Array  # (sides, points, nodes)
    gradients: Array  # (sides, points, 2, nodes)


class Space:
    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.element = element(mesh.cells.shape[1])
        self.n_nodes, self.n_cells = len(mesh.nodes), len(mesh.cells)
        self.connectivity = np.ascontiguousarray(mesh.cells.T)  # (nodes, cells)
        self.values, self.gradients = self.element.tabulate(self.element.points)
        self.centers = mesh.nodes[mesh.cells[:, -1]]
        corners = mesh.nodes.T[:, self.connectivity] - self.centers.T[:, None]  # (2, nodes, cells)
        self.half_widths = np.ptp(corners, axis=1).T / 2
        self.points = self.values @ corners + self.centers.T[:, None]  # (2, points, cells)
        jacobian = self.gradients @ corners[:, None]  # [x, reference direction]
        determinant = _determinant(jacobian)
        at_nodes = _determinant(self.element.tabulate(self.element.nodes)[1] @ corners[:, None])
        size = 4 * self.half_widths.prod(axis=1)
        bad = (determinant <= 1e-12 * size).any(axis=0) | (at_nodes < -1e-8 * size).any(axis=0)
        if bad.any():
            raise XromError(
                f"The mesh has {bad.sum()} inverted or flat cell(s); the first is "
                f"{mesh._describe(int(bad.argmax()))}. Mesh it again, or untangle it."
            )
        self.volume = determinant * self.element.weights[:, None]  # (points, cells)
        (a, b), (c, d) = jacobian
        self.inverse_jacobian = np.array([[d, -b], [-c, a]]) / determinant  # [reference direction, x]

    def cell_gradients(self, cells: Array | slice = slice(None)) -> Array:
        """The basis functions' gradients in x and y: (cells, 2, points, nodes)."""
        return np.einsum("rdqc,rqn->cdqn", self.inverse_jacobian[..., cells], self.gradients, optimize=True)

    def pressure_values(self, cells: Array, points: Array) -> Array:
        """The pressure basis of `cells` (...) at `points` (..., 2): (..., 3)."""
        offsets = (points - self.centers[cells]) / self.half_widths[cells]
        return np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)

    def assemble(self, local: Array, cells: Array | slice = slice(None)) -> sparse.csr_array:
        """Sum cell matrices (cells, nodes, nodes) into a matrix over the nodes."""
        nodes = self.mesh.cells[cells]
        rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (self.n_nodes,) * 2)

    @cached_property
    def mass(self) -> sparse.csr_array:
        return self.assemble(np.einsum("qc,qi,qj->cij", self.volume, self.values, self.values, optimize=True))

    @cached_property
    def cell_average(self) -> sparse.csr_array:
        """Takes values on the cells to their means at the nodes."""
        nodes = self.mesh.cells.ravel()
        cells = np.arange(len(nodes)) // self.mesh.cells.shape[1]
        return sparse.csr_array((1 / np.bincount(nodes)[nodes], (nodes, cells)), (self.n_nodes, self.n_cells))

    def trace(self, sides: Array) -> Trace:
        cells, side = np.divmod(sides, self.mesh._corners)
        start = self.element.nodes[:, side]
        along = self.element.nodes[:, (side + 1) % self.mesh._corners] - start
        abscissae, weights = np.polynomial.legendre.leggauss(5)
        reference = start[..., None] + along[..., None] * (abscissae + 1) / 2
        values, gradients = self.element.tabulate(reference.reshape(2, -1))
        shape = (len(sides), len(weights), len(self.connectivity))
        values, gradients = values.reshape(shape), np.moveaxis(gradients.reshape(2, *shape), 0, 2)
        corners = self.mesh.nodes[self.mesh.cells[cells]]
        jacobian = gradients @ corners[:, None]  # [reference direction, x]
        tangents = np.einsum("rs,sprd,p->spd", along, jacobian, weights / 2)
        normals = tangents[..., ::-1] * [1, -1]
        return Trace(cells, values @ corners, normals, values, np.linalg.solve(jacobian, gradients))


def _determinant(jacobian: Array) -> Array:
    return jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0]
