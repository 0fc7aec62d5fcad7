"""The free unknowns of a mesh, and the elimination tree that all their factorisations share."""

import copy
from functools import cached_property

import numpy as np

from .._mesh.mesh import Mesh, cell_centers, cell_type, outline, side_count, side_nodes
from .._numerics.direct import dissection
from .._numerics.direct.solver import Factorization, peak_bytes
from .._numerics.direct.tree import Tree
from .._runtime.memory import check_fits, machine_memory
from .._runtime.threads import threads_at_hand
from .._types import Array
from .constraints import FreeSpace

_LEAF = {2: 32, 3: 192}  # unknowns, by the dimension. Smaller fronts cost more in calls than they save in flops.
_NUMBERS_FOR_EACH_POINT = {2: 100, 3: 150}  # in the tables of the space and the equations
_WORTH_METIS = 2e8  # flops
_HOPELESS = 4  # times the machine's memory. No better order would make that fit.


def _neighbours(mesh: Mesh, masters: Array) -> Array:
    """Return the pairs of cells (2, pairs) that share a side, or whose sides are periodic images."""
    middles = masters[side_nodes(mesh, np.arange(side_count(mesh)))[:, -1]]
    sides = np.argsort(middles, kind="stable")
    shared = np.flatnonzero(np.diff(middles[sides]) == 0)
    sides_of_a_cell = len(sides) // len(mesh.cells)
    return sides[[shared, shared + 1]] // sides_of_a_cell


def elimination_tree(mesh: Mesh, masters: Array, free: Array, *, used_often: bool = True) -> Tree:
    """Return the elimination tree of the nodes `free`, numbered in that order. A node has its master's unknowns.

    The search for a better order costs more than a factorisation, so it is made only if the tree will be `used_often`.
    """
    d = mesh.nodes.shape[1]
    numbers = np.full(len(mesh.nodes), -1)
    numbers[free] = np.arange(len(free))
    cells = numbers[masters][mesh.cells]
    levels = max(0, round(np.log2(mesh.nodes.size / _LEAF[d])))
    neighbours = _neighbours(mesh, masters)

    tree = Tree(cells, dissection.by_coordinates(cell_centers(mesh), neighbours, levels), levels, d)
    is_worth_a_search = used_often and tree.flops.sum() >= _WORTH_METIS
    if not is_worth_a_search or 8 * tree.entries(symmetric=False) > _HOPELESS * machine_memory():
        return tree
    paths = dissection.by_graph(len(cells), neighbours, levels)
    if paths is None:
        return tree
    by_metis = Tree(cells, paths, levels, d)
    return by_metis if by_metis.flops.sum() < tree.flops.sum() else tree


def solve_bytes(mesh: Mesh, tree: Tree) -> int:
    """Return about the most memory that a full solve takes. While it makes one factorisation, it may hold two more."""
    cell_entries = len(mesh.cells) * (tree.width * mesh.cells.shape[1]) ** 2
    tables = _NUMBERS_FOR_EACH_POINT[tree.width] * len(mesh.cells) * cell_type(mesh).quadrature_points
    return peak_bytes(tree, cell_entries, threads_at_hand()) + 8 * (2 * tree.entries(symmetric=False) + tables)


def check_solvable(mesh: Mesh, tree: Tree) -> None:
    """Refuse a mesh whose full solve would not fit in memory, and say what would."""
    needed = solve_bytes(mesh, tree)
    # In 3-D the fill grows as the 4/3 power of the cells, and in 2-D hardly faster than they do.
    power = 0.8 if tree.width == 3 else 1
    share_that_fits = min(1, machine_memory() / needed) ** power
    cells = 0.9 * len(mesh.cells) * share_that_fits
    check_fits(
        f"A full solve on these {len(mesh.cells):,} {cell_type(mesh).plural}",
        needed,
        f"About {float(f'{cells:.2g}'):,.0f} of them would fit: coarsen the mesh, or cut it at a plane of symmetry.",
    )


def check_mesh_fits(mesh: Mesh) -> None:
    """Refuse a mesh that is too large to solve, before anything large is made. Its whole boundary counts as fixed."""
    d = mesh.nodes.shape[1]
    bytes_for_each_unknown = 2000 * mesh.nodes.size ** (1 / 3) if d == 3 else 8000
    at_worst = mesh.nodes.size * bytes_for_each_unknown
    if at_worst > machine_memory():
        nodes = np.arange(len(mesh.nodes))
        inner_nodes = np.setdiff1d(nodes, side_nodes(mesh, outline(mesh)))
        check_solvable(mesh, elimination_tree(mesh, masters=nodes, free=inner_nodes))


class Pattern:
    """The order in which one mesh's free unknowns are eliminated, and the maps to and from that order."""

    def __init__(self, mesh: Mesh, free_space: FreeSpace, *, used_often: bool = True) -> None:
        self._mesh = mesh
        self._nodes = np.unique(free_space.masters[free_space.nodes])
        self.tree = elimination_tree(mesh, free_space.masters, self._nodes, used_often=used_often)
        self._use(free_space)

    def _use(self, free_space: FreeSpace) -> None:
        self._free_space = free_space
        self._gather = free_space.gather(self._nodes)
        self._scatter = self._gather.T.tocsr()

    def turned(self, free_space: FreeSpace) -> "Pattern":
        """Return the pattern of a moved mesh, whose boundaries allow other directions."""
        moved = copy.copy(self)
        moved._use(free_space)  # noqa: SLF001
        return moved

    @cached_property
    def solve_bytes(self) -> int:
        """About the most memory that one full solve takes."""
        return solve_bytes(self._mesh, self.tree)

    @cached_property
    def _checked(self) -> Tree:
        check_solvable(self._mesh, self.tree)
        return self.tree

    def factorize(self, local: Array, *, symmetric: bool) -> Factorization:
        """Factorise the sum of the cell matrices `local` (cells, d, nodes, d, nodes), which this changes."""
        self._free_space.confine(local)
        size = local.shape[1] * local.shape[2]
        return Factorization(self._checked, local.reshape(-1, size, size), symmetric=symmetric)

    def solve(self, factorization: Factorization, loads: Array, *, transposed: bool = False) -> Array:
        """Return the free velocity for a load, or for each column of `loads`."""
        return self._scatter @ factorization.solve(self._gather @ loads, transposed=transposed)
