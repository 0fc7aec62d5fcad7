"""Interpolation between stored solutions, by a rational quadratic kernel on the stretched unit box."""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..._backends.generic import Backend
from ..._expressions.parameters import Parameters
from ..._types import AnyArray, Array, DeviceArray

_NUGGET = 1e-10


def _lifted(points: Array) -> Array:
    """Return the rows whose products with `_lowered` ones are 1 plus the squared distances between the points."""
    return np.column_stack([points, np.vecdot(points, points), np.ones(len(points))])


def _lowered(points: Array) -> Array:
    return np.vstack([-2 * points.T, np.ones(len(points)), 1 + np.vecdot(points, points)])


def _factor(points: Array) -> tuple[Array, bool]:
    kernel = 1 / (_lifted(points) @ _lowered(points))
    return linalg.cho_factor(kernel + _NUGGET * np.eye(len(points)), check_finite=False)


class Interpolant:
    """A function of the parameters that passes through given `rows` at the samples `values`."""

    def __init__(self, parameters: Parameters, values: Array, rows: Array, stretch: Array) -> None:
        self._parameters = parameters
        self._stretch = stretch
        self._mean = rows.mean(axis=0)
        points = parameters.spread(values) * stretch
        self._centers = _lowered(points)
        self._weights = linalg.cho_solve(_factor(points), rows - self._mean)

    def on(self, backend: Backend) -> Callable[[Array], DeviceArray]:
        """Return the same function, with its results on a backend. Its sums need double precision, or else the host."""
        if backend.precision != "float64":
            return lambda values: backend.upload(self(values))
        tables = [backend.upload(part) for part in (self._centers, self._weights, self._mean)]
        return lambda values: _interpolated(backend.upload(self._places(values)), *tables)

    def _places(self, values: Array) -> Array:
        return _lifted(self._parameters.spread(values) * self._stretch)

    def __call__(self, values: Array) -> Array:
        return _interpolated(self._places(values), self._centers, self._weights, self._mean)


def _interpolated(places: AnyArray, centers: AnyArray, weights: AnyArray, mean: AnyArray) -> AnyArray:
    return (1 / (places @ centers)) @ weights + mean


def interpolation_shares(parameters: Parameters, known: Array, stretch: Array, values: Array) -> Array:
    """Return the share (B, known samples) of each `known` sample's row in an `Interpolant`'s results at `values`."""
    points = parameters.spread(known) * stretch
    kernel = 1 / (_lifted(parameters.spread(values) * stretch) @ _lowered(points))
    shares: Array = linalg.cho_solve(_factor(points), kernel.T, check_finite=False).T
    return shares + (1 - shares.sum(axis=1, keepdims=True)) / len(known)


def best_stretch(parameters: Parameters, values: Array, rows: Array, scales: Array) -> Array:
    """Return the stretch (m,) that interpolates best the `rows` that are left out, one at a time.

    `scales` makes their errors relative.
    """
    spread = parameters.spread(values)
    slopes = np.linalg.lstsq(spread - spread.mean(axis=0), rows / scales.mean(axis=0))[0]
    sensitivity = np.linalg.norm(slopes, axis=1) + np.finfo(float).tiny
    shape = np.sqrt(sensitivity / sensitivity.max()).clip(0.3)

    def error(stretch: Array) -> float:
        root, _ = _factor(spread * stretch)
        inverse_root = np.triu(lapack.dtrtri(root)[0])
        left_out = inverse_root @ (inverse_root.T @ (rows - rows.mean(axis=0)))
        left_out /= np.vecdot(inverse_root, inverse_root)[:, None]
        return float(np.quantile(np.linalg.norm(left_out / scales, axis=1), 0.8))

    return min((size * shape for size in (0.25, 0.5, 1, 2, 4)), key=error)
