"""Ridge regression on many features, for many targets at once."""

import numpy as np
from scipy import linalg
from scipy.linalg import blas

from .._runtime.threads import slices
from .._types import Array

_ROWS_AT_ONCE = 1024  # that are held in double precision
_TINY = float(np.finfo(float).tiny)


def column_scales(features: Array) -> Array:
    """Return the factors that give each column of `features` a root mean square of 1, or 0 if it vanishes."""
    sizes = np.sqrt(np.einsum("sf,sf->f", features, features, dtype=float) / len(features))
    return np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)


def row_scales(features: Array) -> Array:
    """Return the factors that give each row of `features` a norm of 1."""
    return 1 / (np.sqrt(np.einsum("sf,sf->s", features, features, dtype=float)) + _TINY**0.5)


class Ridge:
    """The normal equations of a weighted least-squares fit, factorised. Their columns are scaled alike."""

    def __init__(self, features: Array, weights: Array, ridge: float) -> None:
        """Factorise for some `features` (samples, features), whose rows are multiplied by their `weights`.

        The `ridge` is a share of the diagonal. It grows if rounding leaves the matrix without a Cholesky factor.
        """
        self._features = features
        self._weights = weights
        size = features.shape[1]
        gram = np.zeros((size, size), order="F")
        for rows in slices(len(features), _ROWS_AT_ONCE):
            gram = blas.dsyrk(1.0, self._weighted(rows).T, beta=1.0, c=gram, overwrite_c=True, lower=True)
        diagonal = gram.diagonal().copy()
        self._scales = np.divide(1, np.sqrt(diagonal), out=np.zeros(size), where=diagonal > 0)
        gram *= self._scales
        gram *= self._scales[:, None]
        while True:
            np.fill_diagonal(gram, 1 + ridge)
            try:
                self._root = linalg.cholesky(gram, lower=True, check_finite=False)
                break
            except linalg.LinAlgError:
                ridge *= 30

    def _weighted(self, rows: slice) -> Array:
        return self._features[rows] * self._weights[rows, None]

    def fit(self, targets: Array) -> Array:
        """Return the map (features, columns) that best gives the `targets` (samples, columns)."""
        products = np.zeros((self._features.shape[1], targets.shape[1]))
        for rows in slices(len(targets), _ROWS_AT_ONCE):
            products += self._weighted(rows).T @ (targets[rows] * self._weights[rows, None])
        scales = self._scales[:, None]
        return scales * linalg.cho_solve((self._root, True), scales * products, check_finite=False)

    def leverage_map(self, directions: Array) -> Array:
        """Return a map (features, count) whose results have, as their norm, about the root of a sample's leverage.

        The fit's error at a sample goes with that. `directions` (features, count) are random, with unit variance.
        """
        whitened = linalg.solve_triangular(self._root, directions, lower=True, trans="T", check_finite=False)
        return self._scales[:, None] * whitened / np.sqrt(directions.shape[1])
