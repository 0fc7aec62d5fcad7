"""Choosing how a case's mesh follows its moving boundaries: as the plain elastic body, or as a stiffened one."""

from dataclasses import replace

import numpy as np

from .._expressions.parameters import unit_vertices
from .._numerics.tensors import double_dot, inverse, product
from .._types import Array
from .motion import Motion, jacobians

_ROOMY = 0.2  # of its volume. If the plain body leaves every cell this much, it serves.
_MOST_ROUNDS = 12
_UNSTRAINED = 0.05  # added to each cell's share of the greatest strain, so that no stiffness vanishes
_MOST_VERTICES = 16


def _extreme_points(motion: Motion) -> Array:
    """Return the samples at which the mesh is likely to be worst: the box's centre and its vertices."""
    m = len(motion.parameters.names)
    vertices = np.random.default_rng(0).integers(2, size=(_MOST_VERTICES, m))
    if 2**m <= _MOST_VERTICES:
        vertices = unit_vertices(m)
    unit = np.vstack([np.full((1, m), 0.5), vertices, np.zeros((1, m)), np.ones((1, m))])
    return motion.parameters.from_unit(np.unique(unit, axis=0))


def _least_volume(motion: Motion, displacements: Array) -> float:
    """Return the least share of its volume that any part of the mesh keeps. It is negative if the mesh folds."""
    unmoved = motion.margins(0 * displacements[0])
    sound = unmoved > 1e-3  # A cell may be flat at a corner before it moves.
    shares = [motion.margins(displacement)[sound] / unmoved[sound] for displacement in displacements]
    return float(np.min(shares))


def _strains(motion: Motion, displacements: Array) -> Array:
    """Return each cell's greatest squared displacement gradient, as a share of the greatest in any cell: (cells,)."""
    space = motion.space
    points = space.volume.size  # The check points begin with the quadrature points.
    to_axes = inverse(motion.unmoved_jacobians[..., :points])
    greatest = np.zeros(space.n_cells)
    for displacement in displacements:
        gradient = product(jacobians(space, displacement[None])[0, ..., :points], to_axes)
        greatest = np.maximum(greatest, double_dot(gradient, gradient).reshape(space.volume.shape).mean(axis=0))
    return greatest / greatest.max()


def best_motion(plain: Motion) -> Motion:
    """Return the motion that leaves most room at the box's extremes, or the `plain` one if that leaves enough."""
    space = plain.space
    shape = plain.shape
    if not len(np.setdiff1d(shape.moving_nodes, shape.given_nodes)):
        return plain
    points = _extreme_points(plain)
    with np.errstate(all="ignore"):
        displacements = plain.displacements(points)
    finite = np.isfinite(displacements).all(axis=1)
    points = points[finite]
    if not len(points) or (most_room := _least_volume(plain, displacements[finite])) >= _ROOMY:
        return plain
    best = plain
    stiffening = np.ones(space.n_cells)
    for _ in range(_MOST_ROUNDS):
        motion = Motion(space, plain.parameters, replace(shape, stiffening=stiffening))
        displacements = motion.displacements(points)
        if (room := _least_volume(motion, displacements)) > most_room:
            best = motion
            most_room = room
        elif best is not plain and most_room > 0:
            break
        stiffening = stiffening * np.sqrt(_UNSTRAINED + _strains(motion, displacements))
    return best
