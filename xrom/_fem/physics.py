"""The Navier-Stokes equations at quadrature points. This is the only place where they are written.

The momentum residual, tested with v, is the integral of source . v + flux : grad v, less the load. The continuity
rows are the transpose of the pressure's term. Residuals, matrices, forces and the sample mesh all call these functions.

A vector is (dimension, ...), and a gradient or a flux is (component, axis, ...). The axes after those are the
caller's, and broadcast.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array


class Field(NamedTuple):
    """A velocity at some points."""

    value: Array
    gradient: Array


class Integrand(NamedTuple):
    """None stands for zero."""

    source: Array | None = None
    flux: Array | None = None


def convection(wind: Array, gradient: Array) -> Array:
    """(wind . grad) u, from the gradient of u."""
    return np.einsum("d...,ad...->a...", wind, gradient)


def viscous_flux(viscosity: Array, gradient: Array) -> Array:
    return viscosity * gradient


def pressure_flux(dimension: int) -> Array:
    """The flux of a unit pressure."""
    return -np.eye(dimension)


def momentum(velocity: Field, viscosity: Array | None, wind: Array | None) -> Integrand:
    """The terms in the velocity. One whose coefficient is None is left out. In the true equations, wind = velocity."""
    return Integrand(
        source=None if wind is None else convection(wind, velocity.gradient),
        flux=None if viscosity is None else viscous_flux(viscosity, velocity.gradient),
    )


def linearized_momentum(change: Field, viscosity: Array | None, about: Field | None, newton: bool) -> Integrand:
    """The derivative of `momentum` along `change`. Picard's holds the wind fixed; with no `about`, it is Stokes's."""
    if about is None:
        return momentum(change, viscosity, None)
    source, flux = momentum(change, viscosity, about.value)
    if newton:
        source = source + convection(change.value, about.gradient)
    return Integrand(source, flux)


def convection_by_wind(gradient: Array) -> Array:
    """The factor of each of the wind's components in `convection`: (axis, component, ...)."""
    return np.stack([convection(unit, gradient) for unit in np.eye(gradient.shape[1])])
