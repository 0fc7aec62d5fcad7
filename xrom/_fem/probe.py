"""Values at arbitrary points."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._errors import XromError, brief
from .._mesh.cells import AXES, describe_point
from .._numerics.tensors import applied, inverse
from .._types import Array
from .element import Element
from .space import Space

_REACH = 1.25  # times the distance to a cell's farthest node. A curved side may bulge beyond that.
_MOST_STEPS = 12
_MOST_OVERSHOOTS = 3
_LAST_STEP = 1e-6  # Newton's error is about its square.
_TOUCHING = 1e-8  # in reference coordinates
_ON_BOUNDARY = 2e-3  # A point on a true curve may lie just outside the cells that approximate it.


class Probes(NamedTuple):
    """The matrices that evaluate a flow at some points."""

    velocity: sparse.csr_array  # (points, nodes), for any component
    pressure: sparse.csr_array  # (points, pressure unknowns)


def as_points(points: Any, dimension: int) -> Array:
    """Return a user's points as an array (..., dimension), or refuse them."""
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
        raise outside_the_mesh(lost[0])
    share_of_cell = 1 / np.bincount(point)[point, None]

    def matrix(entries: Array, columns: Array, width: int) -> sparse.csr_array:
        rows = np.repeat(point, columns.shape[1])
        return sparse.csr_array(((entries * share_of_cell).ravel(), (rows, columns.ravel())), (len(points), width))

    pressures = space.pressure_values(cell, points[point])
    width = pressures.shape[1]
    return Probes(
        velocity=matrix(values, space.mesh.cells[cell], space.n_nodes),
        pressure=matrix(pressures, width * cell[:, None] + np.arange(width), width * space.n_cells),
    )


def outside_the_mesh(point: Array) -> XromError:
    """Return the error for a `point` that is in no cell."""
    return XromError(f"The point {describe_point(point)} is outside the mesh. Move it into the domain.")


def inside(space: Space, points: Array) -> Array:
    """Return whether each of the `points` (n, dimension) is in the mesh, or on its boundary."""
    found, _, _ = locate(space, points)
    return np.isin(np.arange(len(points)), found)


def locate(space: Space, points: Array) -> tuple[Array, Array, Array]:
    """Return every pair of a point and a cell that touches it: their numbers, and that cell's basis at the point."""
    from scipy.spatial import KDTree

    nodes = space.mesh.nodes[space.mesh.cells] - space.centers[:, None]
    reach = _REACH * np.linalg.norm(nodes, axis=2).max(axis=1)
    tree = KDTree(points.clip(-1e100, 1e100))  # Its squared distances must not overflow.
    near_each_cell = tree.query_ball_point(space.centers, reach)
    cell = np.repeat(np.arange(space.n_cells), [len(found) for found in near_each_cell])
    point = np.concatenate(near_each_cell).astype(int)
    reference, distance = reference_points(space.element, nodes[cell], points[point] - space.centers[cell])
    touches = touching(point, distance, len(points))
    values, _ = space.element.tabulate(reference[:, touches])
    return point[touches], cell[touches], values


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
            mapped = element.mapped(here, nodes[moving])
            miss = targets[moving].T - mapped[:, 0]
            step = applied(inverse(mapped[:, 1:]), miss)
            reference[:, moving] = np.clip(here + step, -0.25, 1.25)
            last_steps[moving] = abs(step).max(axis=0)
            # In a curved cell the first steps may overshoot and come back. A point that keeps doing so is outside.
            overshoots[moving] += (abs(here + step - 0.5) > 0.75).any(axis=0)
            moving = moving[(last_steps[moving] > _LAST_STEP) & (overshoots[moving] < _MOST_OVERSHOOTS)]
            if not len(moving):
                break
        return reference, np.where(last_steps <= _LAST_STEP, element.overshoot(reference).clip(0), np.inf)


def touching(point: Array, distance: Array, count: int) -> Array:
    """Return which pairs of a `point` and a cell count as touching, given the `distance` between them."""
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, point, distance)
    return distance <= np.minimum(nearest[point] + _TOUCHING, _ON_BOUNDARY)
