"""Proper orthogonal decomposition (POD): the orthonormal modes that best hold some vectors, the most important first.

Every array here has one vector in each row.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._types import Array

_ROUNDING = 1e-14  # of the largest singular value


class Pod(NamedTuple):
    """The decomposition vectors = coefficients @ modes."""

    modes: Array  # (modes, size)
    singular_values: Array  # (modes,), from the largest
    coefficients: Array  # (vectors, modes)

    def above(self, share: float) -> "Pod":
        """Return the part whose singular values are above this `share` of the largest."""
        rank = np.count_nonzero(self.singular_values > share * self.singular_values.max(initial=0))
        return Pod(self.modes[:rank], self.singular_values[:rank], self.coefficients[:, :rank])

    def remainders(self) -> Array:
        """Return each vector's distance from the span of no modes, of one, of two and so on: (vectors, modes + 1)."""
        squares = np.pad(self.coefficients**2, ((0, 0), (0, 1)))
        sums_from_the_last = np.cumsum(squares[:, ::-1], axis=1)[:, ::-1]
        return np.sqrt(sums_from_the_last)


def pod(vectors: Array, *, overwrite: bool = False) -> Pod:
    """Return the POD of `vectors` (count, size). With `overwrite` it may destroy them, which saves a copy.

    This is a true SVD: going through the Gram matrix would turn half the digits into noise.
    """
    if not vectors.size:
        return Pod(vectors[:0], np.zeros(0), np.zeros((len(vectors), 0)))
    modes, singular_values, right = linalg.svd(vectors.T, full_matrices=False, overwrite_a=overwrite)
    return Pod(modes.T, singular_values, right.T * singular_values)


def spanning(vectors: Array, limit: float) -> Array:
    """Return the fewest POD modes that leave no vector a remainder above `limit`."""
    found = pod(vectors).above(_ROUNDING)
    largest_remainders = found.remainders().max(axis=0, initial=0)
    return found.modes[: np.count_nonzero(largest_remainders > limit)]


def dominant(vectors: Array, limit: float) -> Array:
    """Return the fewest POD modes that leave the vectors' remainders a root mean square within `limit`."""
    found = pod(vectors).above(_ROUNDING)
    mean_squares = np.mean(found.remainders() ** 2, axis=0)
    return found.modes[: np.count_nonzero(mean_squares > limit**2)]


def unit_rows(vectors: Array) -> Array:
    """Return the vectors that are finite, each scaled to unit length."""
    vectors = vectors[np.isfinite(vectors).all(axis=1)]
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + np.finfo(float).tiny)
