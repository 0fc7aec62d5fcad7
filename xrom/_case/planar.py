"""From the arrays of a 2-D mesh to checked, anticlockwise cells of second order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import XromError
from .._types import Array
from .cells import describe_cell
from .links import pieces

MAX_CELLS = 512**2
_FARTHEST = 1e50  # Products of larger coordinates could overflow.
_CORNERS = {3: 3, 6: 3, 7: 3, 4: 4, 8: 4, 9: 4}  # by the number of nodes in a cell


def complete_mesh(
    points: Any, cells: Any, boundaries: Mapping[str, Any], regions: Mapping[str, Any]
) -> tuple[Array, Array, dict[str, Array], dict[str, Array]]:
    """The nodes, cells, regions and boundaries of a `Mesh`, from the arguments of `Mesh.from_arrays`."""
    points, cells = in_its_plane(points), np.asarray(cells)
    if cells.ndim != 2 or cells.shape[1] not in _CORNERS or not len(cells):
        raise XromError(f"Cells need 3, 6, 4, 8 or 9 nodes each, but have the shape {cells.shape}.")
    check_size(len(cells))
    cells = _indices("The cells", cells, len(points))
    corners = _CORNERS[cells.shape[1]]
    cells, flipped = _anticlockwise(points, cells, corners)
    starts, ends = sides_of(cells).T
    keys, first, edge = np.unique(edge_keys(sides_of(cells), len(points)), return_index=True, return_inverse=True)
    sides = {}
    for name, pairs in boundaries.items():
        pairs = _indices(f"The boundary {name!r}", pairs, len(points)).reshape(-1, 2)
        wanted = np.unique(edge_keys(pairs, len(points)))
        if not np.isin(wanted, keys).all():
            raise XromError(f"The boundary {name!r} has an edge that is no side of a cell. Mesh it again.")
        found = np.searchsorted(keys, wanted)
        sides[str(name)] = first[found]
    points, cells = _second_order(points, cells, corners, edge, (starts[first], ends[first]))
    used, renumbered = np.unique(cells, return_inverse=True)
    groups = {
        str(name): np.unique(_indices(f"The region {name!r}", members, len(cells))) for name, members in regions.items()
    }
    nodes, cells = points[used], renumbered.reshape(cells.shape)
    _check_topology(nodes, cells, edge, np.where(starts < ends, 1, -1), flipped)
    return nodes, cells, groups, sides


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise XromError(f"The mesh has {cells:,} cells; the limit is {MAX_CELLS:,}. Use a coarser one.")


def in_its_plane(points: Any, used: Array | slice = slice(None)) -> Array:
    """Of three coordinates, the one that is the same at all the `used` points is dropped."""
    points = np.array(points, dtype=float)
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not len(points) or not (abs(points) < _FARTHEST).all():
        raise XromError("The mesh's points must be finite, in an array of shape (n, 2).")
    if points.shape[1] == 2:
        return points
    extents = np.ptp(points[used], axis=0)
    flat = np.flatnonzero(extents <= 1e-9 * extents.max())
    if not len(flat):
        raise XromError(
            "The mesh is 3-D, or lies in a tilted plane, and that is not supported. Keep x, y or z constant."
        )
    return np.delete(points, flat[-1], axis=1)


def sides_of(cells: Array) -> Array:
    """The ends of each side, cell by cell: (sides, 2)."""
    corners = cells[:, : _CORNERS[cells.shape[1]]]
    return np.column_stack([corners.ravel(), np.roll(corners, -1, axis=1).ravel()])


def _indices(what: str, values: Any, count: int) -> Array:
    values = np.asarray(values)
    if values.size and (values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= count):
        raise XromError(f"{what} must hold whole numbers from 0 to {count - 1}.")
    return values.astype(np.int64)


def edge_keys(edges: Array, count: int) -> Array:
    return edges.min(axis=1) * count + edges.max(axis=1)


def _anticlockwise(points: Array, cells: Array, corners: int) -> tuple[Array, Array]:
    x, y = (points[cells[:, :corners]] - points[cells[:, :1]]).T
    flipped = (x * np.roll(y, -1, axis=0) - y * np.roll(x, -1, axis=0)).sum(axis=0) < 0
    mirror = [0, *range(corners - 1, 0, -1), *range(2 * corners - 1, corners - 1, -1), 2 * corners]
    return np.where(flipped[:, None], cells[:, mirror[: cells.shape[1]]], cells), flipped


def center_weights(corners: int) -> Array:
    """A cell's centre, from its corners and the middles of its sides."""
    return np.repeat([-1 / 9, 4 / 9] if corners == 3 else [-1 / 4, 1 / 2], corners)


def _second_order(
    points: Array, cells: Array, corners: int, edge: Array, ends: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Add the side and centre nodes that the cells lack."""
    if cells.shape[1] == corners:
        cells = np.hstack([cells, len(points) + edge.reshape(-1, corners)])
        points = np.vstack([points, (points[ends[0]] + points[ends[1]]) / 2])
    if cells.shape[1] == 2 * corners:
        centers = center_weights(corners) @ points[cells]
        cells = np.column_stack([cells, len(points) + np.arange(len(cells))])
        points = np.vstack([points, centers])
    return points, cells


def _check_topology(nodes: Array, cells: Array, edge: Array, direction: Array, flipped: Array) -> None:
    """Two cells that share an edge must run along it in opposite directions, and all must hang together."""
    folded = (abs(np.bincount(edge, direction)) > 1) | (np.bincount(edge) > 2)
    if folded.any():
        unusual = flipped != (flipped.mean() > 0.5)
        blame = folded[edge].reshape(len(flipped), -1).sum(axis=1) * (1 + 4 * unusual)
        raise XromError(
            f"The mesh has an inverted cell, which overlaps its neighbours: "
            f"{describe_cell(nodes, cells, int(blame.argmax()))}. Mesh it again."
        )
    corners = _CORNERS[cells.shape[1]]
    label = pieces(cells[:, corners:-1])
    if label.max() > 0:
        apart = int(np.argmax(label != label[0]))
        raise XromError(
            f"The mesh falls into {label.max() + 1} pieces that share no edge; one holds "
            f"{describe_cell(nodes, cells, apart)}. Merge duplicate nodes (Gmsh: Coherence)."
        )
