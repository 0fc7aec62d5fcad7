"""The shear rate, and how a viscosity that depends on it responds to a change in the flow."""

from collections.abc import Callable
from typing import NamedTuple

from .._numerics.tensors import double_dot, namespace, transposed
from .._types import AnyArray
from .term import Field

LEAST_SHEAR = 1e-6  # of the root mean square
SHEAR_AT_REST = 1e-18
_STEP = 1e-5  # of the shear rate, in a finite difference


class Thinning(NamedTuple):
    """How a viscosity that depends on the shear rate responds to a change in the flow."""

    slope: AnyArray  # its derivative by the shear rate, over that rate
    about: Field  # the velocity at which that is taken
    stressed: Field  # the velocity whose stress it scales. In Newton's method that is `about`.

    def viscosity_change(self, change: Field, inverse_radius: AnyArray) -> AnyArray:
        """Return the viscosity's derivative along a `change` of the velocity."""
        return self.slope * strain_product(self.about, change, inverse_radius)


def strain_product(a: Field, b: Field, inverse_radius: AnyArray) -> AnyArray:
    """Return 2 D(a) : D(b), where D is the rate of strain."""
    total = double_dot(a.gradient, b.gradient) + double_dot(a.gradient, transposed(b.gradient))
    if inverse_radius is None:
        return total
    return total + 2 * inverse_radius**2 * a.value[1, ...] * b.value[1, ...]


def floored_rate(squares: AnyArray, weights: AnyArray) -> AnyArray:
    """Return the roots of `squares` (samples, points), kept from zero, where a power law has no viscosity."""
    xp = namespace(squares)
    mean = xp.sum(squares * weights, axis=-1, keepdims=True) / xp.sum(weights, axis=-1, keepdims=True)
    return xp.sqrt(xp.abs(squares) + (LEAST_SHEAR**2 * mean + SHEAR_AT_REST**2))


def viscosity_slope(viscosity_at: Callable[[AnyArray], AnyArray], rate: AnyArray) -> AnyArray:
    """Return the derivative of the law `viscosity_at` by the shear rate, over that `rate`."""
    difference = viscosity_at(rate * (1 + _STEP)) - viscosity_at(rate * (1 - _STEP))
    return difference / (2 * _STEP * rate**2)


def thinning(viscosity_at: Callable[[AnyArray], AnyArray], velocity: Field, rate: AnyArray) -> Thinning:
    """Return the response of the law `viscosity_at`, in a flow with this `velocity` and shear `rate`."""
    return Thinning(slope=viscosity_slope(viscosity_at, rate), about=velocity, stressed=velocity)
