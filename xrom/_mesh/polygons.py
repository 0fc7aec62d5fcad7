"""Polygons, in the plane or in space, and how they are cut into triangles."""

from typing import NamedTuple

import numpy as np

from .._numerics.lists import Lists, first_alike, sums_by
from .._types import Array
from . import splitting
from .star_points import star_points

_SLIVER = 0.02  # A piece with less than this share of the mean piece's area or volume is too flat.


class Triangles(NamedTuple):
    """The pieces of some polygons. Each runs round as its polygon does."""

    points: Array  # with any centres after the given ones
    corners: Array  # (triangles, 3), in the order of the polygons
    owners: Array  # (triangles,): polygons
    has_centre: Array  # (polygons,)


def without_repeats(polygons: Lists) -> Lists:
    """Return `polygons` without the corners that are the same as the next."""
    return polygons.keeping(polygons.values != polygons.following)


def middles(points: Array, polygons: Lists) -> Array:
    """Return the mean of each polygon's corners: (polygons, 3)."""
    return sums_by(polygons.owners, points[polygons.values], len(polygons)) / polygons.sizes[:, None]


def _fans(points: Array, polygons: Lists, centres: Array) -> Array:
    """Return twice the area vector of the triangle between each edge and its polygon's centre: (edges, 3)."""
    centres = centres[polygons.owners]
    return np.cross(points[polygons.values] - centres, points[polygons.following] - centres)


def area_vectors(points: Array, polygons: Lists) -> Array:
    """Return each polygon's area times its normal: (polygons, 3)."""
    first_corners = points[polygons.values[polygons.starts]]
    return sums_by(polygons.owners, _fans(points, polygons, first_corners), len(polygons)) / 2


def has_slivers(sizes: Array, owners: Array, count: int) -> Array:
    """Return which of `count` shapes have a piece that is too flat or is inside out, from the pieces' `sizes`."""
    mean = np.bincount(owners, sizes, count) / np.bincount(owners, minlength=count).clip(min=1)
    return np.bincount(owners, ~(sizes > _SLIVER * abs(mean[owners])), count) > 0


def _centres(points: Array, polygons: Lists) -> Array:
    """Return a point in each polygon that sees all of its edges. Where the centroid does, it is that."""
    owners = polygons.owners
    count = len(polygons)
    means = middles(points, polygons)
    normals = area_vectors(points, polygons)
    starts = points[polygons.values] - means[owners]
    ends = points[polygons.following] - means[owners]
    weights = np.vecdot(np.cross(starts, ends), normals[owners])
    totals = np.bincount(owners, weights, count)
    shifts = sums_by(owners, weights[:, None] * (starts + ends) / 3, count) / np.where(totals > 0, totals, 1)[:, None]
    centres = means + shifts
    areas = np.vecdot(_fans(points, polygons, centres), normals[owners])
    hidden = (np.bincount(owners, areas <= 0, count) > 0) & (totals > 0)
    if hidden.any():
        edges = hidden[owners]
        shape = (np.cumsum(hidden) - 1)[owners[edges]]
        across = np.linalg.svd(normals[hidden, None, :])[2][:, 1:]  # (polygons, 2, 3): two directions in its plane
        outward = np.cross(ends[edges] - starts[edges], normals[owners[edges]])
        found = star_points(np.matvec(across[shape], outward), np.matvec(across[shape], starts[edges]), shape)
        centres[hidden] = means[hidden] + np.vecmat(found, across)
    return centres


def triangulated(points: Array, polygons: Lists, centred: Array | None = None) -> Triangles:
    """Cut `polygons` into triangles. The `points` have three coordinates. Polygons that are alike are cut alike.

    A quadrilateral is halved as `splitting` halves it, if both halves are sound and it is not marked as `centred`.
    Any other gets a centre.
    """
    plain = np.flatnonzero(polygons.sizes == 3)
    quadrilaterals = np.flatnonzero(polygons.sizes == 4)
    halves = splitting.triangles(polygons.table(quadrilaterals, 4))
    areas = np.cross(points[halves[..., 1]] - points[halves[..., 0]], points[halves[..., 2]] - points[halves[..., 0]])
    shares = np.vecdot(areas, areas.sum(axis=1, keepdims=True))
    is_sound = shares.min(axis=1) > _SLIVER * shares.mean(axis=1)
    if centred is not None:
        is_sound &= ~centred[quadrilaterals]
    has_centre = polygons.sizes > 3
    has_centre[quadrilaterals[is_sound]] = False

    fanned = np.flatnonzero(has_centre)
    rings = polygons.take(fanned)
    distinct, centre_of = np.unique(first_alike(rings), return_inverse=True)
    fans = np.column_stack([rings.values, rings.following, len(points) + centre_of[rings.owners]])
    corners = np.vstack([polygons.table(plain, 3), halves[is_sound].reshape(-1, 3), fans])
    owners = np.concatenate([plain, np.repeat(quadrilaterals[is_sound], 2), fanned[rings.owners]])
    order = np.argsort(owners, kind="stable")
    return Triangles(
        np.vstack([points, _centres(points, rings.take(distinct))]), corners[order], owners[order], has_centre
    )
