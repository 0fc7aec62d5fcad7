"""From cells that are given by their faces to hexahedra if all are that, and otherwise to tetrahedra.

A cell is split into the cones over its faces' triangles. Their apex is its lowest-numbered corner, as in `splitting`,
where that gives sound cones. Otherwise it is a new point inside the cell.
"""

from typing import NamedTuple

import numpy as np

from .._errors import XromError
from .._numerics.lists import Lists, first_alike, same_rows, sums_by
from .._types import Array
from . import hanging
from .polygons import Triangles, area_vectors, has_slivers, middles, triangulated
from .star_points import star_points, unfolded

_MOST_ROUNDS = 3  # A face that gets a centre changes the neighbour's pieces, which may then fold.


class Cells(NamedTuple):
    """Polyhedra, as a list of faces in which each cell has its own, together."""

    faces: Lists
    owners: Array  # (faces,): cells
    size: int


def _place(points: Array, cells: Cells, cell: int) -> str:
    corners = cells.faces.take(np.flatnonzero(cells.owners == cell)).values
    middle = points[corners].mean(axis=0) if len(corners) else np.zeros(3)
    return f"the cell near ({', '.join(f'{x:.4g}' for x in middle)})"


def _open_edges(faces: Lists, owners: Array, point_count: int) -> tuple[Array, Array]:
    """Return the places of the edges that an odd number of a cell's faces have, and their cells."""
    _, edge = np.unique(hanging.edge_numbers(faces, point_count), return_inverse=True)
    cells = np.append(owners, np.full(len(faces) - len(owners), -1))[faces.owners]  # Any further faces are in none.
    _, own_edge, uses = np.unique(cells * len(edge) + edge, return_inverse=True, return_counts=True)
    places = np.flatnonzero((uses[own_edge] % 2 == 1) & (cells >= 0))
    return places, cells[places]


def closed(points: Array, cells: Cells, named: Lists) -> tuple[Cells, Lists]:
    """Return the `cells`, and some `named` faces of theirs, with any nodes that hang on their edges."""
    few = np.bincount(cells.owners, minlength=cells.size) < 4
    still_open = np.flatnonzero(few)

    def open_edges(faces: Lists) -> tuple[Array, Array]:
        nonlocal still_open
        places, still_open = _open_edges(faces, cells.owners, len(points))
        return places, still_open

    faces = Lists.joined([cells.faces, named])
    if not few.any():
        faces = hanging.with_hanging_nodes(points, faces, open_edges, hanging.LOOSELY)
    if len(still_open):
        where = _place(points, cells, still_open[0])
        raise XromError(f"It is damaged: the faces of {where} do not enclose it. Mesh it again.")
    rows = np.arange(len(faces))
    return cells._replace(faces=faces.take(rows[: len(cells.owners)])), faces.take(rows[len(cells.owners) :])


def as_hexahedra(cells: Cells) -> Array | None:
    """Return the corners of closed `cells` (cells, 8), if all are hexahedra."""
    count = cells.size
    if (cells.faces.sizes != 4).any() or (np.bincount(cells.owners) != 6).any():
        return None
    corners = cells.faces.values.reshape(count, 24)
    following = cells.faces.following.reshape(count, 24)
    bottom = corners[:, :4]
    starts = np.hstack([corners[:, 4:], following[:, 4:]])  # the other faces' edges, both ways
    ends = np.hstack([following[:, 4:], corners[:, 4:]])
    rises = np.ones(starts.shape, dtype=bool)
    for corner in bottom.T:
        rises &= ends != corner[:, None]
    top = [ends[np.arange(count), (rises & (starts == corner[:, None])).argmax(axis=1)] for corner in bottom.T]
    corners = np.column_stack([bottom, *top])
    are_distinct = np.diff(np.sort(corners, axis=1), axis=1).all()
    return corners if are_distinct else None


def _mean_of_faces(points: Array, cells: Cells) -> Array:
    totals = sums_by(cells.owners, middles(points, cells.faces), cells.size)
    return totals / np.bincount(cells.owners)[:, None]


def facing_outward(points: Array, cells: Cells) -> Cells:
    """Return the `cells` with each face's normal pointing out.

    A cell whose faces all run one way round may have any shape. Any other must be convex.
    """
    owners = cells.owners
    count = cells.size
    vectors = area_vectors(points, cells.faces)
    volumes = np.vecdot(vectors, middles(points, cells.faces) - _mean_of_faces(points, cells)[owners])
    leak = np.linalg.norm(sums_by(owners, vectors, count), axis=1)
    runs_one_way = leak < 1e-9 * np.bincount(owners, np.linalg.norm(vectors, axis=1))
    is_inward = np.where(runs_one_way[owners], np.bincount(owners, volumes)[owners], volumes) < 0
    return cells._replace(faces=cells.faces.reversed_at(is_inward))


def _normals(points: Array, triangles: Array) -> Array:
    return np.cross(
        points[triangles[:, 1]] - points[triangles[:, 0]], points[triangles[:, 2]] - points[triangles[:, 0]]
    )


def _inner_points(points: Array, bases: Array, owners: Array, guesses: Array) -> Array:
    """Return a point in each cell that sees all of its triangles, the `bases`. Where the centroid does, it is that."""
    count = len(guesses)
    normals = _normals(points, bases)
    offsets = points[bases].mean(axis=1) - guesses[owners]
    volumes = np.vecdot(normals, offsets)
    totals = np.bincount(owners, volumes, count)
    shifts = sums_by(owners, 0.75 * volumes[:, None] * offsets, count) / np.where(totals > 0, totals, 1)[:, None]
    hidden = np.bincount(owners, np.vecdot(normals, offsets - shifts[owners]) <= 0, count) > 0
    if hidden.any():
        sides = hidden[owners]
        shifts[hidden] = star_points(normals[sides], offsets[sides], (np.cumsum(hidden) - 1)[owners[sides]])
    return guesses + shifts


class Tetrahedra(NamedTuple):
    """The pieces of some cells."""

    points: Array
    corners: Array  # (tetrahedra, 4): the apex, and then a triangle of one of the cell's faces
    parents: Array  # (tetrahedra,): cells

    def volumes(self) -> Array:
        """Return six times each one's volume. It is negative for one that is inside out."""
        heights = self.points[self.corners[:, 1]] - self.points[self.corners[:, 0]]
        return np.vecdot(_normals(self.points, self.corners[:, 1:]), heights)


def _cones(cells: Cells, pieces: Triangles) -> Tetrahedra:
    """Split outward-facing `cells`, given the `pieces` of their faces."""
    count = cells.size
    points = pieces.points
    is_of_a_cell = pieces.owners < len(cells.owners)
    bases = pieces.corners[is_of_a_cell]
    owners = cells.owners[pieces.owners[is_of_a_cell]]
    apexes = np.minimum.reduceat(bases.min(axis=1), np.searchsorted(owners, np.arange(count)))
    is_opposite = (bases != apexes[owners, None]).all(axis=1)
    volumes = np.vecdot(_normals(points, bases), points[bases[:, 0]] - points[apexes[owners]])
    needs_centre = has_slivers(volumes[is_opposite], owners[is_opposite], count)
    needs_centre[cells.owners[pieces.has_centre[: len(cells.owners)]]] = True

    around = needs_centre[owners]
    centre_of = (np.cumsum(needs_centre) - 1)[owners[around]]
    centres = _inner_points(points, bases[around], centre_of, _mean_of_faces(points, cells)[needs_centre])
    apexes[needs_centre] = len(points) + np.arange(len(centres))
    kept = around | is_opposite
    return Tetrahedra(np.vstack([points, centres]), np.column_stack([apexes[owners[kept]], bases[kept]]), owners[kept])


def _with_a_flap(cells: Cells, pieces: Triangles) -> Array:
    """Return the cells in which two faces have the same triangle, as they may if they share two edges."""
    is_of_a_cell = pieces.owners < len(cells.owners)
    owners = cells.owners[pieces.owners[is_of_a_cell]]
    first, sets = same_rows(np.column_stack([pieces.corners[is_of_a_cell], len(pieces.points) + owners]))
    return owners[first[np.bincount(sets) > 1]]


def split(points: Array, cells: Cells, named: Lists) -> tuple[Tetrahedra, Triangles]:
    """Split outward-facing `cells`. Also return the pieces of their faces, followed by those of some `named` ones.

    Where a cell's pieces fold, its faces get centres, and then those centres may move.
    """
    faces = Lists.joined([cells.faces, named])
    centred = np.zeros(len(faces), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        pieces = triangulated(points, faces, centred)
        cones = _cones(cells, pieces)
        folded = np.append(cones.parents[~(cones.volumes() > 0)], _with_a_flap(cells, pieces))
        if not len(folded):
            return cones, pieces
        alike = first_alike(faces)
        centred |= np.isin(alike, alike[np.flatnonzero(np.isin(cells.owners, folded))])
    cones = cones._replace(points=unfolded(cones.points, cones.corners, fixed=len(points)))
    if len(folded := cones.parents[~(cones.volumes() > 0)]):
        where = _place(points, cells, folded[0])
        raise XromError(f"It cannot be split into tetrahedra: {where} is too concave, or is folded. Mesh it again.")
    return cones, pieces
