"""Meshes of second-order cells of one kind, with named regions and boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .arrays_2d import complete_mesh
from .arrays_3d import is_3d, mesh_3d_from_arrays
from .cells import CELL_TYPES, CellType


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A mesh of second-order cells of one kind, with named regions and boundaries.

    Make one with `xrom.read_mesh`, `xrom.rectangle`, `xrom.box` or `Mesh.from_arrays`.

    A 2-D cell lists its corners anticlockwise, then the middles of its sides, then its centre. Its side s runs from
    corner s to the next. A 3-D cell lists its corners and edges as VTK does, then its faces' middles and its centre.
    In the whole mesh, side s of a cell has the number cell * sides + s.

    Attributes:
        nodes: The coordinates, with shape (nodes, dimension).
        cells: The node numbers of each cell, with shape (cells, n). n is 7 for triangles, 9 for quadrilaterals,
            15 for tetrahedra and 27 for hexahedra.
        regions: The cell numbers of each region, by name.
        boundaries: The side numbers of each boundary, by name. Inside the domain, where two sides meet, it has one.
    """

    nodes: Array
    cells: Array
    regions: dict[str, Array]
    boundaries: dict[str, Array]

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.cells)} {cell_type(self).plural}: {list(self.regions)}, {list(self.boundaries)}>"

    @staticmethod
    def from_arrays(
        points: Any, cells: Any, boundaries: Mapping[str, Any], regions: Mapping[str, Any] | None = None
    ) -> "Mesh":
        """Make a mesh from arrays of points and cells.

        Args:
            points: The coordinates, with shape (points, 2) or (points, 3).
            cells: The point numbers of each cell, in Gmsh's order. A 2-D cell has 3, 6, 4, 8 or 9 points, and a 3-D
                cell has 4, 10, 8, 20 or 27.
            boundaries: The sides of each boundary, by name. A side is given by the point numbers of its corners.
            regions: The cell numbers of each region, by name.

        Returns:
            The mesh, with the nodes added that make its cells second-order.

        Raises:
            XromError: The arrays do not make a valid mesh. The message names the cell or the boundary.

        Examples:
            >>> corners = [[0, 0], [1, 0], [1, 1], [0, 1]]
            >>> mesh = xrom.Mesh.from_arrays(corners, [[0, 1, 2], [0, 2, 3]], {"lid": [[2, 3]]})
            >>> mesh.cells.shape
            (2, 7)
        """
        complete = mesh_3d_from_arrays if is_3d(points, cells) else complete_mesh
        return Mesh(*complete(points, cells, boundaries, regions or {}))


class AxisymmetricMesh(Mesh):
    """A plane mesh whose file says that x is an axis of revolution, as one of OpenFOAM's wedges does."""


def cell_type(mesh: Mesh) -> CellType:
    """Return the kind of a mesh's cells."""
    return CELL_TYPES[mesh.cells.shape[1]]


def cell_centers(mesh: Mesh) -> Array:
    """Return the coordinates of the cells' centres: (cells, dimension)."""
    return mesh.nodes[mesh.cells[:, -1]]


def side_count(mesh: Mesh) -> int:
    """Return the number of all the cells' sides. Where two cells meet, each has a side of its own."""
    return len(mesh.cells) * len(cell_type(mesh).sides)


def side_nodes(mesh: Mesh, sides: Array) -> Array:
    """Return the nodes of each of these sides, with the corners first and the middle last: (sides, nodes)."""
    local = np.array(cell_type(mesh).sides)
    cell, side = np.divmod(sides, len(local))
    return mesh.cells[cell[:, None], local[side]]


def twins(mesh: Mesh) -> Array:
    """Return, for every side, the neighbouring cell's side that it meets; or -1 on the boundary."""
    middles = mesh.cells[:, [side[-1] for side in cell_type(mesh).sides]].ravel()
    sides = np.arange(len(middles))
    is_shared = np.bincount(middles)[middles] == 2
    # Two sides that meet have the same middle node, so each is the sum of their numbers less the other.
    totals = np.bincount(middles, sides).astype(np.int64)
    return np.where(is_shared, totals[middles] - sides, -1)


def outline(mesh: Mesh) -> Array:
    """Return the sides that are on the boundary of the domain."""
    return np.flatnonzero(twins(mesh) < 0)


def cells_of(mesh: Mesh, sides: Array) -> Array:
    """Return the cell that each of these `sides` belongs to."""
    return sides // len(cell_type(mesh).sides)


def sides_of(mesh: Mesh, cells: Array) -> Array:
    """Return all the sides of some `cells`."""
    each = len(cell_type(mesh).sides)
    return (each * cells[:, None] + np.arange(each)).ravel()


def outline_of(mesh: Mesh, cells: Array) -> Array:
    """Return the sides of some `cells` that meet no other of those."""
    sides = sides_of(mesh, cells)
    return sides[~np.isin(twins(mesh)[sides], sides)]


def touching_sides(mesh: Mesh, sides: Array, among: Array) -> Array:
    """Return the other sides `among` some that share a node with these `sides`."""
    others = np.setdiff1d(among, sides)
    return others[np.isin(side_nodes(mesh, others), side_nodes(mesh, sides)).any(axis=1)]


def cells_in(mesh: Mesh, names: tuple[str, ...]) -> Array:
    """Return the cells of the regions with these `names`, each once."""
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *(mesh.regions[name] for name in names)]))


def sides_in(mesh: Mesh, names: tuple[str, ...]) -> Array:
    """Return the sides of the boundaries with these `names`, each once."""
    if len(names) == 1:
        return mesh.boundaries[names[0]]
    return np.unique(np.concatenate([mesh.boundaries[name] for name in names]))
