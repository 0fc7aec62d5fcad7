"""The order in which the direct solver eliminates a mesh's unknowns."""

import numpy as np

from .._mesh.mesh import Mesh, cell_centers, side_count, side_nodes
from .._numerics.direct import dissection
from .._numerics.direct.tree import Tree
from .._runtime.memory import machine_memory
from .._types import Array
from .corners import corner_nodes

_LEAF = {2: 32, 3: 192}  # unknowns, by the dimension. Smaller fronts cost more in calls than they save in flops.
_WORTH_METIS = 2e8  # flops
_HOPELESS = 4  # times the machine's memory. No better order would make that fit.


def _neighbours(mesh: Mesh, masters: Array) -> Array:
    """Return the pairs of cells (2, pairs) that share a side, or whose sides are periodic images."""
    middles = masters[side_nodes(mesh, np.arange(side_count(mesh)))[:, -1]]
    sides = np.argsort(middles, kind="stable")
    shared = np.flatnonzero(np.diff(middles[sides]) == 0)
    sides_of_a_cell = len(sides) // len(mesh.cells)
    return sides[[shared, shared + 1]] // sides_of_a_cell


def elimination_tree(
    mesh: Mesh,
    masters: Array,
    free: Array,
    *,
    width: int | None = None,
    used_often: bool = True,
    corners_only: bool = False,
) -> Tree:
    """Return the elimination tree of the nodes `free`, numbered in that order. A node has its master's unknowns.

    Each has `width` of those, or else as many as a velocity. The search for a better order costs more than a
    factorisation, so it is made only if the tree will be `used_often`. The cells may count by their `corners_only`.
    """
    d = mesh.nodes.shape[1]
    width = width or d
    numbers = np.full(len(mesh.nodes), -1)
    numbers[free] = np.arange(len(free))
    cells = numbers[masters][corner_nodes(mesh) if corners_only else mesh.cells]
    nodes = max(1, len(free)) if corners_only else len(mesh.nodes)
    levels = max(0, round(np.log2(nodes * width / (_LEAF[2] if corners_only else _LEAF[d]))))
    neighbours = _neighbours(mesh, masters)

    tree = Tree(cells, dissection.by_coordinates(cell_centers(mesh), neighbours, levels), levels, width)
    is_worth_a_search = used_often and tree.flops.sum() >= _WORTH_METIS
    if not is_worth_a_search or 8 * tree.entries(symmetric=False) > _HOPELESS * machine_memory():
        return tree
    paths = dissection.by_graph(len(cells), neighbours, levels)
    if paths is None:
        return tree
    by_metis = Tree(cells, paths, levels, width)
    return by_metis if by_metis.flops.sum() < tree.flops.sum() else tree
