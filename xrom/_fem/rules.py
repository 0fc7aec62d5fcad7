"""The quadrature rules of the reference cells and of their sides."""

from itertools import permutations
from typing import Any

import numpy as np

from .._mesh.cells import TETRAHEDRON, CellType
from .._types import Array

Rule = tuple[Array, Array]
"""The points (dimension, points) and their weights."""

_CELL_DEGREE = 5  # 3x3 Gauss on quadrilaterals, as in IFISS, and seven points on triangles
_SIDE_DEGREE = {2: 9, 3: 5}  # by the dimension
_RAISED_TRIANGLE_DEGREE = 6

# The tetrahedron's rules, by degree. Those of scikit-fem have more points, points on the faces, or negative weights.
# Each row has three of a point's four barycentric coordinates, and the weight of each of their permutations.
_ORBITS = {
    5: [
        (0.3108859192633006, 0.3108859192633006, 0.3108859192633006, 0.01878132095300264),
        (0.09273525031089123, 0.09273525031089123, 0.09273525031089123, 0.01224884051939366),
        (0.04550370412564965, 0.04550370412564965, 0.45449629587435035, 0.007091003462846911),
    ],
    7: [
        (0.25, 0.25, 0.25, 0.0159142149106885),
        (0.31570114977820285, 0.31570114977820285, 0.31570114977820285, 0.007054930201661272),
        (0.0504898225983966, 0.0504898225983966, 0.4495101774016034, 0.005316154638809623),
        (0.02126547254148274, 0.02126547254148274, 0.14663881381848487, 0.001351795138317201),
        (0.18883383102600024, 0.18883383102600024, 0.04716070036099776, 0.006201188454722412),
    ],
}


def _tetrahedron_rule(degree: int) -> Rule:
    """Return 14 inner points of degree 5, or 35 of degree 7."""
    rows = []
    for *shares, weight in _ORBITS[degree]:
        last = 1 - sum(shares)
        last = next((share for share in shares if abs(share - last) < 1e-14), last)
        rows += [(*point[1:], weight) for point in sorted(set(permutations([*shares, last])))]
    return np.array(rows).T[:3], np.array(rows).T[3]


def rules(kind: CellType, domain: Any, *, raised: bool) -> tuple[Rule, Rule]:
    """Return the rules of a cell and of its sides. `domain` is scikit-fem's reference cell.

    A simplex's `raised` rules are exact for the product of two fields with their bubbles, and of the radius.
    """
    from skfem.quadrature import get_quadrature

    if kind is TETRAHEDRON:
        side_degree = _RAISED_TRIANGLE_DEGREE if raised else _SIDE_DEGREE[3]
        return _tetrahedron_rule(7 if raised else _CELL_DEGREE), get_quadrature(domain.brefdom, side_degree)
    is_triangle = kind.corners == 3
    degree = _RAISED_TRIANGLE_DEGREE if raised and is_triangle else _CELL_DEGREE
    return get_quadrature(domain, degree), get_quadrature(domain.brefdom, _SIDE_DEGREE[kind.dimension])
