"""The force and the moment that a uniform pressure exerts on a boundary, from the boundary's rim alone.

By Stokes's theorem, with r the position and n the fluid's outward normal,

    integral of n dS = 1/2 (loop integral of r x dr),    integral of r x n dS = -1/2 (loop integral of |r|^2 dr).

In a plane the rim is the two ends of a curve. A closed body has no rim, and so feels exactly nothing.
"""

from typing import NamedTuple

import numpy as np

from .._mesh.mesh import Mesh, cell_type, side_nodes
from .._types import Array

# Three Gauss points on [-1, 1] integrate both loops exactly along a quadratic edge.
_ABSCISSAE, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_EDGE_VALUES = np.array([_ABSCISSAE * (_ABSCISSAE - 1) / 2, 1 - _ABSCISSAE**2, _ABSCISSAE * (_ABSCISSAE + 1) / 2])
_EDGE_SLOPES = np.array([_ABSCISSAE - 0.5, -2 * _ABSCISSAE, _ABSCISSAE + 0.5])


class Rim(NamedTuple):
    """The pieces of a boundary's rim: end points in 2-D, and edges in 3-D."""

    nodes: Array  # (pieces, 1) in 2-D; (pieces, 3) in 3-D, as each edge's start, middle and end
    signs: Array  # (pieces,): 1 for a curve's end or an edge that runs forwards, and -1 for the opposite


def rim(mesh: Mesh, sides: Array) -> Rim:
    """Return the rim of some `sides` together. Pieces that two of them share cancel."""
    nodes = side_nodes(mesh, sides)
    if mesh.nodes.shape[1] == 2:
        pieces = nodes[:, :2].reshape(-1, 1)
        signs = np.tile([-1, 1], len(nodes))
    else:
        corners = cell_type(mesh).side_corners
        starts = nodes[:, :corners]
        ends = np.roll(starts, -1, axis=1)
        middles = nodes[:, corners : 2 * corners]
        pieces = np.stack([np.minimum(starts, ends), middles, np.maximum(starts, ends)], axis=-1).reshape(-1, 3)
        signs = np.sign(ends - starts).ravel()
    distinct, numbers = np.unique(pieces, axis=0, return_inverse=True)
    totals = np.bincount(numbers.ravel(), signs, len(distinct))
    return Rim(distinct[totals != 0], totals[totals != 0])


def unit_force(places: Array, signs: Array, component: int, *, axisymmetric: bool) -> Array:
    """Return one component (B,) of a unit pressure's force, from the rim's `places` (B, dimension, pieces, nodes)."""
    if places.shape[1] == 3:
        positions = places @ _EDGE_VALUES
        tangents = places @ _EDGE_SLOPES
        first = (component + 1) % 3
        second = (component + 2) % 3
        swept = positions[:, first] * tangents[:, second] - positions[:, second] * tangents[:, first]
        return swept @ _WEIGHTS @ signs / 2
    x = places[:, 0, :, 0]
    y = places[:, 1, :, 0]
    if axisymmetric:
        return np.pi * y**2 @ signs
    return y @ signs if component == 0 else -x @ signs


def unit_moment(arms: Array, signs: Array, component: int) -> Array:
    """Return one component (B,) of a unit pressure's moment. `arms` run from its centre to the rim's places."""
    if arms.shape[1] == 3:
        squares = ((arms @ _EDGE_VALUES) ** 2).sum(axis=1)
        return -(squares * (arms[:, component] @ _EDGE_SLOPES)) @ _WEIGHTS @ signs / 2
    return -(arms[..., 0] ** 2).sum(axis=1) @ signs / 2
