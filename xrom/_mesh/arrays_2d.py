"""From the arrays of a 2-D mesh to checked, anticlockwise cells of second order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import XromError
from .._types import Array
from .building import Parts, center_weights, check_joined, checked_points, indices, overlap
from .cells import QUADRILATERAL, TRIANGLE
from .limits import check_size

_CORNERS = {3: 3, 6: 3, 7: 3, 4: 4, 8: 4, 9: 4}  # by the number of nodes in a cell


def complete_mesh(points: Any, cells: Any, boundaries: Mapping[str, Any], regions: Mapping[str, Any]) -> Parts:
    """Return the parts of a checked 2-D mesh, from the arguments of `Mesh.from_arrays`."""
    points = in_its_plane(points)
    cells = np.asarray(cells)
    if cells.ndim != 2 or cells.shape[1] not in _CORNERS or not len(cells):
        raise XromError(
            f"Cells need 3, 6, 4, 8 or 9 nodes each, or in 3-D 4, 10, 8, 20 or 27, but have the shape {cells.shape}."
        )
    check_size(TRIANGLE if _CORNERS[cells.shape[1]] == 3 else QUADRILATERAL, len(cells))
    cells = indices("The cells", cells, len(points))
    corners = _CORNERS[cells.shape[1]]
    cells, flipped = _anticlockwise(points, cells, corners)
    starts, ends = sides_of(cells).T
    keys, first, edge = np.unique(edge_keys(sides_of(cells), len(points)), return_index=True, return_inverse=True)
    sides = {}
    for name, pairs in boundaries.items():
        pairs = indices(f"The boundary {name!r}", pairs, len(points)).reshape(-1, 2)
        wanted = np.unique(edge_keys(pairs, len(points)))
        if not np.isin(wanted, keys).all():
            raise XromError(f"The boundary {name!r} has an edge that is no side of a cell. Mesh it again.")
        found = np.searchsorted(keys, wanted)
        sides[str(name)] = first[found]
    points, cells = _second_order(points, cells, corners, edge, (starts[first], ends[first]))
    used, renumbered = np.unique(cells, return_inverse=True)
    groups = {
        str(name): np.unique(indices(f"The region {name!r}", members, len(cells))) for name, members in regions.items()
    }
    nodes = points[used]
    cells = renumbered.reshape(cells.shape)
    _check_topology(nodes, cells, edge, np.where(starts < ends, 1, -1), flipped)
    return nodes, cells, groups, sides


def in_its_plane(points: Any, used: Array | slice = slice(None)) -> Array:
    """Return the points with two coordinates. Of three, the one that all the `used` points share is dropped."""
    points = checked_points(points)
    if points.shape[1] == 2:
        return points
    extents = np.ptp(points[used], axis=0)
    flat = np.flatnonzero(extents <= 1e-9 * extents.max())
    if not len(flat):
        raise XromError(
            "The mesh has plane cells, but is a curved or tilted surface. Keep x, y or z constant; or for a 3-D flow "
            "mesh the volume (Gmsh: add a Physical Volume, and mesh with -3)."
        )
    return np.delete(points, flat[-1], axis=1)


def sides_of(cells: Array) -> Array:
    """Return the two ends of each side, cell by cell: (sides, 2)."""
    corners = cells[:, : _CORNERS[cells.shape[1]]]
    return np.column_stack([corners.ravel(), np.roll(corners, -1, axis=1).ravel()])


def edge_keys(edges: Array, count: int) -> Array:
    """Return a number for each of the `edges` (n, 2) between `count` points, the same whichever way it runs."""
    return edges.min(axis=1) * count + edges.max(axis=1)


def _anticlockwise(points: Array, cells: Array, corners: int) -> tuple[Array, Array]:
    """Return the cells with their nodes in anticlockwise order, and which of them had to be turned over."""
    x, y = (points[cells[:, :corners]] - points[cells[:, :1]]).T
    twice_the_area = (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0)
    flipped = twice_the_area < 0
    corners_backwards = range(corners - 1, 0, -1)
    middles_backwards = range(2 * corners - 1, corners - 1, -1)
    mirror = [0, *corners_backwards, *middles_backwards, 2 * corners]
    return np.where(flipped[:, None], cells[:, mirror[: cells.shape[1]]], cells), flipped


def _second_order(
    points: Array, cells: Array, corners: int, edge: Array, ends: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Return the points and the cells, with the side and centre nodes that the cells lack.

    `edge` numbers the edge that each side lies on, and `ends` has each edge's first and last point.
    """
    if cells.shape[1] == corners:
        cells = np.hstack([cells, len(points) + edge.reshape(-1, corners)])
        points = np.vstack([points, (points[ends[0]] + points[ends[1]]) / 2])
    if cells.shape[1] == 2 * corners:
        centers = center_weights(corners) @ points[cells]
        cells = np.column_stack([cells, len(points) + np.arange(len(cells))])
        points = np.vstack([points, centers])
    return points, cells


def _check_topology(nodes: Array, cells: Array, edge: Array, direction: Array, flipped: Array) -> None:
    """Refuse a mesh whose cells overlap, or do not hang together.

    Two cells that share an edge must run along it in opposite directions.
    """
    folded = (abs(np.bincount(edge, direction)) > 1) | (np.bincount(edge) > 2)
    if folded.any():
        raise overlap(nodes, cells, folded[edge].reshape(len(cells), -1), flipped)
    check_joined(nodes, cells, cells[:, _CORNERS[cells.shape[1]] : -1])
