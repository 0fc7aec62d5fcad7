"""A point from which all of a polygon or a polyhedron can be seen, for those whose centroid is not one."""

import numpy as np
from scipy import sparse

from .._types import Array

_MOST_MOVES = 20
_OPPOSITE = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])  # a tetrahedron's face across from each corner
_MOST_SIDES = 200_000  # in one linear program, which then takes some seconds


def star_points(normals: Array, on_sides: Array, owners: Array) -> Array:
    """Return, for each shape, the point that is farthest inside the planes of all its sides: (shapes, d).

    Each side has an outward normal (sides, d), a point on it (sides, d), and one of the shapes as its owner. The points
    are measured from a place within their own shape, and so is the result. It is that place if no better one is found.
    """
    from scipy.optimize import linprog

    sides, d = normals.shape
    count = int(owners.max()) + 1
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    sizes = np.zeros(count)
    np.maximum.at(sizes, owners, abs(on_sides).max(axis=1))
    if sides > _MOST_SIDES or not (sizes > 0).all():
        return np.zeros((count, d))
    units = normals / np.where(lengths > 0, lengths, 1)
    heights = np.vecdot(units, on_sides) / sizes[owners]
    # Each shape has its point x and a clearance t, and each side asks that n . x + t <= n . p.
    columns = (d + 1) * owners[:, None] + np.arange(d + 1)
    entries = np.column_stack([units, np.ones(sides)])
    matrix = sparse.csr_array((entries.ravel(), columns.ravel(), (d + 1) * np.arange(sides + 1)))
    found = linprog(np.tile([0] * d + [-1], count), A_ub=matrix, b_ub=heights, bounds=(-1, 1))
    return sizes[:, None] * found.x.reshape(count, d + 1)[:, :d] if found.success else np.zeros((count, d))


def unfolded(points: Array, tetrahedra: Array, fixed: int) -> Array:
    """Return the `points`, with corners of inside-out `tetrahedra` moved to make those sound, if they can.

    The first `fixed` points stay. Points move in turns, and no two in a turn share a tetrahedron.
    """
    points = points.copy()
    moves = np.zeros(len(points))
    for _ in range(_MOST_MOVES):
        edges = points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]]
        is_wanted = np.zeros(len(points), dtype=bool)
        is_wanted[tetrahedra[~(np.linalg.det(edges) > 0)]] = True
        is_wanted[:fixed] = False
        if not is_wanted.any():
            break
        near = tetrahedra[is_wanted[tetrahedra].any(axis=1)]
        turns = np.where(is_wanted, moves + np.linspace(0, 0.5, len(points)), np.inf)[near]
        is_wanted[near[turns > turns.min(axis=1, keepdims=True)]] = False
        rows, corners = np.nonzero(is_wanted[near])
        movers, owners = np.unique(near[rows, corners], return_inverse=True)
        faces = points[near[rows[:, None], _OPPOSITE[corners]]] - points[movers[owners], None]
        normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
        points[movers] += star_points(normals, faces.mean(axis=1), owners)
        moves[movers] += 1
    return points
