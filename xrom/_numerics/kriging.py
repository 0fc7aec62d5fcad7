"""Interpolation that says how unsure it is: a Gaussian process with a Matern 3/2 kernel, on the unit box."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from .._types import Array

_NUGGET = 1e-7
_SHORTEST = 0.1  # the length scales, in the unit box
_LONGEST = 3.0  # A longer one would claim, from few points, that a parameter does not matter.


def _kernel(a: Array, b: Array, length_scales: Array) -> Array:
    distance = np.sqrt(3) * cdist(a / length_scales, b / length_scales)
    return (1 + distance) * np.exp(-distance)


class Kriging:
    """A Gaussian process through `values` (n,) at `points` (n, m), with one length scale for each axis."""

    def __init__(self, points: Array, values: Array, length_scales: Array) -> None:
        self._points = points
        self._length_scales = length_scales
        self._mean = values.mean()
        covariance = _kernel(points, points, length_scales) + _NUGGET * np.eye(len(points))
        self._root = linalg.cholesky(covariance, lower=True)
        self._whitened = linalg.solve_triangular(self._root, values - self._mean, lower=True)
        self._variance = float(self._whitened @ self._whitened) / len(points) + 1e-12

    def misfit(self) -> float:
        """Return minus the logarithm of the values' likelihood, but for a constant."""
        half_log_determinant = np.log(self._root.diagonal()).sum()
        return float(len(self._points) / 2 * np.log(self._variance) + half_log_determinant)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the mean (B,) and the standard deviation (B,) at `points` (B, m)."""
        shares = linalg.solve_triangular(self._root, _kernel(self._points, points, self._length_scales), lower=True)
        unexplained = (1 - (shares**2).sum(axis=0)).clip(0)
        return self._mean + self._whitened @ shares, np.sqrt(self._variance * unexplained)


def likeliest_length_scales(points: Array, values: Array) -> Array:
    """Return the length scales (m,) under which the `values` (n,) at the `points` (n, m) are most likely."""
    from scipy.optimize import minimize

    m = points.shape[1]
    bounds = [(np.log(_SHORTEST), np.log(_LONGEST))] * m
    best = minimize(lambda logs: Kriging(points, values, np.exp(logs)).misfit(), np.zeros(m), bounds=bounds)
    return np.exp(best.x)
