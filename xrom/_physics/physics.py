"""The Navier-Stokes equations at quadrature points. Only kernels/cubature.cu repeats them.

The momentum residual, tested with v, is the integral of source . v + flux : grad v, less the load. The continuity
rows are the transpose of the pressure's term. Residuals, matrices, forces, the sample mesh and cubature all call
these functions.

A vector is (dimension, ...), and a gradient or a flux is (component, axis, ...). The axes after those are the
caller's, and broadcast. In axisymmetric flow the second component is radial, and the hoop strain is it over the radius.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.tensors import applied, double_dot, namespace, plus_diagonal, trace, transposed
from .._types import Array

LEAST_SHEAR = 1e-6  # of the root mean square
SHEAR_AT_REST = 1e-18


class Field(NamedTuple):
    """A velocity at some points."""

    value: Array
    gradient: Array


class Integrand(NamedTuple):
    """What multiplies a test velocity (`source`) and its gradient (`flux`). None stands for zero."""

    source: Array | None = None
    flux: Array | None = None


class Stress(NamedTuple):
    """The form of the viscous term."""

    symmetric: bool
    inverse_radius: Array | None  # at the points, in axisymmetric flow


class Thinning(NamedTuple):
    """How a viscosity that depends on the shear rate responds to a change in the flow."""

    slope: Array  # its derivative by the shear rate, over that rate
    about: Field
    stressed: Field  # the flow whose stress it scales. In Newton's method that is `about`.


def convection(wind: Array, gradient: Array) -> Array:
    """Return (wind . grad) u, from the gradient of u."""
    return applied(gradient, wind)


def viscous_flux(viscosity: Array, gradient: Array, *, symmetric: bool) -> Array:
    return viscosity * (gradient + transposed(gradient) if symmetric else gradient)


def hoop_source(viscosity: Array, value: Array, stress: Stress) -> Array | None:
    if stress.inverse_radius is None:
        return None
    radial = (2 if stress.symmetric else 1) * viscosity * stress.inverse_radius**2 * value[1, ...]
    return radially(radial)


def radially(size: Array) -> Array:
    """Return the vectors of axisymmetric flow that have only this radial component."""
    xp = namespace(size)
    return xp.stack([xp.zeros_like(size), size])


def stretching_flux(viscosity: Array, gradient: Array) -> Array:
    """Return what the true stress has beyond the Laplacian form's. At a wall it depends only on the wall's motion."""
    return viscosity * plus_diagonal(transposed(gradient), -trace(gradient))


def strain_product(a: Field, b: Field, inverse_radius: Array | None) -> Array:
    """Return 2 D(a) : D(b), where D is the rate of strain."""
    total = double_dot(a.gradient, b.gradient) + double_dot(a.gradient, transposed(b.gradient))
    return total if inverse_radius is None else total + 2 * inverse_radius**2 * a.value[1, ...] * b.value[1, ...]


def floored_rate(squares: Array, weights: Array) -> Array:
    """Return the roots of `squares` (samples, points), kept from zero, where a power law has no viscosity."""
    xp = namespace(squares)
    mean = xp.sum(squares * weights, axis=-1, keepdims=True) / xp.sum(weights, axis=-1, keepdims=True)
    return xp.sqrt(xp.abs(squares) + (LEAST_SHEAR**2 * mean + SHEAR_AT_REST**2))


def shear_rate(velocity: Field, inverse_radius: Array | None, weights: Array) -> Array:
    return floored_rate(strain_product(velocity, velocity, inverse_radius), weights)


def viscosity_slope(viscosity_at: Callable[[Array], Array], rate: Array) -> Array:
    """Return the viscosity's derivative by the shear rate, over that `rate`."""
    step = 1e-5
    return (viscosity_at(rate * (1 + step)) - viscosity_at(rate * (1 - step))) / (2 * step * rate**2)


def divergence(velocity: Field, inverse_radius: Array | None) -> Array:
    total = trace(velocity.gradient)
    return total if inverse_radius is None else total + inverse_radius * velocity.value[1, ...]


def with_pressure(integrand: Integrand, pressure: Array, inverse_radius: Array | None) -> Integrand:
    source = integrand.source
    if inverse_radius is not None:
        source = source + radially(pressure * pressure_source(inverse_radius))
    return Integrand(source, plus_diagonal(integrand.flux, -pressure))


def added(a: Integrand, b: Integrand) -> Integrand:
    return Integrand(*(x if y is None else y if x is None else x + y for x, y in zip(a, b, strict=True)))


def thinning_momentum(change: Field, thinning: Thinning, stress: Stress) -> Integrand:
    """Return what the viscosity's own change adds to `linearized_momentum`."""
    viscosity = thinning.slope * strain_product(thinning.about, change, stress.inverse_radius)
    return momentum(thinning.stressed, viscosity, None, stress)


def pressure_flux(dimension: int) -> Array:
    """Return the momentum flux of a unit pressure."""
    return -np.eye(dimension)


def pressure_source(inverse_radius: Array) -> Array:
    """Return the radial source of a unit pressure, in axisymmetric flow."""
    return -inverse_radius


def momentum(velocity: Field, viscosity: Array | None, wind: Array | None, stress: Stress) -> Integrand:
    """Return the viscous and the convective terms. One whose coefficient is None is left out.

    In the true equations, the `wind` is the velocity itself.
    """
    source = None if wind is None else convection(wind, velocity.gradient)
    if viscosity is None:
        return Integrand(source)
    if (hoop := hoop_source(viscosity, velocity.value, stress)) is not None:
        source = hoop if source is None else source + hoop
    return Integrand(source, viscous_flux(viscosity, velocity.gradient, symmetric=stress.symmetric))


def linearized_momentum(
    change: Field, viscosity: Array | None, about: Field | None, stress: Stress, newton: bool
) -> Integrand:
    """Return the derivative of `momentum` along a `change`, at the flow `about`. With none, it is Stokes's.

    Unless it is for `newton`, it is Picard's, which holds the wind fixed.
    """
    if about is None:
        return momentum(change, viscosity, None, stress)
    source, flux = momentum(change, viscosity, about.value, stress)
    if newton:
        source = source + convection(change.value, about.gradient)
    return Integrand(source, flux)


def convection_by_wind(gradient: Array) -> Array:
    """Return the factor of each of the wind's components in `convection`: (axis, component, ...)."""
    return np.stack([convection(unit, gradient) for unit in np.eye(gradient.shape[1])])
