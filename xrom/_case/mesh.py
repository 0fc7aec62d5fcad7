"""Meshes of second-order triangles or quadrilaterals, with named regions and boundaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .cells import CELL_TYPES, CellType
from .planar import complete_mesh


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A 2-D mesh. Make one with `xrom.read_mesh`, `xrom.rectangle` or `Mesh.from_arrays`.

    A cell lists its corners anticlockwise, then the middles of its sides, then its centre.
    Side s runs from corner s to the next, and has the number cell * corners + s.
    """

    nodes: Array  # (nodes, 2)
    cells: Array  # (cells, 7 or 9)
    regions: dict[str, Array]  # cell numbers
    boundaries: dict[str, Array]  # side numbers; one of the two, where a curve runs inside the domain

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.cells)} {cell_type(self).plural}: {list(self.regions)}, {list(self.boundaries)}>"

    @staticmethod
    def from_arrays(
        points: Any, cells: Any, boundaries: Mapping[str, Any], regions: Mapping[str, Any] | None = None
    ) -> "Mesh":
        """A mesh from `points` (n, 2) and `cells` of 3, 6, 4, 8 or 9 nodes in Gmsh's order.

        `boundaries` gives each name its edges as pairs of point numbers; `regions` its cell numbers.
        """
        return Mesh(*complete_mesh(points, cells, boundaries, regions or {}))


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


def sides_in(mesh: Mesh, names: tuple[str, ...]) -> Array:
    """The sides of some boundaries, each once."""
    return (
        mesh.boundaries[names[0]] if len(names) == 1 else np.unique(np.concatenate([mesh.boundaries[n] for n in names]))
    )
