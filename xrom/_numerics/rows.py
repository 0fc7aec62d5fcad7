"""Sparse matrices whose rows all have one length."""

import numpy as np
from scipy import sparse

from .._types import Array


def row_starts(rows: int, each: int) -> Array:
    """Return where each of so many `rows` starts, as the smallest integers that can count all their entries."""
    return np.arange(rows + 1, dtype=sparse.get_index_dtype(maxval=rows * each)) * each


def with_even_rows(values: Array, columns: Array, each: int, width: int) -> sparse.csr_array:
    """Return the matrix whose rows take `each` of the `values` in turn. The `columns` broadcast against those."""
    starts = row_starts(values.size // each, each)
    indices = np.broadcast_to(columns.astype(starts.dtype), values.shape).ravel()
    return sparse.csr_array((values.ravel(), indices, starts), (len(starts) - 1, width))
