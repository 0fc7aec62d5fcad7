"""The velocities that the boundary conditions leave free: zero where fixed, along slip walls, and periodic."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._case.case import Constraints
from .._types import Array
from .space import Space


class FreeSpace:
    """The velocities that one shape's boundary conditions leave free."""

    def __init__(self, space: Space, fixed_nodes: Array, constraints: Constraints) -> None:
        self._space = space
        self._constraints = constraints
        self.nodes = np.ones(space.n_nodes, dtype=bool)  # those that are not fixed
        self.nodes[fixed_nodes] = False
        self.unknowns = np.tile(self.nodes, space.dimension)
        self.masters = np.arange(space.n_nodes)  # the node whose velocity each has
        self.masters[constraints.images] = constraints.masters
        self._plain = not len(constraints.confined_nodes) and not len(constraints.images)

    @cached_property
    def _projectors(self) -> Array:
        """Each node's projector onto the directions in which it may move: (nodes, dimension, dimension)."""
        projectors = np.tile(np.eye(self._space.dimension), (self._space.n_nodes, 1, 1))
        projectors[self._constraints.confined_nodes] = self._constraints.projectors
        return projectors

    def gather(self, masters: Array) -> sparse.csr_array:
        """Return the matrix that takes a residual to its rows on these `masters`, node by node.

        Its transpose gives velocities that the conditions leave free.
        """
        dimension = self._space.dimension
        place_of_master = np.full(self._space.n_nodes, -1)
        place_of_master[masters] = np.arange(len(masters))
        place = place_of_master[self.masters]
        nodes = np.flatnonzero(self.nodes & (place >= 0))
        # Each node's projector is a block of the matrix, in its master's rows.
        number, row, column = np.nonzero(self._projectors[nodes])
        node = nodes[number]
        entries = self._projectors[node, row, column]
        rows = dimension * place[node] + row
        columns = column * self._space.n_nodes + node
        return sparse.csr_array((entries, (rows, columns)), (dimension * len(masters), len(self.unknowns)))

    @cached_property
    def _projection(self) -> sparse.csr_array:
        masters, copies = np.unique(self.masters[self.nodes], return_counts=True)
        gather = self.gather(masters)
        return (gather.T @ sparse.diags_array(1 / np.repeat(copies, self._space.dimension)) @ gather).tocsr()

    def project(self, rows: Array) -> Array:
        """Return the free part of a velocity or a residual, or of each row, by an orthogonal projection."""
        return rows * self.unknowns if self._plain else (self._projection @ rows.T).T

    @cached_property
    def _confined_cells(self) -> Array:
        return np.flatnonzero(np.isin(self._space.mesh.cells, self._constraints.confined_nodes).any(axis=1))

    def confine(self, local: Array) -> None:
        """Project cell matrices (cells, d, nodes, d, nodes) in place. A barred direction gets its own equation."""
        cells = self._confined_cells
        if not len(cells):
            return
        projectors = self._projectors[self._space.mesh.cells[cells]]
        confined = np.einsum("ciae,ceifj,cjfb->caibj", projectors, local[cells], projectors, optimize=True)
        sizes = abs(local[cells]).max(axis=(1, 2, 3, 4))
        node = np.arange(local.shape[-1])
        barred = sizes[:, None, None, None] * (np.eye(self._space.dimension) - projectors)
        confined[:, :, node, :, node] += barred.swapaxes(0, 1)
        local[cells] = confined
