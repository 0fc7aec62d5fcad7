"""The reference elements, from scikit-fem: Q2 on quadrilaterals and hexahedra, and P2 with bubbles on simplices."""

import functools
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from .._mesh.cells import CellType
from .._numerics.tensors import cofactors
from .._physics.points import pairs_of_axes
from .._types import AnyArray, Array
from .rules import rules


def _monomials(points: Array) -> Array:
    """Return every product of the coordinates of `points` (dimension, points) with no power above 2: (points, 3^d)."""
    products = np.ones((points.shape[1], 1))
    for powers in points[:, :, None] ** np.arange(3):
        products = (products[:, :, None] * powers[:, None]).reshape(len(products), 3 * products.shape[1])
    return products


def polynomial(coefficients: AnyArray, point: AnyArray) -> list[AnyArray]:
    """Return a sum of `_monomials` at a `point` (dimension, ...), and then its derivative along each axis.

    The `coefficients` are (3^d, ...), and their other axes broadcast against the point's.
    """
    parts = [coefficients]
    for axis in range(point.shape[0]):  # Horner's rule takes out one coordinate after another.
        t = point[axis, ...]
        third = parts[0].shape[0] // 3
        by_power = [[part[power * third : (power + 1) * third, ...] for power in range(3)] for part in parts]
        _, linear, square = by_power[0]
        parts = [*(a + t * (b + t * c) for a, b, c in by_power), linear + 2 * t * square]
    return [part[0, ...] for part in parts]


def _monomial_coefficients(functions: Any, nodes: Array) -> Array:
    """Return the nodal basis and its derivatives as sums of `_monomials`: (1 + dimension, 3^d, nodes).

    `functions` is scikit-fem's element, which has another basis of the same space and is slow to evaluate.
    """

    def tabulated(points: Array) -> Array:
        pairs = [functions.lbasis(points, number) for number in range(nodes.shape[1])]
        return np.stack([np.vstack([value[None], gradient]) for value, gradient in pairs], axis=-1)

    grid = np.array(list(product((0, 0.5, 1), repeat=len(nodes)))).T
    # Inverting the values at the nodes makes the basis nodal, and puts it in their order.
    nodal = tabulated(grid) @ np.linalg.inv(tabulated(nodes)[0])
    return np.linalg.solve(_monomials(grid), nodal).round(9)  # They are whole numbers.


class Sides(NamedTuple):
    """The reference cell's sides, and a quadrature on each."""

    points: Array  # (dimension, sides, points)
    weights: Array  # (points,)
    normals: Array  # (dimension, sides): outward, as long as the side is large


class Element:
    """A nodal element whose nodes come in the order of `Mesh.cells`."""

    def __init__(self, kind: CellType, *, raised: bool = False) -> None:
        """Tabulate a kind of cell, with its usual quadrature or with the `raised` one."""
        import skfem

        functions = getattr(skfem, kind.element)()
        self.nodes = kind.places.T  # (dimension, nodes)
        self._coefficients = _monomial_coefficients(functions, self.nodes)
        (self.points, self.weights), side_rule = rules(kind, functions.refdom, raised=raised)
        self.at_points = self.tabulate(self.points)
        self.at_nodes = self.tabulate(self.nodes)
        self.sides = self._sides(kind, *side_rule)
        self._side_origins = self.nodes[:, [side[0] for side in kind.sides]]

    def _sides(self, kind: CellType, abscissae: Array, weights: Array) -> Sides:
        """Return the Gauss points and the normals of the reference cell's sides."""
        points = []
        normals = []
        for side in kind.sides:
            origin = self.nodes[:, side[:1]]
            neighbours = sorted({side[1], side[kind.side_corners - 1]})
            edges = self.nodes[:, neighbours] - origin  # (dimension, dimension - 1)
            points.append(origin + edges @ abscissae)
            frame = np.hstack([origin - self.nodes[:, -1:], edges])
            normal = cofactors(frame)[:, 0]
            normals.append(normal * np.sign(normal @ frame[:, 0]))
        return Sides(np.stack(points, axis=1), weights, np.stack(normals, axis=1))

    def tabulate(self, points: Array) -> tuple[Array, Array]:
        """Return the basis's values (points, nodes) and gradients (dimension, points, nodes) at reference `points`."""
        table = _monomials(points) @ self._coefficients
        return table[0], table[1:]

    @functools.cached_property
    def stabilizing(self) -> Array:
        """The basis's rises from the centre, and then its second derivatives: (1 + pairs of axes, points, nodes)."""
        rises = self.at_points[0].copy()
        rises[:, -1] -= 1
        second = [polynomial(first[:, None], self.points[..., None])[1:] for first in self._coefficients[1:]]
        return np.array([rises, *(second[a][b] for a, b in pairs_of_axes(len(self.points)))])

    @property
    def monomials_of_nodes(self) -> Array:
        """The matrix (3^d, nodes) that turns a cell's nodal values into the coefficients of `polynomial`."""
        return self._coefficients[0]

    def overshoot(self, points: Array) -> Array:
        """Return how far reference `points` (dimension, points) lie outside the cell. It is negative inside."""
        normals = self.sides.normals
        return (points.T @ normals - np.vecdot(self._side_origins.T, normals.T)).max(axis=1)


element = functools.cache(Element)
