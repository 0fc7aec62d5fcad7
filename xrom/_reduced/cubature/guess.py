"""Interpolation between stored solutions, by a rational quadratic kernel on the stretched unit box."""

import numpy as np
from scipy import linalg

from ..._expressions.parameters import Parameters
from ..._types import Array

_NUGGET = 1e-10


def _kernel(a: Array, b: Array) -> Array:
    squared_distances = np.vecdot(a, a)[:, None] - 2 * a @ b.T + np.vecdot(b, b)
    return 1 / (1 + squared_distances)


def _factor(points: Array) -> tuple[Array, bool]:
    return linalg.cho_factor(_kernel(points, points) + _NUGGET * np.eye(len(points)))


class Interpolant:
    """A function of the parameters that passes through given `rows` at the samples `values`."""

    def __init__(self, parameters: Parameters, values: Array, rows: Array, stretch: Array) -> None:
        self._parameters = parameters
        self._stretch = stretch
        self._mean = rows.mean(axis=0)
        self._points = parameters.spread(values) * stretch
        self._weights = linalg.cho_solve(_factor(self._points), rows - self._mean)

    def __call__(self, values: Array) -> Array:
        return self._mean + _kernel(self._parameters.spread(values) * self._stretch, self._points) @ self._weights


def best_stretch(parameters: Parameters, values: Array, rows: Array, scales: Array) -> Array:
    """Return the stretch (m,) that interpolates best the `rows` that are left out, one at a time.

    `scales` makes their errors relative.
    """
    spread = parameters.spread(values)
    slopes = np.linalg.lstsq(spread - spread.mean(axis=0), rows / scales.mean(axis=0))[0]
    sensitivity = np.linalg.norm(slopes, axis=1) + np.finfo(float).tiny
    shape = np.sqrt(sensitivity / sensitivity.max()).clip(0.3)

    def error(stretch: Array) -> float:
        inverse = linalg.cho_solve(_factor(spread * stretch), np.eye(len(rows)))
        left_out = inverse @ (rows - rows.mean(axis=0)) / inverse.diagonal()[:, None]
        return float(np.quantile(np.linalg.norm(left_out / scales, axis=1), 0.8))

    return min((size * shape for size in (0.25, 0.5, 1, 2, 4)), key=error)
