"""Some sides of a mesh on a backend: their geometry on each sample's shape, and integrals over them."""

import numpy as np
from scipy import sparse

from .._backends.generic import Backend
from .._case.case import Case
from .._fem.quadrature import Quadrature
from .._physics.points import Displacement, Setting
from .._types import AnyArray, Array


class SidesOnBackend:
    """The Gauss points of some sides. Its arrays at nodes are (dimension, B, the quadrature's nodes)."""

    def __init__(self, backend: Backend, case: Case, quadrature: Quadrature) -> None:
        self.backend = backend
        self.quadrature = quadrature
        self.at_points = quadrature.tabulate(case, backend)
        values = quadrature.matrix[: len(quadrature)]
        cells = quadrature.points.cells
        centers = np.searchsorted(quadrature.nodes, quadrature.space.mesh.cells[cells, -1])
        of_centers = sparse.eye_array(len(quadrature.nodes), format="csr")[centers]
        self._to_points = backend.sparse_product(sparse.vstack([quadrature.matrix, values - of_centers]).T)
        self._to_nodes = backend.sparse_product(values)
        self._half_widths = backend.upload(quadrature.space.half_widths[cells].T[:, None])

    def geometry(self, values: Array, nodal: AnyArray | None) -> Setting:
        """Return the geometry at the parameters `values` (B, m). `nodal` has the nodes' displacements, if they move."""
        if nodal is None:
            return self.at_points.geometry(values, None)
        xp = self.backend.xp
        dimension, count, _ = nodal.shape
        table = xp.reshape(self._to_points(nodal), (dimension, count, 2 + dimension, len(self.quadrature)))
        table = xp.permute_dims(table, (0, 2, 1, 3))
        displacement = Displacement(table[:, 0, ...], table[:, 1:-1, ...], table[:, -1, ...] / self._half_widths)
        return self.at_points.geometry(values, displacement)

    def tested(self, vectors: AnyArray) -> AnyArray:
        """Return weighted `vectors` (dimension, B, points), against each node's basis function."""
        return self._to_nodes(vectors)
