"""The fields that are linear between the cells' corners."""

import numpy as np
from scipy import sparse

from .._mesh.mesh import Mesh, cell_type
from .._types import Array


def corner_nodes(mesh: Mesh) -> Array:
    """Return the nodes (cells, corners) at each cell's corners."""
    return mesh.cells[:, : cell_type(mesh).corners]


def corner_shares(mesh: Mesh) -> Array:
    """Return the weights (nodes, corners) that make each of a cell's nodes the mean of the corners around it."""
    kind = cell_type(mesh)
    shares = np.zeros((kind.nodes, kind.corners))
    for row, corners in zip(shares, kind.spans, strict=True):
        row[list(corners)] = 1 / len(corners)
    return shares


def straightening(mesh: Mesh) -> sparse.csr_array:
    """Return the matrix (nodes, nodes) that gives every node the mean of the corners that it lies between."""
    cells = mesh.cells
    cell, local = np.divmod(np.unique(cells, return_index=True)[1], cells.shape[1])
    shares = corner_shares(mesh)[local]
    node, corner = np.nonzero(shares)
    return sparse.csr_array((shares[node, corner], (node, cells[cell[node], corner])), (len(mesh.nodes),) * 2)
