"""Batches of small positive definite matrices, factorised as U^T D U by blocks in single precision.

For small matrices a LAPACK call for each sample is mostly overhead, and holds up other threads.
Here every step is one NumPy operation on the whole batch.
"""

import numpy as np

from .._runtime.threads import slices
from .._types import Array

_BLOCK = 32
_LEAF = 8


def _swept_inverse(matrices: Array) -> Array:
    """Return the inverses of small symmetric `matrices` (B, n, n), by Gauss-Jordan sweeps across the batch."""
    work = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    for j in range(len(work)):
        pivot = 1 / work[j, j]
        row = work[j] * pivot
        work -= row[:, None] * work[j]
        work[j] = row
        work[:, j] = row
        work[j, j] = -pivot
    return np.negative(work.transpose(2, 0, 1), order="C")


def _inverse(matrices: Array) -> Array:
    """Return the inverses of symmetric `matrices` (B, n, n), by halves and their Schur complements."""
    n = matrices.shape[1]
    if n <= _LEAF:
        return _swept_inverse(matrices)
    half = n // 2
    of_first_half = _inverse(matrices[:, :half, :half])
    multipliers = matrices[:, half:, :half] @ of_first_half
    of_complement = _inverse(matrices[:, half:, half:] - multipliers @ matrices[:, :half, half:])
    corner = -(of_complement @ multipliers)
    result = np.empty(matrices.shape, dtype=matrices.dtype)
    result[:, :half, :half] = of_first_half - multipliers.mT @ corner
    result[:, :half, half:] = corner.mT
    result[:, half:, :half] = corner
    result[:, half:, half:] = of_complement
    return result


def panels(terms: Array) -> list[Array]:
    """Return the block rows of symmetric `terms` (q, k, k), from the diagonal on."""
    return [terms[:, rows, rows.start :].astype(np.float32) for rows in slices(terms.shape[1], _BLOCK)]


class BlockLDL:
    """A batch of factors U^T D U. Block row i is held transposed, as [D_i^-1, U_i]: (B, size, k - start)."""

    def __init__(self, rows: list[Array], samples: Array) -> None:
        self._rows = rows
        self._samples = samples

    @staticmethod
    def of_sums(terms: list[Array], weights: Array) -> "BlockLDL":
        """Factorise each sample's sum of the panels `terms`, with its `weights` (B, q)."""
        rows = [np.tensordot(weights, panel, 1) for panel in terms]
        for i, row in enumerate(rows):
            size = row.shape[1]
            inverse = _inverse(row[:, :, :size])
            upper = inverse @ row
            start = size
            for later in rows[i + 1 :]:
                later -= upper[:, :, start : start + later.shape[1]].mT @ row[:, :, start:]
                start += later.shape[1]
            upper[:, :, :size] = inverse
            rows[i] = upper
        return BlockLDL(rows, np.arange(len(weights)))

    def solve(self, rhs: Array) -> Array:
        k = rhs.shape[1]
        x = np.zeros((len(self._rows[0]), 1, k), dtype=np.float32)
        x[self._samples, 0] = rhs
        for row in self._rows:  # Forwards, with U^T and D.
            start = k - row.shape[2]
            size = row.shape[1]
            product = x[:, :, start : start + size] @ row
            x[:, :, start : start + size] = product[:, :, :size]
            x[:, :, start + size :] -= product[:, :, size:]
        for row in reversed(self._rows[:-1]):  # Backwards, with U.
            start = k - row.shape[2]
            size = row.shape[1]
            x[:, :, start : start + size] -= x[:, :, start + size :] @ row[:, :, size:].mT
        return x[self._samples, 0]

    def take(self, rows: Array) -> "BlockLDL":
        samples = self._samples[rows]
        if 2 * len(samples) > len(self._rows[0]):  # Carrying idle samples is cheaper than copying the rest.
            return BlockLDL(self._rows, samples)
        return BlockLDL([row[samples] for row in self._rows], np.arange(len(samples)))
