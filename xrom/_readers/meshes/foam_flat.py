"""OpenFOAM's 2-D meshes, which are one cell thick: plane between `empty` patches, and axisymmetric as a wedge."""

from typing import NamedTuple

import numpy as np

from ..._errors import XromError
from ..._numerics.lists import Lists, sums_by
from ..._types import Array
from .by_faces import named_faces
from .elements import MeshFile, Polygons, mesh_file
from .roles import Role, Roles

_ROUNDING = 1e-5  # of a mesh's size. OpenFOAM writes six digits unless it is asked for more.
_ALIGNED = 0.999  # the cosine of the angle between directions that count as one


class Patch(NamedTuple):
    """Some of a polyMesh's faces, with a name."""

    name: str
    kind: str
    faces: Array


def _normals(points: Array, faces: Lists) -> Array:
    """Return twice the area vector of each face: (faces, 3)."""
    first = points[faces.values[faces.starts]][faces.owners]
    parts = np.cross(points[faces.values] - first, points[faces.following] - first)
    return sums_by(faces.owners, parts, len(faces))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _one_for_each_cell(rows: Array, owners: Array, count: int) -> Array | None:
    """Return the faces with these `rows` in the order of their cells, if each of the `count` cells has just one."""
    in_order = rows[np.argsort(owners[rows])]
    return in_order if len(rows) == count and (owners[in_order] == np.arange(count)).all() else None


def _plane(points: Array, faces: Lists, owners: Array, count: int, empty: Array) -> tuple[Array, Array] | None:
    """Return the points' two coordinates in a plane mesh, and each cell's face in that plane."""
    normals = _unit(_normals(points, faces.take(empty)))
    for axis in (2, 1, 0):  # A flow in one dimension is empty along two of them.
        front = _one_for_each_cell(empty[normals[:, axis] < -_ALIGNED], owners, count)
        back = _one_for_each_cell(empty[normals[:, axis] > _ALIGNED], owners, count)
        if front is not None and back is not None:
            return np.delete(points, axis, axis=1), front
    return None


def _wedge(points: Array, faces: Lists, owners: Array, count: int, wedges: Array) -> tuple[Array, Array]:
    """Return each point's distances along a wedge's axis and from it, and each cell's face on one side of the wedge."""
    areas = _normals(points, faces.take(wedges))
    is_front = areas @ areas[0] > 0
    if is_front.all():  # A wedge that is wider than a right angle
        is_front = _unit(areas) @ _unit(areas[0]) > _ALIGNED
    front = _one_for_each_cell(wedges[is_front], owners, count)
    back = _one_for_each_cell(wedges[~is_front], owners, count)
    if front is None or back is None:
        raise XromError(
            "It has wedge patches, but is not one cell thick between one pair of them. Give those another type, or "
            "mesh it as one wedge."
        )
    normals = _unit(np.array([areas[is_front].sum(axis=0), areas[~is_front].sum(axis=0)]))
    axis = _unit(np.cross(*normals))
    axis *= np.sign(axis[abs(axis).argmax()])
    axis = axis.round() if abs(axis).max() > 1 - 1e-8 else axis
    front_points, back_points = (np.unique(faces.take(side).values) for side in (front, back))
    heights = [(points[front_points] @ normals[0]).mean(), (points[back_points] @ normals[1]).mean(), 0]
    on_the_axis = np.linalg.solve(np.vstack([normals, axis]), heights)  # It is where the two sides meet.
    radii = np.linalg.norm(np.cross(points - on_the_axis, axis), axis=1)
    if np.linalg.norm(on_the_axis) < 10 * _ROUNDING * radii.max():
        radii = np.linalg.norm(np.cross(points, axis), axis=1)
    radii[np.intersect1d(front_points, back_points)] = 0
    radii[radii < 1e-9 * radii.max()] = 0
    return np.column_stack([points @ axis, radii]), front


def _edges_among(faces: Lists, marked: Array) -> Array:
    """Return the edges of some `faces` that have both ends among the `marked` points: (edges, 2)."""
    edges = np.column_stack([faces.values, faces.following])
    return edges[marked[edges].all(axis=1) & (edges[:, 0] != edges[:, 1])]


def flattened(
    points: Array,
    faces: Lists,
    owners: Array,
    regions: dict[str, Array],
    count: int,
    patches: list[Patch],
    roles: Roles,
) -> MeshFile | None:
    """Return the 2-D mesh that a polyMesh of `count` cells stands for, or None if it stands for itself."""
    wedges = [patch.faces for patch in patches if patch.kind == "wedge"]
    if wedges:
        pair = np.concatenate(wedges)
        flat_points, front = _wedge(points, faces, owners, count, pair)
    else:
        empty = np.concatenate([patch.faces for patch in patches if patch.kind == "empty"])
        if (found := _plane(points, faces, owners, count, empty)) is None:
            return None
        flat_points, front = found
    cells = faces.take(front)
    is_in_front = np.zeros(len(points), dtype=bool)
    is_in_front[cells.values] = True
    is_across = np.ones(len(faces), dtype=bool)  # from the front to the back
    is_across[np.concatenate([front, *wedges])] = False

    curves = {
        patch.name: _edges_among(faces.take(patch.faces[is_across[patch.faces]]), is_in_front) for patch in patches
    }
    curves = {name: edges for name, edges in curves.items() if len(edges)}
    if wedges:
        is_on_the_axis = is_in_front & (flat_points[:, 1] == 0)
        has_a_name = any(is_on_the_axis[edges].all(axis=1).any() for edges in curves.values())
        if not has_a_name and len(on_the_axis := _edges_among(cells, is_on_the_axis)):
            curves.setdefault("axis", on_the_axis)
            roles = roles._replace(boundaries={"axis": Role.AXIS, **roles.boundaries})
    lines = [named_faces(Lists.of_rows(edges), name, 2) for name, edges in curves.items()]
    return mesh_file(flat_points, [Polygons(cells, regions), *lines], {}, roles._replace(axisymmetric=bool(wedges)))
