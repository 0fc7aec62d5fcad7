"""Values at arbitrary points."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from .._errors import XromError, brief
from .._types import Array
from .space import Space

_TOUCHING = 1e-8  # in reference coordinates
_ON_BOUNDARY = 2e-3  # A point on a true curve may lie just outside the cells that approximate it.


class Probes(NamedTuple):
    velocity: sparse.csr_array  # (points, nodes), for either component
    pressure: sparse.csr_array  # (points, pressure unknowns)


def as_points(points: Any) -> Array:
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim == 0 or array.shape[-1] != 2 or not np.isfinite(array).all():
        raise XromError(f"Points must be finite (x, y) pairs, not {brief(points)}.")
    return array


def probes(space: Space, points: Array) -> Probes:
    """Matrices that evaluate at `points` (n, 2). Where cells meet they take the mean."""
    point, cell, values = _locate(space, points)
    for x, y in np.delete(points, point, axis=0)[:1]:
        raise XromError(f"The point ({x:g}, {y:g}) is outside the mesh. Move it into the domain.")
    share = 1 / np.bincount(point)[point, None]

    def matrix(entries: Array, columns: Array, width: int) -> sparse.csr_array:
        rows = np.repeat(point, columns.shape[1])
        return sparse.csr_array(((entries * share).ravel(), (rows, columns.ravel())), (len(points), width))

    return Probes(
        matrix(values, space.mesh.cells[cell], space.n_nodes),
        matrix(space.pressure_values(cell, points[point]), 3 * cell[:, None] + np.arange(3), 3 * space.n_cells),
    )


def inside(space: Space, points: Array) -> Array:
    return np.bincount(_locate(space, points)[0], minlength=len(points)) > 0


def _locate(space: Space, points: Array) -> tuple[Array, Array, Array]:
    """Each pair of a point and a cell that touches it, and the cell's basis there."""
    corners = space.mesh.nodes[space.mesh.cells] - space.centers[:, None]
    radius = 1.25 * np.linalg.norm(corners, axis=2).max(axis=1)
    near = KDTree(points.clip(-1e100, 1e100)).query_ball_point(space.centers, radius)
    cell = np.repeat(np.arange(space.n_cells), [len(found) for found in near])
    point = np.concatenate(near).astype(int)
    corners, target = corners[cell], points[point] - space.centers[cell]
    reference = np.repeat(space.element.nodes[:, -1:], len(cell), axis=1)
    with np.errstate(all="ignore"):
        for _ in range(12):  # Newton's method on the cell's map
            values, gradients = space.element.tabulate(reference)
            dx, dy = target.T - np.einsum("pn,pnd->dp", values, corners)
            (a, c), (b, d) = np.einsum("rpn,pnd->rdp", gradients, corners)
            step = np.array([d * dx - b * dy, a * dy - c * dx]) / (a * d - b * c)
            reference = np.clip(reference + step, -0.25, 1.25)
            if not (abs(step[:, (reference > -0.25).all(0) & (reference < 1.25).all(0)]) > 1e-12).any():
                break
        distance = np.where(abs(step).max(axis=0) < 1e-6, space.element.overshoot(reference).clip(0), np.inf)
    nearest = np.full(len(points), np.inf)
    np.minimum.at(nearest, point, distance)
    keep = distance <= np.minimum(nearest[point] + _TOUCHING, _ON_BOUNDARY)
    return point[keep], cell[keep], space.element.tabulate(reference[:, keep])[0]
