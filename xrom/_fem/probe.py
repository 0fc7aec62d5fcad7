"""Values at arbitrary points."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._errors import XromError, brief
from .._mesh.cells import AXES, describe_point
from .._numerics.tensors import inverse
from .._types import Array
from .element import Element
from .space import Space

_MOST_STEPS = 12
_MOST_OVERSHOOTS = 3
_LAST_STEP = 1e-8  # Newton's error is about its square.
_TOUCHING = 1e-8  # in reference coordinates
_ON_BOUNDARY = 2e-3  # A point on a true curve may lie just outside the cells that approximate it.


class Probes(NamedTuple):
    velocity: sparse.csr_array  # (points, nodes), for any component
    pressure: sparse.csr_array  # (points, pressure unknowns)


def as_points(points: Any, dimension: int) -> Array:
    try:
        array = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim == 0 or array.shape[-1] != dimension or not np.isfinite(array).all():
        raise XromError(f"Points must be finite, each as ({', '.join(AXES[:dimension])}), not {brief(points)}.")
    return array


def probes(space: Space, points: Array) -> Probes:
    """Return the matrices that evaluate a flow at `points` (n, dimension). Where cells meet they take the mean."""
    point, cell, values = locate(space, points)
    lost = np.delete(points, point, axis=0)
    if len(lost):
        raise XromError(f"The point {describe_point(lost[0])} is outside the mesh. Move it into the domain.")
    share = 1 / np.bincount(point)[point, None]

    def matrix(entries: Array, columns: Array, width: int) -> sparse.csr_array:
        rows = np.repeat(point, columns.shape[1])
        return sparse.csr_array(((entries * share).ravel(), (rows, columns.ravel())), (len(points), width))

    pressures = space.pressure_values(cell, points[point])
    width = pressures.shape[1]
    return Probes(
        velocity=matrix(values, space.mesh.cells[cell], space.n_nodes),
        pressure=matrix(pressures, width * cell[:, None] + np.arange(width), width * space.n_cells),
    )


def inside(space: Space, points: Array) -> Array:
    return np.bincount(locate(space, points)[0], minlength=len(points)) > 0


def locate(space: Space, points: Array) -> tuple[Array, Array, Array]:
    """Return the pairs of a point and a cell that touches it, and that cell's basis at the point."""
    from scipy.spatial import KDTree

    corners = space.mesh.nodes[space.mesh.cells] - space.centers[:, None]
    radius = 1.25 * np.linalg.norm(corners, axis=2).max(axis=1)
    near = KDTree(points.clip(-1e100, 1e100)).query_ball_point(space.centers, radius)
    cell = np.repeat(np.arange(space.n_cells), [len(found) for found in near])
    point = np.concatenate(near).astype(int)
    reference, distance = reference_points(space.element, corners[cell], points[point] - space.centers[cell])
    keep = touching(point, distance, len(points))
    return point[keep], cell[keep], space.element.tabulate(reference[:, keep])[0]


def reference_points(element: Element, nodes: Array, targets: Array) -> tuple[Array, Array]:
    """Return where `targets` (pairs, dimension) lie on the reference cell, and how far outside it.

    Each is sought in the cell whose `nodes` (pairs, nodes, dimension) are in the same row.
    """
    reference = np.repeat(element.nodes[:, -1:], len(targets), axis=1)
    last_steps = np.zeros(len(targets))
    overshoots = np.zeros(len(targets), dtype=int)
    moving = np.arange(len(targets))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):  # Newton's method on the cell's map
            here = reference[:, moving]
            cell_nodes = nodes[moving]
            values, gradients = element.tabulate(here)
            miss = targets[moving].T - np.einsum("pn,pnd->dp", values, cell_nodes)
            jacobian = np.einsum("rpn,pnd->drp", gradients, cell_nodes)
            step = np.einsum("rdp,dp->rp", inverse(jacobian), miss)
            reference[:, moving] = np.clip(here + step, -0.25, 1.25)
            last_steps[moving] = abs(step).max(axis=0)
            # In a curved cell the first steps may overshoot and come back. A point that keeps doing so is outside.
            overshoots[moving] += (abs(here + step - 0.5) > 0.75).any(axis=0)
            moving = moving[(last_steps[moving] > _LAST_STEP) & (overshoots[moving] < _MOST_OVERSHOOTS)]
            if not len(moving):
                break
        return reference, np.where(last_steps < 1e-6, element.overshoot(reference).clip(0), np.inf)


def touching(point: Array, distance: Array, count: int) -> Array:
    """Return which pairs of a `point` and a cell count as touching, given the `distance` between them."""
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, point, distance)
    return distance <= np.minimum(nearest[point] + _TOUCHING, _ON_BOUNDARY)
