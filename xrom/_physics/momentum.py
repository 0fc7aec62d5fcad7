"""The momentum equation at points, without its pressure and its load: the sum of its terms, and its derivative."""

from .._types import AnyArray
from .navier_stokes import VISCOSITY, Convection, ViscousStress
from .rheology import Thinning
from .term import Field, Integrand, Medium, total, total_wind_slope

TERMS = (Convection(), ViscousStress())
"""A term that reads the viscosity must be proportional to it, and must not be inertial."""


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
