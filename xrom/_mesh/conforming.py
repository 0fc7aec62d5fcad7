"""From a file's cells of any shapes to elements that meet side to side.

Polygons and polyhedra come this way, and so do elements with collapsed edges or with hanging nodes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _elements_3d as elements_3d
from .._errors import XromError, counted, warn
from .._numerics.lists import Lists, stretches
from .._readers.meshes.elements import LINE, QUADRILATERAL, TRIANGLE, Elements, MeshFile, Polygons, Polyhedra, gathered
from .._types import Array
from . import hanging, polyhedra
from .building import checked_points
from .limits import check_count
from .polygons import triangulated, without_repeats

_UNKNOWNS_FOR_EACH_TETRAHEDRON = 17
_USUAL_FACES = {(4, 0), (4, 1), (2, 3), (0, 6)}  # the triangles and quadrilaterals of each of the four usual cells


class _Named(NamedTuple):
    """Some polygons, and their groups."""

    corners: Lists
    groups: dict[str, Array]


def groups_through(groups: Sequence[dict[str, Array]], counts: Sequence[int]) -> dict[str, Array]:
    """Return the rows of each group, counted through blocks that have these `groups` and these `counts` of rows."""
    starts = np.cumsum([0, *counts])
    return gathered(
        (name, start + rows) for own, start in zip(groups, starts, strict=False) for name, rows in own.items()
    )


def _inherited(groups: dict[str, Array], parents: Array) -> dict[str, Array]:
    """Return the groups of some pieces, from those of their `parents`, which are in rising order."""
    inherited = {}
    for name, rows in groups.items():
        first = np.searchsorted(parents, rows, "left")
        inherited[name] = stretches(first, np.searchsorted(parents, rows, "right") - first)
    return {name: rows for name, rows in inherited.items() if len(rows)}


def _all_polygons(file: MeshFile) -> _Named:
    """Return a file's plane elements and its polygons together."""
    plane = [block for block in file.blocks if block.dimension == 2]
    parts = [
        *(Polygons(Lists.of_rows(block.nodes[:, : block.corners]), block.groups) for block in plane),
        *file.polygons,
    ]
    groups = groups_through([part.groups for part in parts], [len(part.corners) for part in parts])
    return _Named(without_repeats(Lists.joined([part.corners for part in parts])), groups)


def _as_polyhedra(block: Elements) -> Polyhedra:
    faces = elements_3d.FACES[block.corners]
    corners = block.nodes[:, np.concatenate(faces)].ravel()
    sizes = np.tile([len(face) for face in faces], len(block.nodes))
    return Polyhedra(Lists(corners, sizes), np.full(len(block.nodes), len(faces)), block.groups)


def _all_polyhedra(file: MeshFile) -> tuple[polyhedra.Cells, dict[str, Array]]:
    """Return a file's 3-D elements and its polyhedra together, and their groups."""
    parts = [*(_as_polyhedra(block) for block in file.blocks if block.dimension == 3), *file.polyhedra]
    counts = np.concatenate([part.face_counts for part in parts])
    check_count(len(counts))
    faces = without_repeats(Lists.joined([part.faces for part in parts]))
    has_area = np.flatnonzero(faces.sizes >= 3)
    cells = polyhedra.Cells(faces.take(has_area), np.repeat(np.arange(len(counts)), counts)[has_area], len(counts))
    return cells, groups_through([part.groups for part in parts], [len(part.face_counts) for part in parts])


def _check_nodes(file: MeshFile) -> None:
    lists = [
        *(block.nodes for block in file.blocks),
        *(part.corners.values for part in file.polygons),
        *(part.faces.values for part in file.polyhedra),
    ]
    if any(nodes.size and not 0 <= nodes.min() <= nodes.max() < len(file.points) for nodes in lists):
        raise XromError("It is damaged: an element has a node that the file lacks. Save it again.")


def _has_collapsed_edges(block: Elements) -> bool:
    return not np.diff(np.sort(block.nodes[:, : block.corners], axis=1), axis=1).all()


def _warn_of_joining(count: int) -> None:
    warn(
        f"Cells meet at hanging nodes on {counted(count, 'side')}, and have been joined there. If those sides are "
        "meant as a thin wall, put them in a named boundary."
    )


def conforming(file: MeshFile) -> MeshFile:
    """Return the mesh of a `file` with elements of the usual kinds alone. If it has only those, that is the file."""
    _check_nodes(file)
    dimension = max((block.dimension for block in file.blocks if len(block.nodes)), default=0)
    dimension = max(dimension, 3 * bool(file.polyhedra), 2 * bool(file.polygons))
    cells = [block for block in file.blocks if block.dimension == dimension and len(block.nodes)]
    is_usual = not file.polygons and not file.polyhedra
    if dimension < 2 or (is_usual and any(block.order > 1 for block in cells)):
        return file
    check_count(sum(len(block.nodes) for block in cells) // 4)  # A file may list a cell once for each of its groups.
    is_usual = is_usual and not any(map(_has_collapsed_edges, cells))
    points = checked_points(file.points)
    if dimension == 3 and points.shape[1] != 3:
        return file._replace(polygons=(), polyhedra=())
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    changed = _plane(file, points, is_usual) if dimension == 2 else _in_3d(file, points, is_usual)
    return file if changed is None else file._replace(points=changed[0], blocks=changed[1], polygons=(), polyhedra=())


def _plane(file: MeshFile, points: Array, is_usual: bool) -> tuple[Array, list[Elements]] | None:
    """Return the points and the elements of a plane mesh, or None if the file's own will do."""
    given = _all_polygons(file)
    lines = [block for block in file.blocks if block.corners == LINE]
    named = Lists.joined([Lists.of_rows(block.nodes[:, :2]) for block in lines if block.groups])
    named_numbers = hanging.edge_numbers(named, len(points))

    def open_edges(polygons: Lists) -> tuple[Array, Array]:
        numbers, first, uses = np.unique(
            hanging.edge_numbers(polygons, len(points)), return_index=True, return_counts=True
        )
        places = first[(uses == 1) & ~np.isin(numbers, named_numbers)]
        return places, np.zeros_like(places)

    cells = hanging.with_hanging_nodes(points, given.corners, open_edges, hanging.STRICTLY)
    if joined := int((cells.sizes > given.corners.sizes).sum()):
        _warn_of_joining(joined)
    elif is_usual:
        return None
    if cells.sizes.min() < 3:
        raise XromError("It is damaged: a cell has fewer than three corners. Mesh it again.")
    check_count(len(cells))
    if (cells.sizes == QUADRILATERAL).all():
        return points, [Elements(QUADRILATERAL, 1, cells.values.reshape(-1, 4), given.groups), *lines]
    quadrilaterals = np.flatnonzero(cells.sizes == QUADRILATERAL)  # They are halved later, by the better diagonal.
    others = np.flatnonzero(cells.sizes != QUADRILATERAL)
    pieces = triangulated(points, cells.take(others))
    if polygons := int(pieces.has_centre.sum()):
        total = len(pieces.corners) + 2 * len(quadrilaterals)
        warn(f"The mesh has {counted(polygons, 'polygon')}, so its {len(cells):,} cells become {total:,} triangles.")
    return pieces.points, [
        Elements(TRIANGLE, 1, pieces.corners, _inherited(given.groups, others[pieces.owners])),
        Elements(QUADRILATERAL, 1, cells.table(quadrilaterals, 4), _inherited(given.groups, quadrilaterals)),
        *lines,
    ]


def _with_hanging_faces(points: Array, cells: polyhedra.Cells, named: Lists) -> polyhedra.Cells:
    """Return the `cells`, with the small faces of their neighbours in place of each face that those cover."""
    rows = hanging.unshared(cells.faces, named)
    outline = cells.faces.take(rows)
    large = hanging.with_hanging_edges(points, outline)
    if not len(large):
        return cells
    small, under = (rows[part] for part in hanging.covering_faces(points, outline, large))
    if not len(small):
        warn("Some cells have hanging nodes, and their faces could not be joined. Those faces are on the boundary.")
        return cells
    _warn_of_joining(len(np.unique(under)))
    kept = np.setdiff1d(np.arange(len(cells.faces)), under)
    owners = cells.owners[np.concatenate([kept, under])]
    order = np.argsort(owners, kind="stable")
    return cells._replace(faces=cells.faces.take(np.concatenate([kept, small])[order]), owners=owners[order])


def _count_polyhedra(cells: polyhedra.Cells) -> int:
    """Return how many of the `cells` are not tetrahedra, pyramids, prisms or hexahedra."""
    triangles, quadrilaterals = (np.bincount(cells.owners, cells.faces.sizes == size) for size in (3, 4))
    is_usual = np.zeros(cells.size, dtype=bool)
    for usual in _USUAL_FACES:
        is_usual |= (triangles == usual[0]) & (quadrilaterals == usual[1]) & (np.bincount(cells.owners) == sum(usual))
    return int((~is_usual).sum())


def _in_3d(file: MeshFile, points: Array, is_usual: bool) -> tuple[Array, list[Elements]] | None:
    """Return the points and the elements of a 3-D mesh, or None if the file's own will do."""
    given, regions = _all_polyhedra(file)
    surfaces = _all_polygons(file)
    in_groups = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *surfaces.groups.values()]))
    rows = in_groups[surfaces.corners.sizes[in_groups] >= 3]
    named = _Named(surfaces.corners.take(rows), _inherited(surfaces.groups, rows))
    cells = _with_hanging_faces(points, given, named.corners)
    if is_usual and cells is given:
        return None
    cells, faces = polyhedra.closed(points, cells, named.corners)
    hexahedra = polyhedra.as_hexahedra(cells)
    if hexahedra is not None and (faces.sizes == QUADRILATERAL).all():
        return points, [
            Elements(elements_3d.HEXAHEDRON, 1, hexahedra, regions, elements_3d.VTK[elements_3d.HEXAHEDRON]),
            Elements(QUADRILATERAL, 1, faces.values.reshape(-1, 4), named.groups),
        ]
    cells = polyhedra.facing_outward(points, cells)
    (points, corners, parents), pieces = polyhedra.split(points, cells, faces)
    if count := _count_polyhedra(cells):
        unknowns = float(f"{_UNKNOWNS_FOR_EACH_TETRAHEDRON * len(corners):.2g}")
        warn(
            f"{count:,} of the mesh's {cells.size:,} cells are polyhedra or have hanging faces, so it is split into "
            f"{len(corners):,} tetrahedra. A flow on those has about {unknowns:,.0f} unknowns."
        )
    is_named = pieces.owners >= len(cells.faces)
    tetrahedron = elements_3d.TETRAHEDRON
    return points, [
        Elements(tetrahedron, 1, corners, _inherited(regions, parents), elements_3d.VTK[tetrahedron]),
        Elements(
            TRIANGLE, 1, pieces.corners[is_named], _inherited(named.groups, pieces.owners[is_named] - len(cells.faces))
        ),
    ]
