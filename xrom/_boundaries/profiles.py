"""Fully developed flow along a straight duct, for a batch of cross-sections and fluids, on a backend."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._numerics.tensors import applied, dot, namespace, product, transposed
from .._physics import rheology
from .._physics.points import Setting
from .._types import AnyArray, Array
from .sides import SidesOnBackend

_MOST_STEPS = 80
_LAST_STEP = 1e-6  # Newton's error is about its square.


class Duct(NamedTuple):
    """What drives a batch of developed flows. Speeds are inwards, at the inlet's `quadrature.nodes`."""

    dragged: AnyArray | None  # (B, nodes): the speeds that walls give, if any can move
    unit_inflows: AnyArray  # (B or 1, nodes): the flow that a unit speed at each node brings in
    rates: AnyArray  # (B,): the flow that must come in beyond the dragged one


class _Fluid(NamedTuple):
    """A duct's flow and its fluid's response, at the points. Slopes are along the unmoved tangents."""

    slope: AnyArray  # (tangents, B, points): of the speed
    rate: AnyArray  # (B, points), as are the rest
    viscosity: AnyArray
    thinning: AnyArray  # as in `Thinning`


def _metric(tangents: AnyArray, inverse: AnyArray, normals: AnyArray) -> AnyArray:
    """Return what gives the products of slopes along the unmoved `tangents`, on the moved shape."""
    if inverse is not None:
        tangents = product(transposed(inverse), tangents)
        tangents = tangents - normals[:, None, ...] * applied(transposed(tangents), normals)
    return product(transposed(tangents), tangents)


def _linearized(metric: AnyArray, fluid: _Fluid, stress: AnyArray | None) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return the flux, its derivative by the slope, and the slope whose stress the thinning scales.

    That slope comes from the `stress` that the last step foretold. With none, a fluid that thins takes Picard's step.
    """
    xp = namespace(metric)
    slope, rate, viscosity, thinning = fluid
    if stress is None:
        stressed = xp.where(thinning > 0, slope, 0 * slope)
    else:
        stressed = xp.where(thinning < 0, stress / viscosity, slope)
    size = xp.sqrt(dot(stressed, applied(metric, stressed)))
    stressed = stressed * (rate / xp.maximum(size, rate))
    raised = applied(metric, slope)
    tangent = viscosity * metric + thinning * applied(metric, stressed)[:, None, ...] * raised
    return viscosity * raised, tangent, stressed


def _foretold_stress(metric: AnyArray, fluid: _Fluid, stressed: AnyArray, change: AnyArray) -> AnyArray:
    """Return the stress after a `change` of the slope, to first order."""
    slope, _, viscosity, thinning = fluid
    return viscosity * (slope + change) + thinning * dot(applied(metric, slope), change) * stressed


class Section:
    """An inlet's cross-section, with a basis of the speeds that developed flow adds to the dragged ones."""

    def __init__(self, sides: SidesOnBackend, basis: Any) -> None:
        """Tabulate a `basis` (size, nodes). On NumPy it may be sparse."""
        backend = sides.backend
        quadrature = sides.quadrature
        count = len(quadrature)
        self._backend = backend
        self._at_points = sides.at_points
        assert quadrature.points.normals is not None
        tangents = np.linalg.svd(quadrature.points.normals.T[:, None])[2][:, 1:].T  # (dimension, tangents, points)
        self._tangents = backend.upload(tangents[:, :, None])

        values, *gradients = [quadrature.matrix[part * count : (part + 1) * count] for part in range(1 + len(tangents))]
        of_nodes: list[Any] = [
            sum(sparse.diags_array(shares) @ gradient for shares, gradient in zip(tangent, gradients, strict=True))
            for tangent in tangents.swapaxes(0, 1)
        ]
        self._slopes_of_nodes = [backend.sparse_product(slope.T) for slope in of_nodes]
        self._is_sparse = sparse.issparse(basis)
        kept: Any = (lambda table: table) if self._is_sparse else backend.upload
        self._basis = kept(basis)
        self._values = kept(values @ basis.T)  # (points, size), as is each of the next
        self._slopes = [kept(slope @ basis.T) for slope in of_nodes]

    def _slope(self, x: AnyArray) -> AnyArray:
        """Return the slopes (tangents, B, points) of the speeds that have the coefficients `x`."""
        return self._backend.xp.stack([x @ slope.T for slope in self._slopes])

    def _solved(self, factors: AnyArray, rhs: AnyArray) -> AnyArray:
        """Return the solutions (B, size, count) of each sample's Poisson problem, or NaN if its matrix is not sound.

        The matrix sums the products of the basis's slopes, with the sample's `factors` (tangents, tangents, B, points).
        """
        slopes = self._slopes
        pairs = list(np.ndindex(factors.shape[:2]))
        if not self._is_sparse:
            matrices: Any = sum((slopes[a].T * factors[a, b, :, None, :]) @ slopes[b] for a, b in pairs)
            return self._backend.inverse(matrices) @ rhs
        result = np.full(rhs.shape, np.nan)
        for row in np.flatnonzero(np.isfinite(factors).all(axis=(0, 1, 3)) & (np.trace(factors).sum(axis=1) > 0)):
            matrix: Any = sum(slopes[a].T @ sparse.diags_array(factors[a, b, row]) @ slopes[b] for a, b in pairs)
            result[row] = spsolve(matrix.tocsc(), rhs[row])
        return result

    def speeds(self, setting: Setting, duct: Duct) -> AnyArray:
        """Return the speeds (B, nodes) that developed flow adds to the dragged ones, or else NaN.

        The viscosity counts only if it depends on the shear rate. Newton's method then carries the stress along as an
        unknown of its own, as the full solver does.
        """
        backend = self._backend
        xp = backend.xp
        weights = xp.broadcast_to(setting.weights, (duct.rates.shape[0], self._at_points.size))
        metric = backend.pointwise(_metric)(self._tangents, setting.inverse, setting.normals)
        load = weights @ self._values
        inflows = duct.unit_inflows @ self._basis.T

        def step_from(x: AnyArray, flux: AnyArray, tangent: AnyArray) -> AnyArray:
            """Newton's step, with the pressure gradient that gives the flow rate."""
            tested = sum((flux[axis, ...] * weights) @ slope for axis, slope in enumerate(self._slopes))
            solutions = self._solved(tangent * weights, xp.stack([load, tested], axis=-1))
            driven = solutions[..., 0]
            correction = solutions[..., 1]
            gradient = (duct.rates - xp.sum(inflows * (x - correction), axis=1)) / xp.sum(inflows * driven, axis=1)
            return gradient[:, None] * driven - correction

        x = backend.zeros(*load.shape)
        dragged_slope = self._slope(x)
        dragged_squares = 0.0
        if duct.dragged is not None:
            dragged_slope = xp.stack([slope_of(duct.dragged) for slope_of in self._slopes_of_nodes])
            dragged_squares = xp.sum(duct.dragged * duct.dragged, axis=1)
        x = step_from(x, applied(metric, dragged_slope), metric)
        if not self._at_points.shear_dependent:
            return x @ self._basis

        viscosity_at = partial(self._at_points.viscosity_at, setting)
        stress = None
        for _ in range(_MOST_STEPS):
            slope = dragged_slope + self._slope(x)
            rate = rheology.floored_rate(dot(slope, applied(metric, slope)), weights)
            fluid = _Fluid(slope, rate, viscosity_at(rate), rheology.viscosity_slope(viscosity_at, rate))
            flux, tangent, stressed = backend.pointwise(_linearized)(metric, fluid, stress)
            step = step_from(x, flux, tangent)
            stress = backend.pointwise(_foretold_stress)(metric, fluid, stressed, self._slope(step))
            x = x + step
            allowed = _LAST_STEP**2 * (xp.sum(x * x, axis=1) + dragged_squares)
            excess: Array = backend.download(xp.sum(step * step, axis=1) - allowed)
            if not (excess > 0).any():
                break
        return (x * backend.upload(np.where(excess <= 0, 1, np.nan)[:, None])) @ self._basis
