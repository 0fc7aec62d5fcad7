"""The drag of a porous region: (nu / K) u + (C / 2) |u| u, where u is the superficial velocity.

The first part is Darcy's and the second Forchheimer's. Both coefficients are zero in the open fluid.
"""

from .._case.unknowns import SWIRL
from .._numerics.tensors import dot, namespace
from .._types import AnyArray
from .navier_stokes import VISCOSITY
from .term import Field, Integrand, Medium, Term

INVERSE_PERMEABILITY = "inverse permeability"  # 1 / K
INERTIAL_COEFFICIENT = "inertial coefficient"  # C
LEAST_SPEED = 1e-30  # It keeps the slope of the speed finite in a fluid at rest.


class DarcyDrag(Term):
    """The term (nu / K) u."""

    coefficients = (VISCOSITY, INVERSE_PERMEABILITY)

    def integrand(self, field: Field, wind: AnyArray, medium: Medium) -> Integrand:
        return Integrand(medium.coefficients[VISCOSITY] * medium.coefficients[INVERSE_PERMEABILITY] * field.value)


class ForchheimerDrag(Term):
    """The term (C / 2) |wind| u."""

    coefficients = (INERTIAL_COEFFICIENT,)
    inertial = True

    def integrand(self, field: Field, wind: AnyArray, medium: Medium) -> Integrand:
        return Integrand(medium.coefficients[INERTIAL_COEFFICIENT] / 2 * _speed(wind, medium) * field.value)

    def wind_slope(self, field: Field, wind: AnyArray, change: AnyArray, medium: Medium) -> Integrand:
        change_of_speed = dot(wind, change) / (_speed(wind, medium) + LEAST_SPEED)
        return Integrand(medium.coefficients[INERTIAL_COEFFICIENT] / 2 * change_of_speed * field.value)


def _speed(wind: AnyArray, medium: Medium) -> AnyArray:
    """Return the wind's magnitude. Where its swirl is not one of its components, that is among the coefficients."""
    square = dot(wind, wind)
    if SWIRL in medium.coefficients:
        square = square + medium.coefficients[SWIRL] ** 2
    return namespace(wind).sqrt(square)
