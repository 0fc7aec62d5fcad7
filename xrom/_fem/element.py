"""The reference elements, from scikit-fem: Q2 on quadrilaterals, P2 with a bubble on triangles."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Element:
    """A nodal element whose nodes come in the order of `Mesh.cells`."""

    shape_functions: Any  # scikit-fem's element
    nodes: Array  # (2, nodes)
    points: Array  # (2, quadrature points)
    weights: Array  # (quadrature points,)

    def tabulate(self, points: Array) -> tuple[Array, Array]:
        """Values (points, nodes) and reference gradients (2, points, nodes) at `points` (2, points)."""
        # scikit-fem's bubble is hierarchical. Inverting the values at the nodes makes every basis nodal.
        nodal = np.linalg.inv(self._raw(self.nodes)[0]).round(15)
        values, gradients = self._raw(points)
        return values @ nodal, gradients @ nodal

    def _raw(self, points: Array) -> tuple[Array, Array]:
        pairs = [self.shape_functions.lbasis(points, i) for i in range(self.nodes.shape[1])]
        return np.stack([pair[0] for pair in pairs], axis=-1), np.stack([pair[1] for pair in pairs], axis=-1)

    def overshoot(self, points: Array) -> Array:
        """How far reference `points` (2, points) lie outside the cell; negative inside."""
        far = points.max(axis=0) if self.nodes.shape[1] == 9 else points.sum(axis=0)
        return np.maximum(-points.min(axis=0), far - 1)


@functools.cache
def element(nodes_per_cell: int) -> Element:
    import skfem
    from skfem.quadrature import get_quadrature

    shape_functions = skfem.ElementQuad2() if nodes_per_cell == 9 else skfem.ElementTriCCR()
    # Degree 5 is 3x3 Gauss on quadrilaterals, as in IFISS, and seven points on triangles.
    points, weights = get_quadrature(shape_functions.refdom, 5)
    return Element(shape_functions, np.nan_to_num(shape_functions.doflocs.T, nan=1 / 3), points, weights)
