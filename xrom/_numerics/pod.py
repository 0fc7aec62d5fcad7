"""Proper orthogonal decomposition (POD): the orthonormal modes that best hold some vectors, the most important first.

Every array here has one vector in each row.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._types import Array

_ROUNDING = 1e-14  # of the largest singular value
_GRAM_ROUNDING = 1e-15  # of the largest eigenvalue
GRAM_RESOLUTION = 1e-6  # of the vectors' norm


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


def by_gram_matrix(vectors: Array) -> Pod:
    """Return the POD of `vectors` (count, size) as far as `GRAM_RESOLUTION`. It takes a tenth of the time."""
    if len(vectors) > vectors.shape[1]:  # The other Gram matrix is the smaller.
        other = by_gram_matrix(vectors.T)
        modes = (other.coefficients / other.singular_values).T
        return Pod(modes, other.singular_values, other.modes.T * other.singular_values)
    squares, axes = linalg.eigh(vectors @ vectors.T, driver="evd")
    kept = np.flatnonzero(squares > _GRAM_ROUNDING * squares[-1])[::-1]
    singular_values = np.sqrt(squares[kept])
    return Pod((axes[:, kept] / singular_values).T @ vectors, singular_values, axes[:, kept] * singular_values)


def spanning(vectors: Array, limit: float) -> Array:
    """Return the fewest POD modes that leave no vector a remainder above `limit`. They are orthonormal to rounding."""
    return _fewest(pod(vectors).above(_ROUNDING), limit)


def nearly_orthonormal_spanning(vectors: Array, limit: float) -> Array:
    """Return the same as `spanning` more quickly, but orthonormal only to about four digits."""
    if not vectors.size or limit < GRAM_RESOLUTION * np.linalg.norm(vectors):
        return spanning(vectors, limit)
    return _fewest(by_gram_matrix(vectors), limit)


def distances_from_span(vectors: Array, others: Array, resolution: float) -> Array:
    """Return the distance of each of some `vectors` from the span of the `others`, to well within a `resolution`."""
    if resolution < GRAM_RESOLUTION * np.linalg.norm(others):
        (triangle,) = linalg.qr(np.vstack([others, vectors]).T, mode="r", overwrite_a=True)
        return np.linalg.norm(triangle[len(others) : len(others) + len(vectors), len(others) :], axis=0)
    gram = others @ others.T
    ridge = _GRAM_ROUNDING * 10 * np.trace(gram) + np.finfo(float).tiny
    shares = linalg.cho_solve(linalg.cho_factor(gram + ridge * np.eye(len(gram))), others @ vectors.T)
    return np.linalg.norm(vectors - shares.T @ others, axis=1)


def _fewest(found: Pod, limit: float) -> Array:
    largest_remainders = found.remainders().max(axis=0, initial=0)
    return found.modes[: np.count_nonzero(largest_remainders > limit)]


def unit_rows(vectors: Array) -> Array:
    """Return the vectors that are finite, each scaled to unit length."""
    vectors = vectors[np.isfinite(vectors).all(axis=1)]
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + np.finfo(float).tiny)
