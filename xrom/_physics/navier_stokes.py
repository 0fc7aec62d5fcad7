"""The terms of the Navier-Stokes equations. Only kernels/cubature.cu repeats them.

The pressure is the multiplier of the constraint div u = 0. So the continuity rows are the transpose of its term.
In axisymmetric flow the velocity's second component is radial, and the hoop strain is that over the radius.
"""

import numpy as np

from .._numerics.tensors import applied, namespace, plus_diagonal, trace, transposed
from .._types import AnyArray, Array
from .term import Field, Integrand, Medium, Term

VISCOSITY = "viscosity"  # the name of that coefficient. Like every other, it is over the density.


def convection(wind: AnyArray, gradient: AnyArray) -> AnyArray:
    """Return (wind . grad) u, from the gradient of u."""
    return applied(gradient, wind)


def convection_by_wind(gradient: Array) -> Array:
    """Return the factor of each of the wind's components in `convection`: (axis, component, ...)."""
    return np.stack([convection(unit, gradient) for unit in np.eye(gradient.shape[1])])


class Convection(Term):
    """The term (wind . grad) u."""

    inertial = True

    def integrand(self, field: Field, wind: AnyArray, medium: Medium) -> Integrand:
        return Integrand(source=convection(wind, field.gradient))

    def wind_slope(self, field: Field, wind: AnyArray, change: AnyArray, medium: Medium) -> Integrand:
        return Integrand(source=convection(change, field.gradient))


def viscous_flux(viscosity: AnyArray, gradient: AnyArray, *, symmetric: bool) -> AnyArray:
    """Return the viscous stress, in its `symmetric` form or in its Laplacian one."""
    return viscosity * (gradient + transposed(gradient) if symmetric else gradient)


def stretching_flux(viscosity: AnyArray, gradient: AnyArray) -> AnyArray:
    """Return what the true stress has beyond the Laplacian form's. At a wall it depends only on the wall's motion."""
    return viscosity * plus_diagonal(transposed(gradient), -trace(gradient))


def _radial(size: AnyArray) -> AnyArray:
    """Return the vectors of axisymmetric flow that have only this radial component."""
    xp = namespace(size)
    return xp.stack([xp.zeros_like(size), size])


class ViscousStress(Term):
    """The term -div(viscous stress), with the hoop stress of axisymmetric flow."""

    coefficients = (VISCOSITY,)

    def integrand(self, field: Field, wind: AnyArray, medium: Medium) -> Integrand:
        viscosity = medium.coefficients[VISCOSITY]
        flux = viscous_flux(viscosity, field.gradient, symmetric=medium.symmetric_stress)
        if medium.inverse_radius is None:
            return Integrand(flux=flux)
        factor = 2 if medium.symmetric_stress else 1
        hoop = factor * viscosity * medium.inverse_radius**2 * field.value[1, ...]
        return Integrand(_radial(hoop), flux)


def divergence(velocity: Field, inverse_radius: AnyArray) -> AnyArray:
    """Return div u. The `inverse_radius` is None unless the flow is axisymmetric."""
    total = trace(velocity.gradient)
    if inverse_radius is None:
        return total
    return total + inverse_radius * velocity.value[1, ...]


def pressure_flux(dimension: int) -> Array:
    """Return the momentum flux of a unit pressure."""
    return -np.eye(dimension)


def pressure_source(inverse_radius: AnyArray) -> AnyArray:
    """Return the radial source of a unit pressure, in axisymmetric flow."""
    return -inverse_radius


def with_pressure(integrand: Integrand, pressure: AnyArray, inverse_radius: AnyArray) -> Integrand:
    """Return the momentum's `integrand`, which must have a source and a flux, with the pressure's term added."""
    source = integrand.source
    if inverse_radius is not None:
        source = source + _radial(pressure * pressure_source(inverse_radius))
    return Integrand(source, plus_diagonal(integrand.flux, -pressure))
