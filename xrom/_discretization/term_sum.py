"""Collecting the pieces of a `Terms`."""

import numpy as np
from scipy import sparse

from .._case.case import Terms
from .._errors import XromError
from .._expressions.affine import MAX_TERMS
from .._expressions.expression import parse
from .._types import Array


class TermSum:
    """A `Terms` in the making. Pieces with one coefficient are merged, and each is over the expression `divisor`."""

    def __init__(self, size: int, divisor: str = "1") -> None:
        self._size = size
        self._divisor = divisor
        self._rows: dict[str, sparse.csr_array] = {}

    def add(self, coefficient: str, indices: Array, values: Array) -> None:
        """Add a `coefficient` times the vector that has these `values` at these `indices`."""
        if self._divisor != "1":
            coefficient = f"({coefficient})/({self._divisor})"
        parse(coefficient)  # What is stored must be within the limits when it is read back.
        row = sparse.csr_array((values.ravel(), (0 * indices.ravel(), indices.ravel())), (1, self._size))
        self._rows[coefficient] = self._rows[coefficient] + row if coefficient in self._rows else row
        if len(self._rows) > MAX_TERMS:
            raise XromError(f"The data expand beyond the limit of {MAX_TERMS} terms.")

    def terms(self) -> Terms:
        """Return the sum so far, without any term whose vector is zero."""
        rows = {text: row for text, row in self._rows.items() if row.count_nonzero()}
        matrix = sparse.vstack([sparse.csr_array((0, self._size)), *rows.values()], format="csr")
        matrix.eliminate_zeros()
        starts = matrix.indptr.astype(np.int64)
        indices = matrix.indices.astype(np.int64)
        return Terms(tuple(rows), starts, indices, matrix.data, self._size)


def joined(first: Terms, second: Terms) -> Terms:
    """Return the terms of the `first` sum and then those of the `second`, unmerged."""
    return Terms(
        coefficients=first.coefficients + second.coefficients,
        starts=np.concatenate([first.starts, first.starts[-1] + second.starts[1:]]),
        indices=np.concatenate([first.indices, second.indices]),
        values=np.concatenate([first.values, second.values]),
        size=first.size,
    )
