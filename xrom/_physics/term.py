"""What a term of the equations is, and the sum of some terms at quadrature points.

The residual of an unknown, tested with v, is the integral of source . v + flux : grad v. Each term adds to that source
and that flux. It is linear in the field of its own unknown, once its coefficients and the wind are given. The *wind* is
the velocity that carries things along, which in the true equations is the flow's own.

A vector is (dimension, ...), and a gradient or a flux is (component, axis, ...). The axes after those are the
caller's, and broadcast. So the mesh, the sample mesh and cubature all use the same terms, in any array namespace.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from .._types import AnyArray

Coefficients = Mapping[str, AnyArray]
"""The values of some of the equations' coefficients at some points, by name."""


class Field(NamedTuple):
    """An unknown at some points."""

    value: AnyArray  # (components, ...)
    gradient: AnyArray  # (components, dimension, ...)


class Transported(NamedTuple):
    """A temperature or a species at some points in cells, with all that its stabilised equation reads."""

    value: AnyArray  # (1, ...)
    gradient: AnyArray  # (1, dimension, ...)
    rise: AnyArray  # (...): its value, less that at the cell's centre
    curvature: AnyArray  # (pairs of axes, ...): its second derivatives on the reference cell


Values = dict[str, Any]
"""Some unknowns at some points, by name. Each is a `Field`, or is `Transported`.

A nodal unknown has its values, and its gradients along the axes of the unmoved mesh if they are needed. One that is
linear on each cell has that cell's central value, and its slopes along the points' `offsets`.
"""


class Integrand(NamedTuple):
    """What multiplies a test function (`source`) and its gradient (`flux`). None stands for zero."""

    source: AnyArray = None
    flux: AnyArray = None

    def plus(self, other: "Integrand") -> "Integrand":
        """Return the sum of two integrands."""
        return Integrand(_sum(self.source, other.source), _sum(self.flux, other.flux))


def _sum(first: AnyArray, second: AnyArray) -> AnyArray:
    if first is None:
        return second
    if second is None:
        return first
    return first + second


class Medium(NamedTuple):
    """All that a term reads at some points, apart from the flow."""

    coefficients: Coefficients
    symmetric_stress: bool  # whether the viscous stress has its symmetric form, or else its Laplacian one
    inverse_radius: AnyArray  # in axisymmetric flow, and otherwise None


class Term(ABC):
    """One term in the equation of an unknown. It is left out wherever one of its coefficients is not given."""

    coefficients: tuple[str, ...] = ()  # the names of those that it reads
    inertial = False  # whether it is proportional to the size of the wind, and so is absent from creeping flow

    @abstractmethod
    def integrand(self, field: Field, wind: AnyArray, medium: Medium) -> Integrand:
        """Return the term for a `field` of its unknown."""

    def wind_slope(self, field: Field, wind: AnyArray, change: AnyArray, medium: Medium) -> Integrand:
        """Return the term's derivative along a `change` of the wind. An inertial term must override this."""
        return Integrand()

    def applies(self, wind: AnyArray, medium: Medium) -> bool:
        """Return whether all that the term needs is given."""
        if self.inertial and wind is None:
            return False
        return all(name in medium.coefficients for name in self.coefficients)


def total(terms: Iterable[Term], field: Field, wind: AnyArray, medium: Medium) -> Integrand:
    """Return the sum of those `terms` that apply. With no `wind`, the inertial ones do not."""
    result = Integrand()
    for term in terms:
        if term.applies(wind, medium):
            result = result.plus(term.integrand(field, wind, medium))
    return result


def total_wind_slope(
    terms: Iterable[Term], field: Field, wind: AnyArray, change: AnyArray, medium: Medium
) -> Integrand:
    """Return the derivative of `total` along a `change` of the wind."""
    result = Integrand()
    for term in terms:
        if term.applies(wind, medium):
            result = result.plus(term.wind_slope(field, wind, change, medium))
    return result
