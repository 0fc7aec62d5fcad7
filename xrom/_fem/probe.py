"""Values at arbitrary points."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._errors import XromError, brief
from .._mesh.cells import AXES, describe_point
from .._numerics.tensors import applied, inverse, namespace
from .._physics.points import Device, Host
from .._types import AnyArray, Array
from .element import Element, polynomial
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
    is_in_fluid: Array  # (points,)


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
        is_in_fluid=np.isin(np.arange(len(points)), point[space.is_fluid[cell]]),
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
    offsets = nodes[cell] - (points[point] - space.centers[cell])[:, None]
    reference, distance = reference_points(space.element, offsets.transpose(1, 2, 0), Host())
    touches = touching(point, distance, len(points), space.is_fluid[cell])
    values, _ = space.element.tabulate(reference[:, touches])
    return point[touches], cell[touches], values


def _newton_steps(misses: AnyArray, state: AnyArray) -> AnyArray:
    """Return the state after a few of Newton's steps on some cells' maps.

    `misses` (3^d, dimension, 1, pairs) are those maps less their targets, as polynomials. A `state`
    (dimension + 2, 1, pairs) has the reference point, the size of the last step, and the number of overshoots.
    """
    xp = namespace(state)
    reference = state[:-2, ...]
    overshoots = state[-1, ...]
    one = 0 * overshoots + 1

    def largest(vector: AnyArray) -> AnyArray:
        return reduce(xp.maximum, [xp.abs(vector[axis, ...]) for axis in range(vector.shape[0])])

    for _ in range(_MOST_OVERSHOOTS):
        miss, *slopes = polynomial(misses, reference)
        step = applied(inverse(xp.stack(slopes, axis=1)), miss)
        # In a curved cell the first steps may overshoot and come back. A point that keeps doing so is outside.
        overshoots = xp.where(largest(reference - step - 0.5) > 0.75, overshoots + 1, overshoots)
        reference = xp.maximum(xp.minimum(reference - step, 1.25 * one), -0.25 * one)
    return xp.concat([reference, xp.stack([largest(step), overshoots])])


def reference_points(element: Element, offsets: AnyArray, device: Device) -> tuple[Array, Array]:
    """Return where some targets lie on the reference cell (dimension, pairs), and how far outside it.

    Each is sought in one cell. `offsets` (nodes, dimension, pairs) are on the `device`, and lead from the target to
    that cell's nodes. The results are on the host.
    """
    xp = device.xp
    nodes, dimension, pairs = offsets.shape
    misses = device.upload(element.monomials_of_nodes) @ xp.reshape(offsets, (nodes, dimension * pairs))
    misses = xp.reshape(misses, (3**dimension, dimension, 1, pairs))
    state = np.zeros((dimension + 2, 1, pairs))
    state[:dimension] = element.nodes[:, -1:, None]
    moving = np.arange(pairs)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS // _MOST_OVERSHOOTS):
            own = misses if len(moving) == pairs else xp.take(misses, device.indices(moving), axis=3)
            found = device.download(device.pointwise(_newton_steps)(own, device.upload(state[..., moving])))
            state[..., moving] = found
            moving = moving[(found[-2, 0] > _LAST_STEP) & (found[-1, 0] < _MOST_OVERSHOOTS)]
            if not len(moving):
                break
        reference = state[:dimension, 0]
        return reference, np.where(state[-2, 0] <= _LAST_STEP, np.maximum(element.overshoot(reference), 0), np.inf)


def touching(point: Array, distance: Array, count: int, is_fluid: Array) -> Array:
    """Return which pairs of a `point` and a cell count as touching, given the `distance` between them.

    Where the fluid meets a solid, only the cells that are fluid count.
    """
    distance = np.where(is_fluid, distance, distance + 3 * _TOUCHING)
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, point, distance)
    return distance <= np.minimum(nearest[point] + _TOUCHING, _ON_BOUNDARY)
