"""The reference elements, from scikit-fem: Q2 on quadrilaterals and hexahedra, and P2 with bubbles on simplices."""

import functools
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from .._mesh.cells import TETRAHEDRON, CellType
from .._numerics.tensors import cofactors
from .._types import Array

_CELL_DEGREE = 5  # 3x3 Gauss on quadrilaterals, as in IFISS, and seven points on triangles
_SIDE_DEGREE = {2: 9, 3: 5}  # by the dimension


def _tetrahedron_rule() -> tuple[Array, Array]:
    """Return a quadrature of degree 5 on the tetrahedron: 14 inner points, and their weights.

    Those of scikit-fem's rules that reach this degree have points on the faces, or have 24.
    """
    orbits = [
        ((a, a, a, 1 - 3 * a), w)
        for a, w in ((0.3108859192633006, 0.01878132095300264), (0.09273525031089123, 0.01224884051939366))
    ]
    b = 0.04550370412564965
    orbits.append(((b, b, 0.5 - b, 0.5 - b), 0.007091003462846911))
    rows = []
    for shares, weight in orbits:
        rows += [(*point[1:], weight) for point in sorted(set(permutations(shares)))]
    return np.array(rows).T[:3], np.array(rows).T[3]


def _monomials(points: Array) -> Array:
    """Return every product of the coordinates of `points` (dimension, points) with no power above 2: (points, 3^d)."""
    products = np.ones((points.shape[1], 1))
    for powers in points[:, :, None] ** np.arange(3):
        products = (products[:, :, None] * powers[:, None]).reshape(len(products), 3 * products.shape[1])
    return products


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

    def __init__(self, kind: CellType) -> None:
        import skfem
        from skfem.quadrature import get_quadrature

        functions = getattr(skfem, kind.element)()
        domain = functions.refdom
        self.nodes = kind.places.T  # (dimension, nodes)
        self._coefficients = _monomial_coefficients(functions, self.nodes)
        # (dimension, points) and (points,)
        rule: tuple[Array, Array] = _tetrahedron_rule() if kind is TETRAHEDRON else get_quadrature(domain, _CELL_DEGREE)
        self.points, self.weights = rule
        self.at_points = self.tabulate(self.points)
        self.at_nodes = self.tabulate(self.nodes)
        self.sides = self._sides(kind, *get_quadrature(domain.brefdom, _SIDE_DEGREE[kind.dimension]))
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

    def mapped(self, points: Array, nodes: Array) -> Array:
        """Return where reference `points` (dimension, pairs) lie in cells with these `nodes` (pairs, nodes, d).

        The result is (dimension, 1 + dimension, pairs): each coordinate, and then its derivatives.
        """
        table = _monomials(points) @ self._coefficients
        return (table.swapaxes(0, 1) @ nodes).T

    def overshoot(self, points: Array) -> Array:
        """Return how far reference `points` (dimension, points) lie outside the cell. It is negative inside."""
        normals = self.sides.normals
        return (points.T @ normals - np.vecdot(self._side_origins.T, normals.T)).max(axis=1)


element = functools.cache(Element)
