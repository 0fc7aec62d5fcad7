"""The residual and the outputs at quadrature points. Sums over the points give their integrals."""

from functools import partial

from .._case.unknowns import PRESSURE, VELOCITY
from .._numerics.tensors import applied, dot, double_dot, namespace, product, transposed
from .._types import AnyArray
from . import navier_stokes, rheology
from .momentum import linearized_momentum, momentum
from .points import CaseAtPoints, Setting, moved, pressure_at
from .term import Field, Integrand

_VISCOUS_KINDS = ("stretching", "traction", "shear")  # of integral

Values = dict[str, Field]
"""Some unknowns at some points, by name; or the factors by which a residual multiplies their tests there.

A nodal unknown has its values, and its gradients along the axes of the unmoved mesh. One that is linear on each cell
has that cell's central value, and its slopes along the points' `offsets`.
"""


def paired(tests: Values, factors: Values) -> AnyArray:
    """Return the sum of the products of some `tests` and their `factors`, at each point: (samples, points)."""
    total = 0.0
    for name, test in tests.items():
        total = total + dot(test.value, factors[name].value) + double_dot(test.gradient, factors[name].gradient)
    return total


def _weighted(setting: Setting, integrand: Integrand) -> Field:
    """Return the factors of a test's values, and of its gradients along the unmoved mesh's axes if there is a flux."""
    source, flux = integrand
    if flux is not None and setting.inverse is not None:
        flux = product(flux, transposed(setting.inverse))
    return Field(source * setting.weights, None if flux is None else flux * setting.weights)


def momentum_alone(setting: Setting, velocity: Field, symmetric_stress: bool) -> Field:
    """Return the factors of the momentum's terms, without the pressure and the load."""
    on_the_shape = moved(setting, velocity)
    return _weighted(setting, momentum(on_the_shape, on_the_shape.value, setting.medium(symmetric_stress)))


def _factors(setting: Setting, integrand: Integrand, velocity: Field, pressure: Field) -> Values:
    """Return the weighted factors of the tests: the momentum's `integrand` with the pressure's term, and continuity."""
    integrand = navier_stokes.with_pressure(integrand, pressure_at(setting, pressure), setting.inverse_radius)
    leak = -navier_stokes.divergence(velocity, setting.inverse_radius) * setting.weights
    return {
        VELOCITY: _weighted(setting, integrand),
        PRESSURE: Field(leak[None, ...], (leak * setting.offsets)[None, ...]),
    }


def residual(at_points: CaseAtPoints, setting: Setting, flow: Values) -> Values:
    """Return the residual's factors at points in cells. The openings add their own share."""
    setting = at_points.in_flow(setting, flow[VELOCITY])._replace(parameters=None, places=None)
    return at_points.device.pointwise(_residual)(setting, flow, at_points.case.symmetric_stress)


def _residual(setting: Setting, flow: Values, symmetric_stress: bool) -> Values:
    """Return the residual's factors, in a `setting` that has this flow's viscosity."""
    velocity = moved(setting, flow[VELOCITY])
    integrand = momentum(velocity, velocity.value, setting.medium(symmetric_stress))
    if setting.load is not None:
        integrand = integrand._replace(source=integrand.source - setting.load)
    return _factors(setting, integrand, velocity, flow[PRESSURE])


def residual_slope(
    at_points: CaseAtPoints, setting: Setting, flow: Values, changes: Values, *, frozen_viscosity: bool = False
) -> Values:
    """Return one sample's residual, differentiated along each of many `changes` of its flow.

    A `frozen_viscosity` does not respond to the shear rate.
    """
    about = moved(setting, flow[VELOCITY])
    change = moved(setting, changes[VELOCITY])
    thinning = None
    if at_points.shear_dependent and not frozen_viscosity:
        rate = at_points.shear_rate(setting, flow[VELOCITY])
        thinning = rheology.thinning(partial(at_points.viscosity_at, setting), about, rate)
    medium = at_points.in_flow(setting, flow[VELOCITY]).medium(at_points.case.symmetric_stress)
    integrand = linearized_momentum(change, about, medium, newton=True, thinning=thinning)
    return _factors(setting, integrand, change, changes[PRESSURE])


def weighted_load(setting: Setting) -> AnyArray:
    """Return the load at each point, times the point's weight: (dimension, samples, points)."""
    return setting.load * setting.weights


def measured(kind: str, at_points: CaseAtPoints, setting: Setting, flow: Values, test: AnyArray) -> AnyArray:
    """Return each point's share (samples, points) of an output's integral. Some kinds are along the vectors `test`."""
    if kind in _VISCOUS_KINDS:
        setting = at_points.in_flow(setting, flow[VELOCITY])
    setting = setting._replace(parameters=None, places=None)
    return at_points.device.pointwise(_shares)(kind, setting, flow, test, at_points.case.symmetric_stress)


def _shares(kind: str, setting: Setting, flow: Values, test: AnyArray, symmetric_stress: bool) -> AnyArray:
    return _density(kind, setting, flow, test, symmetric_stress) * setting.weights


def _density(kind: str, setting: Setting, flow: Values, test: AnyArray, symmetric_stress: bool) -> AnyArray:
    """Return the integrand of one `kind` of integral: (samples, points)."""
    normals = setting.normals
    if kind == "energy":
        return dot(flow[VELOCITY].value, flow[VELOCITY].value) / 2
    if kind == "flux":
        return dot(flow[VELOCITY].value, normals)
    if kind == "pressure":
        return pressure_at(setting, flow[PRESSURE])
    if kind == "normal":
        return dot(test, normals)

    velocity = moved(setting, flow[VELOCITY])
    viscosity = setting.viscosity
    if kind == "stretching":
        return -dot(test, applied(navier_stokes.stretching_flux(viscosity, velocity.gradient), normals))
    symmetric = kind == "shear" or symmetric_stress
    traction = applied(navier_stokes.viscous_flux(viscosity, velocity.gradient, symmetric=symmetric), normals)
    if kind == "traction":
        return dot(test, traction - pressure_at(setting, flow[PRESSURE]) * normals)
    along_the_wall = traction - dot(traction, normals) * normals
    return namespace(normals).sqrt(dot(along_the_wall, along_the_wall))
