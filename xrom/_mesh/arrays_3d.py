"""From the arrays of a 3-D mesh to checked, right-handed cells of second order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _elements_3d as elements_3d
from .._errors import XromError
from .._numerics.lists import find_rows, same_rows
from .._types import Array
from .building import Parts, center_weights, check_joined, checked_points, indices, overlap
from .cells import HEXAHEDRON, TETRAHEDRON, CellType
from .limits import check_size

_KINDS = {4: TETRAHEDRON, 10: TETRAHEDRON, 8: HEXAHEDRON, 20: HEXAHEDRON, 27: HEXAHEDRON}  # by the nodes of a cell
_MIRRORS = {TETRAHEDRON: [0, 2, 1, 3], HEXAHEDRON: [0, 3, 2, 1, 4, 7, 6, 5]}


class Middles(NamedTuple):
    """Where the middles of some edges, faces or cells are."""

    corners: Array  # (spans, their corners)
    places: Array  # (spans, 3)


def is_3d(points: Any, cells: Any) -> bool:
    """Return whether some arrays describe a 3-D mesh, and not a plane one that has three coordinates."""
    points = np.asarray(points, dtype=float)
    known_kind = np.shape(cells)[1:] in [(count,) for count in _KINDS]
    if points.shape[1:] != (3,) or not known_kind:
        return False
    if len(points) <= 3 or not np.isfinite(points).all():
        return False
    return np.linalg.matrix_rank(points - points[0], rtol=1e-9) == 3


def mesh_3d_from_arrays(points: Any, cells: Any, boundaries: Mapping[str, Any], regions: Mapping[str, Any]) -> Parts:
    """Return the parts of a checked 3-D mesh, from the arguments of `Mesh.from_arrays`."""
    points = checked_points(points)
    cells = indices("The cells", cells, len(points))
    corners = _KINDS[cells.shape[1]].corners
    spans = enumerate(elements_3d.GMSH[corners][: cells.shape[1] - corners], corners)
    middles = [Middles(cells[:, span], points[cells[:, node]]) for node, span in spans]
    return complete_mesh_3d(points, cells[:, :corners], middles, boundaries, regions)


def complete_mesh_3d(
    points: Array, cells: Array, middles: list[Middles], boundaries: Mapping[str, Any], regions: Mapping[str, Any]
) -> Parts:
    """Return the parts of a checked 3-D mesh of second order.

    The `cells` and the `boundaries` list corners alone. The other nodes are at the given `middles`, or else follow from
    the rest.
    """
    kind = _KINDS[cells.shape[1]]
    check_size(kind, len(cells))
    flipped = _outward_areas(points, cells, kind)[1].sum(axis=1) < 0
    cells = np.where(flipped[:, None], cells[:, _MIRRORS[kind]], cells)
    faces = cells[:, kind.faces].reshape(-1, kind.side_corners)
    sides = {}
    for name, corners in boundaries.items():
        corners = indices(f"The boundary {name!r}", corners, len(points))
        if corners.size and corners.shape[1:] != faces.shape[1:]:
            raise XromError(f"The boundary {name!r} needs {faces.shape[1]} corners for each face.")
        sides[str(name)] = np.unique(find_rows(corners.reshape(-1, faces.shape[1]), faces))
        if (sides[str(name)] < 0).any():
            raise XromError(f"The boundary {name!r} has a face that is no side of a cell. Mesh it again.")
    groups = {
        str(name): np.unique(indices(f"The region {name!r}", members, len(cells))) for name, members in regions.items()
    }
    for spans in (kind.edges, kind.faces, kind.spans[-1:]):
        points, cells = _with_middles(points, cells, kind, spans, middles)
    used, renumbered = np.unique(cells, return_inverse=True)
    nodes = points[used]
    cells = renumbered.reshape(cells.shape)
    _check_topology(nodes, cells, kind, flipped)
    return nodes, cells, groups, sides


def _outward_areas(points: Array, cells: Array, kind: CellType) -> tuple[Array, Array]:
    """Return twice each flat face's area vector (cells, faces, 3), and six times the volume under it (cells, faces).

    That volume lies between the face and the middle of its cell.
    """
    corners = points[cells[:, : kind.corners]]
    faces = (corners - corners.mean(axis=1, keepdims=True))[:, kind.faces]
    areas = np.cross(faces[:, :, 2] - faces[:, :, 0], faces[:, :, -1] - faces[:, :, 1])
    return areas, np.vecdot(areas, faces.mean(axis=2))


def _with_middles(
    points: Array, cells: Array, kind: CellType, spans: elements_3d.Spans, known: list[Middles]
) -> tuple[Array, Array]:
    """Return the points and the cells, with a node added in the middle of each of these `spans`.

    The spans' own edges and faces must already have their nodes.
    """
    corners = cells[:, spans].reshape(-1, len(spans[0]))
    first, sets = same_rows(corners)
    if spans is kind.edges:
        nodes = corners
        weights = np.full(2, 0.5)
    elif spans is kind.faces:
        nodes = cells[:, [side[:-1] for side in kind.sides]]
        weights = center_weights(kind.side_corners)
    elif kind.simplex:
        nodes = cells[:, : kind.bubble_weights.shape[1]]
        weights = kind.bubble_weights[-1]
    else:
        nodes = cells
        weights = np.repeat([1 / 8, -1 / 4, 1 / 2], [8, 12, 6])
    places = weights @ points[nodes.reshape(-1, len(weights))[first]]
    given = [part for part in known if part.corners.shape[1] == corners.shape[1]]
    if given and (spans is kind.edges or not kind.simplex):
        found = find_rows(corners[first], np.vstack([part.corners for part in given]))
        places[found >= 0] = np.vstack([part.places for part in given])[found[found >= 0]]
    return np.vstack([points, places]), np.hstack([cells, len(points) + sets.reshape(len(cells), -1)])


def _check_topology(nodes: Array, cells: Array, kind: CellType, flipped: Array) -> None:
    """Refuse a mesh whose cells overlap, or do not hang together.

    Two cells that share a face must lie on opposite sides of it.
    """
    middles = cells[:, [side[-1] for side in kind.sides]]
    areas = _outward_areas(nodes, cells, kind)[0]
    net = np.zeros(nodes.shape)
    np.add.at(net, middles, areas)
    uses = np.bincount(middles.ravel())[middles]
    folded = (uses > 2) | ((uses == 2) & (np.vecdot(net[middles], areas) > np.vecdot(areas, areas)))
    if folded.any():
        raise overlap(nodes, cells, folded, flipped)
    check_joined(nodes, cells, middles)
