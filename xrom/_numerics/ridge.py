"""Ridge regression on many features, for many targets at once."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from .._runtime.threads import slices
from .._types import Array

_ROWS_AT_ONCE = 1024  # that are held in double precision
_DUST = 1e-10  # of the largest of its kind. Scaled up, such a feature is noise, and its weights may overflow float32.
_TINY = float(np.finfo(float).tiny)


def _reciprocals(sizes: Array, kinds: Array | None) -> Array:
    """Return 1 over the `sizes` of some features, or 0 for one that is only rounding, as a flow's is in a solid.

    Features have the same units if their `kinds`, small integers, are the same. With none, no two are compared.
    """
    kinds = np.arange(len(sizes)) if kinds is None else kinds
    largest = np.zeros(kinds.max(initial=0) + 1)
    np.maximum.at(largest, kinds, sizes)
    return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > _DUST * largest[kinds])


def column_scales(features: Array, kinds: Array | None = None) -> Array:
    """Return the factors that give each column of `features` a root mean square of 1.

    One is 0 if its column vanishes beside the others of its kind.
    """
    sizes = np.sqrt(np.einsum("sf,sf->f", features, features, dtype=float) / len(features))
    return _reciprocals(sizes, kinds)


def row_scales(features: Array) -> Array:
    """Return the factors that give each row of `features` a norm of 1."""
    return 1 / (np.sqrt(np.einsum("sf,sf->s", features, features, dtype=float)) + _TINY**0.5)


class Ridge:
    """The normal equations of a weighted least-squares fit, factorised. Their columns are scaled alike.

    It begins empty, and grows by features and by samples. No product of two entries is ever formed twice.
    """

    def __init__(self, ridge: float) -> None:
        """The `ridge` is a share of the diagonal. It grows if rounding leaves the matrix without a Cholesky factor."""
        self._ridge = ridge
        self._features = np.zeros((0, 0), np.float32)  # (samples, features), in the precision that they come in
        self._weights = np.zeros(0)
        self._gram = np.zeros((0, 0))  # Only its lower triangle counts.

    def fade(self, factor: float) -> None:
        """Multiply the weights of all the samples so far by a `factor`, before the next `grow`."""
        self._weights = factor * self._weights
        self._gram *= factor**2

    def grow(self, columns: Array, rows: Array, weights: Array, kinds: Array | None = None) -> None:
        """Add features and samples, and factorise.

        Args:
            columns: The new features of the earlier samples: (earlier samples, new features).
            rows: All the features of the new samples, with the new ones last.
            weights: What each of those rows is multiplied by.
            kinds: A small integer for each of all the features, which those with the same units share.
        """
        self._root = np.zeros((0, 0))  # This frees it.
        samples, old = self._features.shape
        self._features = np.block([[self._features, columns], [rows]])
        self._weights = np.append(self._weights, weights)
        size = self._features.shape[1]
        gram = np.zeros((size, size), order="F")
        gram[:old, :old] = self._gram
        for some in slices(samples, _ROWS_AT_ONCE):
            weighted = self._weighted(some)
            gram[old:, :old] += weighted[:, old:].T @ weighted[:, :old]
            gram[old:, old:] += weighted[:, old:].T @ weighted[:, old:]
        for some in slices(len(rows), _ROWS_AT_ONCE) if len(rows) else ():
            weighted = self._weighted(slice(samples + some.start, samples + some.stop))
            gram = blas.dsyrk(1.0, weighted.T, beta=1.0, c=gram, overwrite_c=True, lower=True)
        self._gram = gram
        self._scales = _reciprocals(np.sqrt(gram.diagonal()), kinds)
        self._factorize()

    def _factorize(self) -> None:
        while True:
            scaled = self._gram * self._scales
            scaled *= self._scales[:, None]
            np.fill_diagonal(scaled, 1 + self._ridge)
            self._root, failed = lapack.dpotrf(scaled, lower=True, clean=False, overwrite_a=True)
            if not failed:
                return
            self._ridge *= 30

    def _weighted(self, rows: slice) -> Array:
        return self._features[rows] * self._weights[rows, None]

    def fit(self, targets: Array) -> Array:
        """Return the map (features, columns) that best gives the `targets` (samples, columns)."""
        products = np.zeros((targets.shape[1], self._features.shape[1]))
        for rows in slices(len(targets), _ROWS_AT_ONCE):
            products += (targets[rows] * self._weights[rows, None] ** 2).T @ self._features[rows].astype(float)
        products *= self._scales
        return self._scales[:, None] * linalg.cho_solve((self._root, True), products.T, check_finite=False)

    def leverage_map(self, directions: Array) -> Array:
        """Return a map (features, count) whose results have, as their norm, about the root of a sample's leverage.

        The fit's error at a sample goes with that. `directions` (features, count) are random, with unit variance.
        """
        whitened = linalg.solve_triangular(self._root, directions, lower=True, trans="T", check_finite=False)
        return self._scales[:, None] * whitened / np.sqrt(directions.shape[1])
