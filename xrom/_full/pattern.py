"""The elimination order and sparsity pattern that all of a mesh's factorisations share."""

import copy

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from .._fem.equations import Equations
from .._types import Array


def factorize(matrix: sparse.csc_array) -> SuperLU:
    """LU without pivoting, which would spoil the order. Narrow panels suit the many small supernodes."""
    return splu(matrix, "NATURAL", diag_pivot_thresh=0, relax=4, panel_size=4, options={"SymmetricMode": True})


def _nested_dissection(equations: Equations) -> Array:
    """Each node's rank. Cells are halved over and over, and the nodes between two halves follow both."""
    space = equations.space
    levels = max(1, int(np.ceil(np.log2(space.n_cells))))
    path = np.zeros(space.n_cells, dtype=np.int64)
    for _ in range(levels):
        best, half = np.full(path.max() + 1, np.inf), np.zeros_like(path)
        for coordinate in space.centers.T.astype(np.float32):  # Rounding keeps a grid's lines together.
            order = np.lexsort((coordinate, path))
            sizes = np.bincount(path)
            median = coordinate[order][np.cumsum(sizes) - (sizes + 1) // 2 - (sizes == 0)]
            side = coordinate >= median[path]
            low, high = _path_range(equations, 2 * path + side)
            cut = np.bincount(low[(low ^ high) == 1] // 2, minlength=len(best)).astype(float)
            cut[np.bincount(path, side) == sizes] = space.n_nodes
            half = np.where((cut < best)[path], side, half)
            best = np.minimum(best, cut)
        path = 2 * path + half
    low, high = _path_range(equations, path)
    height = np.frexp(low ^ high)[1]
    return np.argsort(np.lexsort((height, low | ((1 << height) - 1))))


def _path_range(equations: Equations, path: Array) -> tuple[Array, Array]:
    """The least and greatest `path` among each node's cells."""
    nodes = equations.free_space.masters[equations.space.mesh.cells]
    low, high = (np.full(equations.space.n_nodes, path.max()), np.zeros(equations.space.n_nodes, dtype=np.int64))
    np.minimum.at(low, nodes.ravel(), np.repeat(path, nodes.shape[1]))
    np.maximum.at(high, nodes.ravel(), np.repeat(path, nodes.shape[1]))
    return low, high


class Pattern:
    """Sums cell matrices straight into a CSC matrix over the free unknowns, in elimination order."""

    def __init__(self, equations: Equations) -> None:
        space, masters = equations.space, equations.free_space.masters
        free = np.unique(masters[equations.free_space.nodes])
        self.nodes = free[np.argsort(_nested_dissection(equations)[free])]
        self.gather = equations.free_space.gather(self.nodes)
        self.scatter = self.gather.T.tocsr()
        count, d = len(free), space.dimension
        rank = np.full(space.n_nodes, -1)
        rank[self.nodes] = np.arange(count)
        rank = rank[masters]
        row, column = np.broadcast_arrays(rank[space.mesh.cells][:, :, None], rank[space.mesh.cells][:, None, :])
        kept = (row >= 0) & (column >= 0)
        keys, entry = np.unique(column[kept] * count + row[kept], return_inverse=True)
        key_column, key_row = np.divmod(keys, count)
        length = np.bincount(key_column, minlength=count)
        start = np.cumsum(length) - length
        within_column = np.arange(len(keys)) - start[key_column]
        # Each pair of nodes is a d by d block. place[a, b, pair] is where its entry (a, b) is stored.
        a, b = np.arange(d)[:, None, None], np.arange(d)[:, None]
        place = d * d * start[key_column] + d * b * length[key_column] + d * within_column + a
        self._size = d * d * len(keys)
        self._indices = np.empty(self._size, dtype=np.int32)
        self._indices[place] = d * key_row + a
        self._starts = np.concatenate([[0], np.cumsum(np.repeat(d * length, d))]).astype(np.int32)
        self._places = np.full((space.n_cells, d, d, *row.shape[1:]), self._size)  # Fixed nodes go to a spare.
        np.moveaxis(self._places, 0, 2)[:, :, kept] = place[:, :, entry]

    def on(self, equations: Equations) -> "Pattern":
        """For a moved mesh, whose guides may have turned."""
        if not len(equations.case.shape.turning_nodes):
            return self
        moved = copy.copy(self)
        moved.gather = equations.free_space.gather(self.nodes)
        moved.scatter = moved.gather.T.tocsr()
        return moved

    def matrix(self, local: Array) -> sparse.csc_array:
        """From cell matrices (cells, dimension, dimension, nodes, nodes)."""
        values = np.bincount(self._places.ravel(), local.ravel(), self._size + 1)[:-1]
        matrix = sparse.csc_array((values, self._indices, self._starts), (self.gather.shape[0],) * 2)
        matrix.has_canonical_format = True
        return matrix
