"""A linear integrand's matrix, kept as its factors at the quadrature points. It takes a tenth of the memory."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._mesh.mesh import cell_type
from .._numerics.iterative import kernels
from .._numerics.iterative.kernels import CELLS_AT_ONCE
from .._physics.term import Field, Integrand
from .._runtime.threads import briefly_shared, shared_out, slices, threads_at_hand
from .._types import Array
from .assembly import Block, Factors, Region, contracted
from .space import Space

_UPWINDING = 0.08  # of the wind's factor, on the reference cell
_POINTS_ON_A_LINE = 3
_LEAST_SHARE = 1000  # cells. Fewer are not worth a thread.

Linear = Callable[[Block], Callable[[Field], Integrand]]
"""Gives a linear integrand on each block of cells."""


def shares_of(count: int, cells: int) -> list[slice]:
    """Return `range(count)` in a piece for each thread that work on so many `cells` is worth."""
    threads = max(1, min(threads_at_hand(), cells // _LEAST_SHARE))
    return slices(count, -(-count // threads))


def _in_groups(array: Array) -> Array:
    """Return an array (..., cells) as (groups, ..., CELLS_AT_ONCE), filled up with zeros."""
    padding = [(0, 0)] * (array.ndim - 1) + [(0, -array.shape[-1] % CELLS_AT_ONCE)]
    split = np.pad(array, padding).reshape(*array.shape[:-1], -1, CELLS_AT_ONCE)
    return np.ascontiguousarray(np.moveaxis(split, -2, 0))


class _BlockTerms(NamedTuple):
    """One block's terms, as `kernels.add_terms` reads them."""

    nodes: Array
    terms: Array
    factors: Array
    scale: float


def _block_terms(block: Block, linear: Linear) -> _BlockTerms:
    """Return a block's terms. Most of their factors serve every component, and each is stored once."""
    found = [
        ((row, test, column, trial), factor)
        for (row, column), factors in block.terms(linear(block)).items()
        for (test, trial), factor in factors.items()
    ]
    scale = max((float(abs(factor[0]).max()) for _, factor in found), default=0.0) or 1.0
    distinct = list[Array]()
    candidates = dict[bytes, int]()
    terms = []
    for place, factor in found:
        in_single = (factor * (1 / scale)).astype(np.float32)
        number = candidates.setdefault(in_single[0].tobytes(), len(distinct))
        if number == len(distinct) or not np.array_equal(distinct[number], in_single):
            number = len(distinct)
            distinct.append(in_single)
        terms.append((*place, number))
    factors = np.array(distinct or np.zeros((1, 1, len(block.cells))), dtype=np.float32)
    nodes = _in_groups(block.connectivity.astype(np.uint32))
    return _BlockTerms(nodes, np.array(terms, dtype=np.int64).reshape(-1, 5), _in_groups(factors), scale)


def _basis(space: Space) -> kernels.Basis:
    """Return the reference basis. On a grid of points, a derivative needs only the values on its own line."""
    points, nodes = space.values.shape
    derivatives = np.concatenate(space.gradients)
    if points != nodes or cell_type(space.mesh).simplex:
        return kernels.Basis(np.vstack([space.values, derivatives]), np.zeros((0, 0), dtype=np.int64), np.zeros((0, 0)))
    from_values = derivatives @ np.linalg.inv(space.values)
    sources = np.ascontiguousarray(np.argsort(-abs(from_values), axis=1)[:, :_POINTS_ON_A_LINE])
    return kernels.Basis(np.ascontiguousarray(space.values), sources, np.take_along_axis(from_values, sources, axis=1))


class MatrixFree:
    """The matrix of a linear integrand of a vector field, on every row. It is rounded to single precision."""

    def __init__(self, space: Space, domain: Region, linear: Linear) -> None:
        self._space = space
        self._basis = _basis(space)
        self._blocks = shared_out(lambda block: _block_terms(block, linear), domain.blocks)

    def product(self, vector: Array, *, transposed: bool = False) -> Array:
        """Return the product of the matrix, or of its transpose, with a `vector`."""
        nodal = np.ascontiguousarray(vector).reshape(self._space.dimension, -1)

        def of_some(share: slice) -> Array:
            out = np.zeros(nodal.shape)
            for nodes, terms, factors, scale in self._blocks[share]:
                own = np.ascontiguousarray(terms[:, [2, 3, 0, 1, 4]]) if transposed else terms
                kernels.add_terms(self._basis, nodes, own, factors, scale, nodal, out)
            return out.ravel()

        first, *others = briefly_shared(of_some, shares_of(len(self._blocks), self._space.n_cells))
        for other in others:
            first += other
        return first


def _upwinded(factors: Factors, dimension: int) -> Factors:
    """Return some `factors` with enough diffusion along each of a cell's axes to keep a smoother stable."""
    result = dict(factors)
    for axis in range(1, 1 + dimension):
        if (0, axis) in factors:
            result[axis, axis] = np.maximum(factors[axis, axis], _UPWINDING * abs(factors[0, axis]))
    return result


def scalar_matrices(space: Space, domain: Region, linear: Linear) -> tuple[Array, float]:
    """Return the cell matrices of a linear integrand's first component, in single precision, and their scale."""
    basis = np.concatenate([space.values[None], space.gradients], dtype=np.float32)
    local = np.empty((space.n_cells, basis.shape[-1], basis.shape[-1]), dtype=np.float32)

    def factors_of(block: Block) -> Factors:
        return _upwinded(block.terms(linear(block), columns=1)[0, 0], space.dimension)

    scale = float(factors_of(domain.blocks[0])[1, 1].mean())

    def fill(block: Block) -> None:
        local[block.cells] = contracted(basis, {parts: factor / scale for parts, factor in factors_of(block).items()})

    shared_out(fill, domain.blocks)
    return local, scale
