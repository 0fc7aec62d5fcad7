"""Sparse matrices over a mesh's nodes, and their incomplete LU factors, which smooth an error on every thread."""

import os
from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..._runtime.threads import briefly_shared
from ..._runtime.vectors import SHORT_LANES
from ..._types import Array
from . import kernels

_LEAST_PART = 10_000  # rows. Fewer are not worth a thread.
_MOST_PARTS = 8


def _incidence(cells: Array, count: int) -> sparse.csr_array:
    """Return which of so many nodes each of the `cells` has. An entry of -1 is no node."""
    cell, place = np.nonzero(cells >= 0)
    indices = (cell.astype(np.int32), cells[cell, place].astype(np.int32))
    return sparse.csr_array((np.ones(len(cell), dtype=bool), indices), (len(cells), count))


def _in_parts(cells: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes in an order that sweeps across the mesh, and where each part starts in it.

    No cell joins two parts. The nodes between them come last, as if they were one more part.
    """
    incidence = _incidence(cells, count)
    ranks = np.argsort(reverse_cuthill_mckee((incidence @ incidence.T).tocsr(), symmetric_mode=True))
    cell, node = incidence.nonzero()
    first = np.full(count, len(cells))
    last = np.zeros(count, dtype=np.int64)
    np.minimum.at(first, node, ranks[cell])
    np.maximum.at(last, node, ranks[cell])

    parts = max(1, min(os.cpu_count() or 1, _MOST_PARTS, count // _LEAST_PART))
    first_part = first * parts // len(cells)
    part = np.where(first_part == last * parts // len(cells), first_part, parts)
    order = np.lexsort((-first, last, part))
    return order, np.searchsorted(part[order], np.arange(parts + 2))


class Sparsity:
    """The rows of the nodes that have unknowns, and the pairs of them that share a cell."""

    def __init__(self, cells: Array, count: int) -> None:
        """Order so many nodes, from the `cells` (cells, nodes) that have them. An entry of -1 has no unknowns."""
        self.order, ends = _in_parts(cells, count)  # the node of each row
        self.rows = np.append(np.argsort(self.order), -1).astype(np.int32)  # that of each node, and then of none
        *self._parts, self._between = pairwise(ends.tolist())
        self.cells = self.rows[cells]  # the rows of each cell's nodes
        incidence = _incidence(self.cells, count)
        pairs = incidence.T.tocsr() @ incidence
        pairs.sort_indices()
        self.starts = pairs.indptr.astype(np.int64)
        self.columns = pairs.indices.astype(np.uint32)
        self._places = np.zeros((*cells.shape, cells.shape[1]), dtype=np.uint16)
        kernels.places_in_rows(self.cells, self.starts, self.columns, self._places)
        self.diagonals = np.zeros(count, dtype=np.int64)
        has_row = self.cells >= 0
        own_rows = self.cells[has_row]
        self.diagonals[own_rows] = self.starts[own_rows] + self._places.diagonal(axis1=1, axis2=2)[has_row]

    def table(self) -> Array:
        """Return zeros for every component in every row."""
        return np.zeros((len(self.order), SHORT_LANES), dtype=np.float32)

    def assembled(self, local: Array) -> Array:
        """Return the values of the sum of some cell matrices (cells, nodes, nodes)."""
        values = np.zeros(len(self.columns), dtype=np.float32)
        kernels.add_cell_matrices(self.cells, self.starts, self._places, local, values)
        return values

    def add_neighbours(self, local: Array) -> None:
        """Add to each cell's matrix what the other cells have between its nodes. Every node must have a row."""
        kernels.read_cell_matrices(self.cells, self.starts, self._places, self.assembled(local), local)

    def sweep(self, work: Callable[[int, int], None], *, backwards: bool = False) -> None:
        """Do some `work` on ranges of rows: on the parts side by side, and then on the rows between them."""
        if backwards:
            work(*self._between)
        briefly_shared(lambda part: work(*part), self._parts)
        if not backwards:
            work(*self._between)


class Smoother:
    """A sparse matrix in single precision, with its LU factors that have no fill."""

    def __init__(self, sparsity: Sparsity, local: Array) -> None:
        """Assemble and factorise some cell matrices (cells, nodes, nodes)."""
        self._sparsity = sparsity
        self._values = sparsity.assembled(local)
        # For a Laplacian, this is about the diagonal.
        self.stiffness = np.add.reduceat(abs(self._values), sparsity.starts[:-1]) / 2
        self._factors = (sparsity.starts, sparsity.columns, sparsity.diagonals, self._values.copy())
        sparsity.sweep(lambda first, last: kernels.factorize_incompletely(first, last, *self._factors))

    def subtract_product(self, table: Array, out: Array) -> None:
        """Take the matrix's product with a `table` from `out`."""
        matrix = (self._sparsity.starts, self._sparsity.columns, self._values)
        self._sparsity.sweep(lambda first, last: kernels.subtract_product(first, last, *matrix, table, out))

    def solve(self, table: Array) -> None:
        """Solve with the incomplete factors, in place."""
        sweep = self._sparsity.sweep
        sweep(lambda first, last: kernels.substitute_forwards(first, last, *self._factors, table))
        sweep(lambda first, last: kernels.substitute_backwards(first, last, *self._factors, table), backwards=True)
