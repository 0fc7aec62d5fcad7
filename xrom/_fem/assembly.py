"""From functions at quadrature points to vectors and cell matrices. Nothing here knows the equations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._physics.term import Field, Integrand
from .._runtime.threads import shared_out, slices
from .._types import Array
from .space import Space

_BLOCK = {2: 2048, 3: 256}  # cells at a time, by the dimension, so that the temporaries stay in cache

CellMatrices = dict[tuple[int, int], Array]
"""(cells, nodes, nodes) for each pair of a row's and a column's component. Pairs that vanish are left out."""

Factors = dict[tuple[int, int], Array]
"""What multiplies a part of a test function and a part of a trial function, at each point: (points, cells).

Part 0 is the value, and the others are the derivatives on the reference cell. Pairs that vanish are left out.
"""

Terms = dict[tuple[int, int], Factors]
"""The factors for each pair of a row's and a column's component."""


class Block:
    """Some cells, with their geometry side by side in memory."""

    def __init__(self, space: Space, cells: Array, dtype: type = float) -> None:
        self.cells = cells
        self._dimension = space.dimension
        self.connectivity = space.connectivity.take(cells, axis=1)
        self._volume = space.volume.take(cells, axis=1).astype(dtype)
        self._inverse: Array = space.inverse_jacobian.take(cells, axis=-1).astype(dtype)
        self.inverse_radius = None if space.inverse_radius is None else space.inverse_radius.take(cells, axis=1)
        self._weighted_inverse = self._inverse * self._volume
        # (1 + dimension, points, nodes): the reference basis, then its derivatives
        self._table: Array = np.concatenate([space.values[None], space.gradients], dtype=dtype)

    def field(self, vector: Array) -> Field:
        """Return a velocity's values and gradients at the block's quadrature points."""
        local = vector.reshape(self._dimension, -1).take(self.connectivity, axis=1, mode="clip")  # No checks.
        flat = self._table.reshape(-1, len(self.connectivity)) @ local
        reference = flat.reshape(self._dimension, len(self._table), *self._volume.shape)
        return Field(reference[:, 0], np.einsum("rdqc,arqc->adqc", self._inverse, reference[:, 1:]))

    def _local(self, vectors: Array) -> Array:
        """Return rows of velocity vectors at the cells' nodes: (dimension, rows, nodes, cells)."""
        return vectors.reshape(len(vectors), self._dimension, -1).take(self.connectivity, axis=2).swapaxes(0, 1)

    def fields(self, vectors: Array) -> Field:
        """Return rows of velocity vectors at the quadrature points, with the row as the first of the points' axes."""
        local = self._local(vectors)
        slopes = self._table[1:, None, None] @ local
        return Field(self._table[0] @ local, np.einsum("rdqc,rakqc->adkqc", self._inverse, slopes))

    def weighted_values(self, vectors: Array) -> Array:
        """Return the values of rows of velocity vectors at the quadrature points, times the points' weights."""
        return (self._table[0] @ self._local(vectors)) * self._volume

    def _pulled_back(self, integrand: Integrand) -> tuple[slice, Array]:
        """Return the table's rows that test an integrand, and their factors: (component, rows, points, cells)."""
        source, flux = integrand
        rows = slice(1 if source is None else 0, 1 if flux is None else len(self._table))
        factors = np.empty((self._dimension, rows.stop - rows.start, *self._volume.shape), self._volume.dtype)
        if source is not None:
            np.multiply(source, self._volume, out=factors[:, 0])
        if flux is not None:
            np.einsum("rdqc,adqc->arqc", self._weighted_inverse, flux, out=factors[:, -self._dimension :])
        return rows, factors

    def integrate(self, integrand: Integrand, out: Array) -> None:
        """Put the cells' rows in `out` (dimension, nodes, cells)."""
        rows, factors = self._pulled_back(integrand)
        tests = self._table[rows].reshape(-1, len(self.connectivity))
        np.matmul(tests.T, factors.reshape(self._dimension, len(tests), len(self.cells)), out=out)

    def _unit_field(self, component: int, row: int) -> Field:
        """Return the field whose `component` has 1 for this `row` of the table, and 0 for the others."""
        d = self._dimension
        value = np.zeros((d, 1, 1))
        gradient = np.zeros((d, d, *self._volume.shape))
        if row == 0:
            value[component] = 1
        else:
            gradient[component] = self._inverse[row - 1]
        return Field(value, gradient)

    def terms(self, linear: Callable[[Field], Integrand], columns: int | None = None) -> Terms:
        """Return the terms of a `linear` integrand, from its response to each unit field.

        If a number of `columns` is given, only so many of the first components have unit fields.
        """
        terms = Terms()
        for column, trial in np.ndindex(columns or self._dimension, len(self._table)):
            rows, factors = self._pulled_back(linear(self._unit_field(column, trial)))
            for row, test in np.argwhere(factors.any(axis=(2, 3))).tolist():
                terms.setdefault((row, column), {})[rows.start + test, trial] = factors[row, test]
        return terms

    def matrices(self, linear: Callable[[Field], Integrand], columns: int | None = None) -> CellMatrices:
        """Return the cell matrices of the same `terms`."""
        return {pair: contracted(self._table, factors) for pair, factors in self.terms(linear, columns).items()}


def contracted(table: Array, factors: Factors) -> Array:
    """Return the cell matrices of some `factors`, for a basis with this `table` (1 + dimension, points, nodes)."""
    tests, trials = map(list, zip(*factors, strict=True))
    products = table[tests][..., :, None] * table[trials][..., None, :]
    return np.tensordot(np.array(list(factors.values()), dtype=table.dtype), products, ([0, 1], [0, 1]))


class Region:
    """Some cells, in blocks, and the matrix that sums their rows."""

    def __init__(self, space: Space, cells: Array) -> None:
        self._dimension = space.dimension
        self.blocks = [Block(space, cells[part]) for part in slices(len(cells), _BLOCK[space.dimension])]
        rows = np.concatenate([block.connectivity.ravel() for block in self.blocks]).astype(np.int32)
        starts = np.arange(len(rows) + 1, dtype=np.int32)
        self._sum = sparse.csc_array((np.ones(len(rows)), rows, starts), (space.n_nodes, len(rows)))

    def vector(self, integrand: Callable[[Block], Integrand]) -> Array:
        """Return the integral of an integrand against every velocity basis function."""
        local = np.empty((self._dimension, self._sum.shape[1]))
        start = 0
        for block in self.blocks:
            end = start + block.connectivity.size
            block.integrate(integrand(block), local[:, start:end].reshape(self._dimension, *block.connectivity.shape))
            start = end
        return np.concatenate([self._sum @ component for component in local])

    def matrices(self, linear: Callable[[Block], Callable[[Field], Integrand]]) -> CellMatrices:
        """Return the cell matrices of a `linear` integrand, which is given for each block of cells."""
        count = sum(len(block.cells) for block in self.blocks)
        nodes = len(self.blocks[0].connectivity)
        result = CellMatrices()
        start = 0
        for block in self.blocks:
            for pair, local in block.matrices(linear(block)).items():
                if pair not in result:
                    result[pair] = np.zeros((count, nodes, nodes))
                result[pair][start : start + len(local)] = local
            start += len(block.cells)
        return result

    def dense_matrices(
        self,
        linear: Callable[[Block], Callable[[Field], Integrand]],
        start: Callable[[slice, Array], None],
        shares: Array | None = None,
    ) -> Array:
        """Return the cell matrices (cells, d, nodes, d, nodes) of a `linear` integrand.

        They are added to what `start` writes for each slice of the cells. If `shares` (nodes, functions) are given,
        those combinations of the basis take the nodes' place.
        """
        ends = np.cumsum([len(block.cells) for block in self.blocks])
        nodes = len(self.blocks[0].connectivity) if shares is None else shares.shape[1]
        result = np.empty((ends[-1], self._dimension, nodes, self._dimension, nodes))

        def fill(number: int) -> None:
            block = self.blocks[number]
            some = slice(ends[number] - len(block.cells), ends[number])
            start(some, result[some])
            for (row, column), local in block.matrices(linear(block)).items():
                result[some, row, :, column] += local if shares is None else shares.T @ local @ shares

        shared_out(fill, range(len(self.blocks)))
        return result


class VectorMatrix(NamedTuple):
    """A square matrix on velocities, as a matrix over the nodes for each pair of components that it couples."""

    dimension: int
    blocks: dict[tuple[int, int], sparse.csr_array]

    @staticmethod
    def assembled(space: Space, local: CellMatrices, cells: Array | slice = slice(None)) -> "VectorMatrix":
        """Return the sum of the cell matrices `local`, which are those of some `cells`."""
        return VectorMatrix(space.dimension, {pair: space.assemble(part, cells) for pair, part in local.items()})

    def on(self, nodes: Array) -> "VectorMatrix":
        """Return the rows and the columns of some `nodes`."""
        return VectorMatrix(self.dimension, {pair: block[nodes][:, nodes] for pair, block in self.blocks.items()})

    def apply(self, columns: Array) -> Array:
        """Return the product with a vector, or with each column of (unknowns, count)."""
        components = np.split(np.ascontiguousarray(columns), self.dimension)
        result = np.zeros(columns.shape)
        rows = np.split(result, self.dimension)
        for (row, column), block in self.blocks.items():
            rows[row] += block @ components[column]
        return result


def each_component(matrix: sparse.csr_array, vectors: Array) -> Array:
    """Apply a one-component matrix to every component of the rows of `vectors`."""
    dimension = vectors.shape[-1] // matrix.shape[1]
    result = (matrix @ vectors.reshape(-1, matrix.shape[1]).T).T
    return result.reshape(*vectors.shape[:-1], dimension * matrix.shape[0])
