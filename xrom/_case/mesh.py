"""Meshes of second-order cells of one kind, with named regions and boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .cells import CELL_TYPES, CellType
from .planar import complete_mesh
from .solid import is_solid, solid_from_arrays


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A mesh. Make one with `xrom.read_mesh`, `xrom.rectangle`, `xrom.box` or `Mesh.from_arrays`.

    A plane cell lists its corners anticlockwise, then the middles of its sides, then its centre. Side s runs from
    corner s to the next. A solid one lists its corners and edges as VTK does, then its faces' middles and its centre.
    Side s of a cell has the number cell * sides + s.
    """

    nodes: Array  # (nodes, dimension)
    cells: Array  # (cells, 7 or 9), or in 3-D (cells, 15 or 27)
    regions: dict[str, Array]  # cell numbers
    boundaries: dict[str, Array]  # side numbers; one of the two, where a curve runs inside the domain

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.cells)} {cell_type(self).plural}: {list(self.regions)}, {list(self.boundaries)}>"

    @staticmethod
    def from_arrays(
        points: Any, cells: Any, boundaries: Mapping[str, Any], regions: Mapping[str, Any] | None = None
    ) -> "Mesh":
        """A mesh from `points` (n, 2) and `cells` of 3, 6, 4, 8 or 9 nodes in Gmsh's order.

        `boundaries` gives each name its edges as pairs of point numbers; `regions` its cell numbers. In 3-D the points
        are (n, 3), the cells have 4, 10, 8, 20 or 27 nodes, and a boundary lists its faces by their corners.
        """
        complete = solid_from_arrays if is_solid(points, cells) else complete_mesh
        return Mesh(*complete(points, cells, boundaries, regions or {}))


def cell_type(mesh: Mesh) -> CellType:
    return CELL_TYPES[mesh.cells.shape[1]]


def cell_centers(mesh: Mesh) -> Array:
    """(cells, dimension)"""
    return mesh.nodes[mesh.cells[:, -1]]


def side_count(mesh: Mesh) -> int:
    """One more than the greatest side number."""
    return len(mesh.cells) * len(cell_type(mesh).sides)


def side_nodes(mesh: Mesh, sides: Array) -> Array:
    """The nodes of each side, corners first and middle last: (sides, nodes)."""
    local = np.array(cell_type(mesh).sides)
    cell, side = np.divmod(sides, len(local))
    return mesh.cells[cell[:, None], local[side]]


def twins(mesh: Mesh) -> Array:
    """For each side, the neighbour's side that has the same middle node; -1 on the boundary."""
    middles = mesh.cells[:, [side[-1] for side in cell_type(mesh).sides]].ravel()
    sides = np.arange(len(middles))
    totals = np.bincount(middles, sides).astype(np.int64)
    return np.where(np.bincount(middles)[middles] == 2, totals[middles] - sides, -1)


def outline(mesh: Mesh) -> Array:
    """The sides on the boundary."""
    return np.flatnonzero(twins(mesh) < 0)


def adjoining(mesh: Mesh, sides: Array) -> Array:
    """The other sides on the boundary that share a node with these."""
    others = np.setdiff1d(outline(mesh), sides)
    return others[np.isin(side_nodes(mesh, others), side_nodes(mesh, sides)).any(axis=1)]


def sides_in(mesh: Mesh, names: tuple[str, ...]) -> Array:
    """The sides of some boundaries, each once."""
    return (
        mesh.boundaries[names[0]] if len(names) == 1 else np.unique(np.concatenate([mesh.boundaries[n] for n in names]))
    )
