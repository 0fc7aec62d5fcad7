"""The drag of a porous region: (nu / K) u + (C / 2) |u| u, where u is the superficial velocity.

The first part is Darcy's and the second Forchheimer's. Both coefficients are zero in the open fluid.
"""

from .._numerics.tensors import dot, namespace
from .._types import AnyArray
from .navier_stokes import VISCOSITY
from .term import Field, Integrand, Medium, Term

INVERSE_PERMEABILITY = "inverse permeability"  # 1 / K
INERTIAL_COEFFICIENT = "inertial coefficient"  # C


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
        return Integrand(medium.coefficients[INERTIAL_COEFFICIENT] / 2 * _speed(wind) * field.value)

    def wind_slope(self, field: Field, wind: AnyArray, change: AnyArray, medium: Medium) -> Integrand:
        least_speed = float(namespace(wind).finfo(wind.dtype).smallest_normal)
        change_of_speed = dot(wind, change) / (_speed(wind) + least_speed)
        return Integrand(medium.coefficients[INERTIAL_COEFFICIENT] / 2 * change_of_speed * field.value)


def _speed(wind: AnyArray) -> AnyArray:
    return namespace(wind).sqrt(dot(wind, wind))
