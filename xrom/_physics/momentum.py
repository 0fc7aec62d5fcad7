"""The momentum equation at points, without its pressure and its load: the sum of its terms, and its derivative."""

import numpy as np

from .._types import AnyArray, Array
from .navier_stokes import VISCOSITY, Convection, ViscousStress
from .porous import DarcyDrag, ForchheimerDrag
from .rheology import Thinning
from .term import Coefficients, Field, Integrand, Medium, total, total_wind_slope

TERMS = (Convection(), ViscousStress(), DarcyDrag(), ForchheimerDrag())
"""Each term is either inertial, or proportional to the viscosity."""


def momentum(velocity: Field, wind: AnyArray, medium: Medium) -> Integrand:
    """Return the sum of the terms whose coefficients the `medium` has. With no `wind`, the flow is creeping."""
    return total(TERMS, velocity, wind, medium)


def linearized_momentum(
    change: Field, about: Field | None, medium: Medium, *, newton: bool, thinning: Thinning | None = None
) -> Integrand:
    """Return the derivative of `momentum` along a `change` of the velocity.

    Args:
        change: The direction of the derivative.
        about: The velocity at which it is taken, times the share of the inertia that is wanted. None gives Stokes's.
        medium: The coefficients, with the viscosity that the fluid has in that flow.
        newton: Whether the wind changes too. If not, the derivative is Picard's.
        thinning: How the viscosity changes, if it does.
    """
    result = momentum(change, None if about is None else about.value, medium)
    if newton and about is not None:
        result = result.plus(total_wind_slope(TERMS, about, about.value, change.value, medium))
    if thinning is not None:
        viscosity_change = thinning.viscosity_change(change, medium.inverse_radius)
        changed = medium._replace(coefficients={**medium.coefficients, VISCOSITY: viscosity_change})
        result = result.plus(momentum(thinning.stressed, None, changed))
    return result


def coefficient_names() -> set[str]:
    """Return the names of all the coefficients that the terms read."""
    return {name for term in TERMS for name in term.coefficients}


def effective_viscosity(coefficients: Coefficients, speed: float, width: float) -> Array:
    """Return the viscosity that alone would hold back the flow in a channel of this `width` as all the terms do.

    It is the fluid's own, unless some term drags on a uniform stream of this `speed`.
    """
    viscosity: Array = coefficients[VISCOSITY]
    if len(coefficients) == 1:
        return viscosity
    stream = Field(value=np.ones((1, 1, 1)), gradient=np.zeros((1, 1, 1, 1)))
    medium = Medium(coefficients, symmetric_stress=False, inverse_radius=None)
    (drag,) = momentum(stream, speed * stream.value, medium).source
    return viscosity + drag * width**2 / 12
