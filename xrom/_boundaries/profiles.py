"""Fully developed flow along a straight duct, for a batch of cross-sections and fluids."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._fem.quadrature import Quadrature
from .._numerics.tensors import applied, dot, product, transposed
from .._physics import rheology
from .._physics.points import CaseAtPoints, Setting
from .._types import Array

_MOST_STEPS = 80
_LAST_STEP = 1e-7  # Newton's error is about its square.


class Duct(NamedTuple):
    """What drives a batch of developed flows. Speeds are inwards, at the inlet's `quadrature.nodes`."""

    dragged: Array  # (B, nodes): the speeds that moving walls give
    unit_inflows: Array  # (B, nodes): the flow that a unit speed at each node brings in
    rates: Array  # (B,): the flow that must come in beyond the dragged one


def _surface(quadrature: Quadrature, setting: Setting, basis: Any) -> tuple[Any, list[Any], Array]:
    """Return an inlet's basis functions (points, size), their slopes along each unmoved tangent, and the metric.

    The metric (tangents, tangents, B, points) gives products of such slopes on the moved shape.
    """
    assert quadrature.points.normals is not None
    table = quadrature.matrix @ basis.T
    count = len(quadrature)
    values, *gradients = [table[start : start + count] for start in range(0, table.shape[0], count)]
    tangents = np.linalg.svd(quadrature.points.normals.T[:, None])[2][:, 1:].T  # (dimension, tangents, points)
    moved = tangents[:, :, None]
    if setting.inverse is not None:
        moved = product(transposed(setting.inverse), moved)
        moved = moved - setting.normals[:, None] * applied(transposed(moved), setting.normals)
    slopes = [
        sum(sparse.diags_array(shares) @ gradient for shares, gradient in zip(tangent, gradients, strict=True))
        for tangent in tangents.swapaxes(0, 1)
    ]
    return values, slopes, product(transposed(moved), moved)


def _solved(slopes: list[Any], factors: Array, rhs: Array) -> Array:
    """Return the solution of each sample's Poisson problem, or NaN if its matrix is not sound.

    The matrix sums the products of the `slopes`, with the sample's `factors` (tangents, tangents, B, points).
    """
    pairs = list(np.ndindex(factors.shape[:2]))
    result = np.full(rhs.shape, np.nan)
    sound = np.isfinite(factors).all(axis=(0, 1, 3)) & (np.trace(factors).sum(axis=1) > 0)
    if not sparse.issparse(slopes[0]):
        matrices: Any = sum((slopes[a].T * factors[a, b, sound, None]) @ slopes[b] for a, b in pairs)
        result[sound] = np.linalg.solve(matrices, rhs[sound])
        return result
    for row in np.flatnonzero(sound):
        matrix: Any = sum(slopes[a].T @ sparse.diags_array(factors[a, b, row]) @ slopes[b] for a, b in pairs)
        result[row] = spsolve(matrix.tocsc(), rhs[row])
    return result


def duct_speeds(quadrature: Quadrature, at_points: CaseAtPoints, setting: Setting, duct: Duct, basis: Any) -> Array:
    """Return the coefficients (B, size) of the speeds that developed flow adds to the dragged ones, or else NaN.

    Their `basis` (size, nodes) may be sparse. The viscosity counts only if it depends on the shear rate.
    Newton's method then carries the stress along as an unknown of its own, as the full solver does.
    """
    values, slopes, metric = _surface(quadrature, setting, basis)
    weights = np.broadcast_to(setting.weights, (len(duct.rates), len(quadrature)))
    load = weights @ values
    inflows = duct.unit_inflows @ basis.T
    dragged_slope = np.zeros((len(slopes), *weights.shape))
    if duct.dragged.any():
        dragged_slope = np.array([one.T for one in _surface(quadrature, setting, duct.dragged)[1]])

    def step_from(x: Array, tangent: Array, stress: Array) -> Array:
        """Newton's step, with the pressure gradient that gives the flow rate. `tangent` and `stress` are per slope."""
        tested = sum((part * weights) @ slope for part, slope in zip(stress, slopes, strict=True))
        driven, correction = np.moveaxis(_solved(slopes, tangent * weights, np.stack([load, tested], axis=-1)), -1, 0)
        gradient = (duct.rates - np.vecdot(inflows, x - correction)) / np.vecdot(inflows, driven)
        return gradient[:, None] * driven - correction

    x = step_from(np.zeros(load.shape), metric, applied(metric, dragged_slope))
    if not at_points.shear_dependent:
        return x
    viscosity_at = partial(at_points.viscosity_at, setting)
    dragged_squares = np.vecdot(duct.dragged, duct.dragged)
    stress = None
    going = np.ones(len(x), dtype=bool)
    for _ in range(_MOST_STEPS):
        slope = dragged_slope + np.array([x @ one.T for one in slopes])
        raised = applied(metric, slope)
        rate = rheology.floored_rate(dot(slope, raised), weights)
        viscosity = viscosity_at(rate)
        thinning = rheology.viscosity_slope(viscosity_at, rate)
        stressed = slope if stress is None else np.where(thinning < 0, stress / viscosity, slope)
        stressed = stressed / np.maximum(1, np.sqrt(dot(stressed, applied(metric, stressed))) / rate)
        if stress is None:
            stressed = stressed * (thinning > 0)
        tangent = viscosity * metric + thinning * applied(metric, stressed)[:, None] * raised
        step = step_from(x, tangent, viscosity * raised)
        change = np.array([step @ one.T for one in slopes])
        stress = viscosity * (slope + change) + thinning * dot(raised, change) * stressed
        x = x + step
        going = ~(np.vecdot(step, step) <= _LAST_STEP**2 * (np.vecdot(x, x) + dragged_squares))
        if not (going & np.isfinite(x).all(axis=1)).any():
            break
    return np.where(going[:, None], np.nan, x)
