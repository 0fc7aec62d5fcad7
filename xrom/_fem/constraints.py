"""The values of a nodal unknown that its conditions leave free: zero where fixed, along slip walls, and periodic."""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._case.constraints import Constraints
from .._types import Array
from .space import Space

_OBLIQUE = 1e-6  # radians


class FreeSpace:
    """The velocities, or the values of a scalar, that one shape's boundary conditions leave free."""

    def __init__(self, space: Space, fixed_nodes: Array, constraints: Constraints) -> None:
        self._space = space
        self._constraints = constraints
        self.components = constraints.projectors.shape[-1]
        self.nodes = np.ones(space.n_nodes, dtype=bool)  # those that are not fixed
        self.nodes[fixed_nodes] = False
        self.unknowns = np.tile(self.nodes, self.components)
        self.masters = np.arange(space.n_nodes)  # the node whose velocity each has
        self.masters[constraints.images] = constraints.masters
        self._plain = not len(constraints.confined_nodes) and not len(constraints.images)

    @cached_property
    def _projectors(self) -> Array:
        """Each node's projector onto the directions in which it may move: (nodes, dimension, dimension)."""
        projectors = np.tile(np.eye(self.components), (self._space.n_nodes, 1, 1))
        projectors[self._constraints.confined_nodes] = self._constraints.projectors
        return projectors

    @property
    def confinements(self) -> tuple[Array, Array]:
        """The nodes that may move only in some directions, and their projectors onto those."""
        return self._constraints.confined_nodes, self._constraints.projectors

    def separated(self) -> list[tuple[list[int], "FreeSpace"]] | None:
        """Return the groups of components that are free at the same nodes, each with the free space of one of them.

        It is None if a wall that is oblique to the axes ties the components together.
        """
        confined_nodes, projectors = self.confinements
        is_free = projectors.diagonal(axis1=1, axis2=2) > 0.5
        if abs(projectors - is_free[..., None] * np.eye(self.components)).max(initial=0) > _OBLIQUE:
            return None
        periodic = Constraints.periodic(1, self._constraints.images, self._constraints.masters)
        groups = dict[bytes, list[int]]()
        for component in range(self.components):
            groups.setdefault(is_free[:, component].tobytes(), []).append(component)
        result = []
        for components in groups.values():
            fixed_nodes = np.union1d(np.flatnonzero(~self.nodes), confined_nodes[~is_free[:, components[0]]])
            result.append((components, FreeSpace(self._space, fixed_nodes, periodic)))
        return result

    def gather(self, masters: Array) -> sparse.csr_array:
        """Return the matrix that takes a residual to its rows on these `masters`, node by node.

        Its transpose gives velocities that the conditions leave free.
        """
        dimension = self.components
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
        return (gather.T @ sparse.diags_array(1 / np.repeat(copies, self.components)) @ gather).tocsr()

    def project(self, rows: Array) -> Array:
        """Return the free part of a velocity or a residual, or of each row, by an orthogonal projection."""
        return rows * self.unknowns if self._plain else (self._projection @ rows.T).T

    @cached_property
    def _confined_cells(self) -> Array:
        return np.flatnonzero(np.isin(self._space.mesh.cells, self._constraints.confined_nodes).any(axis=1))

    def confine(self, local: Array) -> None:
        """Project cell matrices (cells, d, nodes, d, nodes) in place. A barred direction gets its own equation.

        They may have other unknowns after this one's components, and may have only the cells' first nodes.
        """
        cells = self._confined_cells
        if not len(cells):
            return
        own = self._projectors[self._space.mesh.cells[cells, : local.shape[-1]]]
        identity = np.eye(local.shape[1])
        projectors = np.tile(identity, (*own.shape[:2], 1, 1))
        projectors[..., : self.components, : self.components] = own
        confined = np.einsum("ciae,ceifj,cjfb->caibj", projectors, local[cells], projectors, optimize=True)
        sizes = abs(local[cells]).max(axis=(1, 2, 3, 4))
        node = np.arange(local.shape[-1])
        barred = sizes[:, None, None, None] * (identity - projectors)
        confined[:, :, node, :, node] += barred.swapaxes(0, 1)
        local[cells] = confined
