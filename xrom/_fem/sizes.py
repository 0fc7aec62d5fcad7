"""The memory that a full solve will take with the direct solver."""

import numpy as np

from .._mesh.limits import check_iterative_fits, check_solve_fits, iterative_bytes
from .._mesh.mesh import Mesh, cell_type, outline, side_nodes
from .._numerics.direct.solver import peak_bytes
from .._numerics.direct.tree import Tree
from .._runtime.memory import memory_at_hand
from .._runtime.threads import threads_at_hand
from .corners import corner_nodes
from .ordering import elimination_tree

_NUMBERS_FOR_EACH_POINT = {2: 100, 3: 150}  # in the tables of the space and the equations
_ROUGH = 1.6  # The forecast from the corners alone may be so many times too high.


def direct_bytes(mesh: Mesh, tree: Tree) -> int:
    """Return about the most memory that a direct solve takes. It may hold two factorisations as it makes a third."""
    cell_entries = len(mesh.cells) * (tree.width * mesh.cells.shape[1]) ** 2
    tables = _NUMBERS_FOR_EACH_POINT[mesh.nodes.shape[1]] * len(mesh.cells) * cell_type(mesh).quadrature_points
    return peak_bytes(tree, cell_entries, threads_at_hand()) + 8 * (2 * tree.entries(symmetric=False) + tables)


def most_direct_bytes(mesh: Mesh) -> float:
    """Return a bound on that, which costs nothing."""
    return mesh.nodes.size * (2000 * mesh.nodes.size ** (1 / 3) if mesh.nodes.shape[1] == 3 else 8000)


def least_direct_bytes(mesh: Mesh) -> float:
    """Return a bound from below, which is quickly found from the corners. The whole boundary counts as fixed."""
    kind = cell_type(mesh)
    inner = np.setdiff1d(corner_nodes(mesh), side_nodes(mesh, outline(mesh)))
    tree = elimination_tree(mesh, np.arange(len(mesh.nodes)), inner, width=1, used_often=False, corners_only=True)
    # The fill goes with the square of the unknowns on a cut through the mesh.
    nodes_for_each_corner = 2 if kind.dimension == 2 else 6 if kind.simplex else 4
    entries = tree.entries(symmetric=False) * (kind.dimension * nodes_for_each_corner) ** 2
    return 3 * 8 * entries / _ROUGH


def check_direct_fits(mesh: Mesh, needed: float) -> None:
    """Refuse a direct solve that needs too many bytes."""
    kind = cell_type(mesh)
    fits_otherwise = iterative_bytes(kind, len(mesh.cells)) <= memory_at_hand()
    other_way = ' Or use [solver] linear = "iterative", which fits.' if fits_otherwise else ""
    check_solve_fits(kind, len(mesh.cells), "direct", needed, other_way)


def check_mesh_fits(mesh: Mesh, linear: str) -> None:
    """Refuse a mesh that is plainly too large for the chosen `linear` solver, before anything large is made."""
    if linear != "iterative" and most_direct_bytes(mesh) <= memory_at_hand():
        return
    if linear != "direct":
        check_iterative_fits(cell_type(mesh), len(mesh.cells))
    elif (least := least_direct_bytes(mesh)) > memory_at_hand():
        check_direct_fits(mesh, _ROUGH * least)
