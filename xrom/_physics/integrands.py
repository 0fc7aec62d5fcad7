"""The residual and the outputs at quadrature points. Sums over the points give their integrals."""

from functools import partial
from typing import NamedTuple

from .._numerics.tensors import applied, dot, double_dot, product, transposed
from .._types import DeviceArray
from . import navier_stokes, rheology
from .momentum import linearized_momentum, momentum
from .points import CaseAtPoints, Setting, moved, pressure_at
from .term import Field, Integrand


class Values(NamedTuple):
    """A velocity and a pressure, as stored on the unmoved mesh; or the factors of such a test's parts."""

    value: DeviceArray
    gradient: DeviceArray
    pressure: DeviceArray  # (1 + dimension, samples, points): the coefficients of the points' cells


def paired(a: Values, b: Values) -> DeviceArray:
    """Return the sum of the products of two sets of values at each point: (samples, points)."""
    return dot(a.value, b.value) + double_dot(a.gradient, b.gradient) + dot(a.pressure, b.pressure)


def _factors(at_points: CaseAtPoints, setting: Setting, integrand: Integrand, flow: Values, velocity: Field) -> Values:
    """Return the weighted factors of a test's parts: the `integrand`'s, with the pressure's term and continuity."""
    source, flux = navier_stokes.with_pressure(integrand, pressure_at(setting, flow.pressure), setting.inverse_radius)
    if setting.inverse is not None:
        flux = product(flux, transposed(setting.inverse))
    leak = -navier_stokes.divergence(velocity, setting.inverse_radius) * setting.weights
    continuity = at_points.xp.concat([leak[None, ...], leak * setting.offsets])
    return Values(source * setting.weights, flux * setting.weights, continuity)


def residual(at_points: CaseAtPoints, setting: Setting, flow: Values, inertia: float = 1.0) -> Values:
    """Return the residual's factors at points in cells.

    The given pressures' share of the residual is minus the `weighted_load` on their sides.
    """
    velocity = moved(setting, Field(flow.value, flow.gradient))
    wind = velocity.value if inertia == 1 else inertia * velocity.value
    integrand = momentum(velocity, wind, at_points.medium(setting, velocity))
    if setting.load is not None:
        integrand = integrand._replace(source=integrand.source - setting.load)
    return _factors(at_points, setting, integrand, flow, velocity)


def residual_slope(
    at_points: CaseAtPoints,
    setting: Setting,
    flow: Values,
    change: Values,
    inertia: float = 1.0,
    *,
    frozen_viscosity: bool = False,
) -> Values:
    """Return one sample's residual, differentiated along each of many changes of its flow.

    A `frozen_viscosity` does not respond to the shear rate.
    """
    about = moved(setting, Field(flow.value, flow.gradient))
    velocity = moved(setting, Field(change.value, change.gradient))
    carrier = Field(inertia * about.value, inertia * about.gradient)
    thinning = None
    if at_points.shear_dependent and not frozen_viscosity:
        rate = rheology.shear_rate(about, setting.inverse_radius, setting.weights)
        thinning = rheology.thinning(partial(at_points.viscosity_at, setting), about, rate)
    integrand = linearized_momentum(velocity, carrier, at_points.medium(setting, about), newton=True, thinning=thinning)
    return _factors(at_points, setting, integrand, change, velocity)


def weighted_load(setting: Setting) -> DeviceArray:
    return setting.load * setting.weights


def measured(
    kind: str, at_points: CaseAtPoints, setting: Setting, flow: Values, test: DeviceArray | None
) -> DeviceArray:
    """Return each point's share (samples, points) of an output's integral. Some kinds are along the vectors `test`."""
    return _density(kind, at_points, setting, flow, test) * setting.weights


def _density(
    kind: str, at_points: CaseAtPoints, setting: Setting, flow: Values, test: DeviceArray | None
) -> DeviceArray:
    normals = setting.normals
    if kind == "energy":
        return dot(flow.value, flow.value) / 2
    if kind == "flux":
        return dot(flow.value, normals)
    if kind == "pressure":
        return pressure_at(setting, flow.pressure)
    if kind == "normal":
        return dot(test, normals)

    velocity = moved(setting, Field(flow.value, flow.gradient))
    viscosity = at_points.viscosity(setting, velocity)
    if kind == "stretching":
        return -dot(test, applied(navier_stokes.stretching_flux(viscosity, velocity.gradient), normals))
    symmetric = kind == "shear" or at_points.case.symmetric_stress
    traction = applied(navier_stokes.viscous_flux(viscosity, velocity.gradient, symmetric=symmetric), normals)
    if kind == "traction":
        return dot(test, traction - pressure_at(setting, flow.pressure) * normals)
    along = traction - dot(traction, normals) * normals
    return at_points.xp.sqrt(dot(along, along))
