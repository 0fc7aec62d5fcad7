"""The free unknowns of a mesh, and the elimination tree that all their factorisations share."""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from .._mesh.mesh import Mesh
from .._numerics.direct.solver import Factorization
from .._numerics.direct.tree import Tree
from .._types import Array
from .constraints import FreeSpace
from .corners import corner_nodes
from .ordering import elimination_tree
from .sizes import check_direct_fits, direct_bytes


class Pattern:
    """The order in which one mesh's free unknowns are eliminated, and the maps to and from that order.

    They are those of one nodal unknown, or of several whose vectors lie end to end.
    """

    def __init__(
        self, mesh: Mesh, *free_spaces: FreeSpace, used_often: bool = True, corners_only: bool = False
    ) -> None:
        """Order the free unknowns: at all the nodes, or at the cells' `corners_only`."""
        self._mesh = mesh
        self._corners_only = corners_only
        self._masters = np.min([free.masters for free in free_spaces], axis=0)
        self._nodes = np.unique(np.concatenate([self._masters[free.nodes] for free in free_spaces]))
        if corners_only:
            self._nodes = np.intersect1d(self._nodes, corner_nodes(mesh))
        width = sum(free.components for free in free_spaces)
        self.tree = elimination_tree(
            mesh, self._masters, self._nodes, width=width, used_often=used_often, corners_only=corners_only
        )
        self._use(free_spaces)

    def _use(self, free_spaces: tuple[FreeSpace, ...]) -> None:
        self._free_spaces = free_spaces
        parts = [free.gather(self._nodes) for free in free_spaces]
        self._gather = parts[0]
        if len(parts) > 1:  # Each node's unknowns must lie side by side.
            node_of_row = np.concatenate([np.repeat(self._nodes, free.components) for free in free_spaces])
            self._gather = sparse.block_diag(parts, format="csr")[np.argsort(node_of_row, kind="stable")]
        self.scatter = self._gather.T.tocsr()  # from that order to the unknowns' own

    def turned(self, free_space: FreeSpace) -> "Pattern":
        """Return the pattern of a moved mesh, whose boundaries allow the velocity other directions."""
        moved = copy.copy(self)
        moved._use((free_space, *self._free_spaces[1:]))  # noqa: SLF001
        return moved

    def _leave_out_the_fixed(self, local: Array) -> None:
        """Clear the rows and columns of the unknowns that are fixed at a node where others are free."""
        nodes = self._mesh.cells
        is_free = np.vstack([free.unknowns.reshape(free.components, -1) for free in self._free_spaces])
        is_used = np.zeros_like(is_free)  # by the node or by any periodic partner
        component, node = np.nonzero(is_free)
        is_used[component, self._masters[node]] = True
        is_mixed = np.asarray(is_used[:, self._masters].any(axis=0) & ~is_free.all(axis=0))
        cells = np.flatnonzero(is_mixed[nodes].any(axis=1))
        kept = is_free[:, nodes[cells]].swapaxes(0, 1)
        local[cells] *= kept[:, :, :, None, None] & kept[:, None, None]
        component, cell, node = np.nonzero(~is_used[:, self._masters[nodes[cells]]])
        local[cells[cell], component, node, component, node] = 1

    @cached_property
    def solve_bytes(self) -> int:
        """About the most memory that one full solve takes."""
        return direct_bytes(self._mesh, self.tree)

    @cached_property
    def _checked(self) -> Tree:
        if not self._corners_only:
            check_direct_fits(self._mesh, self.solve_bytes)
        return self.tree

    def factorize(self, local: Array, *, symmetric: bool = False) -> Factorization:
        """Factorise the sum of the cell matrices `local` (cells, d, nodes, d, nodes), which this changes."""
        self._free_spaces[0].confine(local)
        if len(self._free_spaces) > 1:
            self._leave_out_the_fixed(local)
        size = local.shape[1] * local.shape[2]
        return Factorization(self._checked, local.reshape(-1, size, size), symmetric=symmetric)

    def solve(self, factorization: Factorization, loads: Array, *, transposed: bool = False) -> Array:
        """Return the free velocity for a load, or for each column of `loads`."""
        return self.scatter @ factorization.solve(self._gather @ loads, transposed=transposed)
