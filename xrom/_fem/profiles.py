"""Fully developed flow along a straight duct, for a batch of cross-sections and fluids."""

from typing import Any

import numpy as np

from .._pointwise import physics
from .._pointwise.cloud import Cloud, Setting
from .._pointwise.tensors import applied, dot, product, transposed
from .._types import Array
from .sites import Sites

_MOST_STEPS = 80
_LAST_STEP = 1e-7  # Newton's error is about its square.


def _surface(sites: Sites, setting: Setting, basis: Array) -> tuple[Array, Array, Array]:
    """The basis's values (points, size) and slopes along unmoved tangents (tangents, points, size).

    The metric (tangents, tangents, B, points) gives products of such slopes on the moved shape.
    """
    assert sites.points.normals is not None
    table = (sites.matrix @ basis.T).reshape(-1, len(sites), len(basis))
    tangents = np.linalg.svd(sites.points.normals.T[:, None])[2][:, 1:].T  # (dimension, tangents, points)
    moved = tangents[:, :, None]
    if setting.inverse is not None:
        moved = product(transposed(setting.inverse), moved)
        moved = moved - setting.normals[:, None] * applied(transposed(moved), setting.normals)
    return table[0], np.einsum("dtp,dpk->tpk", tangents, table[1:]), product(transposed(moved), moved)


def duct_speeds(sites: Sites, cloud: Cloud, setting: Setting, rates: Array, basis: Array) -> Array:
    """The coefficients (B, size) in `basis` (size, nodes) of the speeds of unit flow; NaN if they were not found.

    The viscosity counts only if it depends on the shear rate. Newton's method then carries the stress along as an
    unknown of its own, as the full solver does.
    """
    values, slopes, metric = _surface(sites, setting, basis)
    weights = np.broadcast_to(setting.weights, (len(rates), len(sites)))
    load = weights @ values

    def unit_flow(tangent: Array, residual: Array) -> Array:
        """The step that brings the flow to 1. `tangent` and `residual` are per slope."""
        matrices: Any = sum(
            (slopes[a].T * (tangent[a, b] * weights)[:, None]) @ slopes[b] for a, b in np.ndindex(metric.shape[:2])
        )
        rhs = np.stack([load, ((residual * weights) @ slopes).sum(axis=0)], axis=-1)
        sound = np.isfinite(matrices).all(axis=(1, 2)) & (np.linalg.trace(matrices) > 0)
        matrices[~sound], rhs[~sound] = np.eye(len(basis)), np.nan
        driven, correction = np.moveaxis(np.linalg.solve(matrices, rhs), -1, 0)
        return driven * ((1 - np.vecdot(load, x - correction)) / np.vecdot(load, driven))[:, None] - correction

    x = np.zeros(load.shape)
    x = unit_flow(metric, np.zeros((len(slopes), *weights.shape)))
    if not cloud.shear_dependent:
        return x

    def viscosity_at(rate: Array) -> Array:
        return cloud.viscosity_at(setting, rate * np.where(rates == 0, 1, abs(rates))[:, None])

    stress, going = None, np.ones(len(x), dtype=bool)
    for _ in range(_MOST_STEPS):
        slope = x @ slopes.mT
        raised = applied(metric, slope)
        rate = physics.floored_rate(dot(slope, raised), weights)
        viscosity, thinning = viscosity_at(rate), physics.viscosity_slope(viscosity_at, rate)
        stressed = slope if stress is None else np.where(thinning < 0, stress / viscosity, slope)
        stressed = stressed / np.maximum(1, np.sqrt(dot(stressed, applied(metric, stressed))) / rate)
        if stress is None:
            stressed = stressed * (thinning > 0)
        tangent = viscosity * metric + thinning * applied(metric, stressed)[:, None] * raised
        step = unit_flow(tangent, viscosity * raised)
        change = step @ slopes.mT
        stress = viscosity * (slope + change) + thinning * dot(raised, change) * stressed
        x = x + step
        going = ~(np.vecdot(step, step) <= _LAST_STEP**2 * np.vecdot(x, x))
        if not (going & np.isfinite(x).all(axis=1)).any():
            break
    return np.where(going[:, None], np.nan, x)
