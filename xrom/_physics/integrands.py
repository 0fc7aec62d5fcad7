"""The residual and its derivative at quadrature points. Sums over the points give their integrals."""

import math
from collections.abc import Iterable

from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._expressions.formulas import SHEAR_RATE
from .._numerics.tensors import dot, double_dot, namespace, product, transposed
from .._types import AnyArray
from . import navier_stokes, rheology, swirl
from .case_at_points import LOAD, CaseAtPoints, Responses
from .momentum import linearized_momentum, momentum
from .navier_stokes import VISCOSITY
from .points import Setting, moved, pressure_at, whole_velocity
from .term import Coefficients, Field, Integrand, Transported, Values
from .transport import Carrier, diffusivity_of, source_of, transport, transport_slope

Factors = dict[str, Field]
"""What a residual multiplies each unknown's tests by, at some points: their values, and their gradients."""


def paired(tests: Factors, factors: Factors) -> AnyArray:
    """Return the sum of the products of some `tests` and their `factors`, at each point: (samples, points)."""
    total = 0.0
    for name, test in tests.items():
        total = total + dot(test.value, factors[name].value) + double_dot(test.gradient, factors[name].gradient)
    return total


def stacked(fields: Iterable[Field | Transported]) -> AnyArray:
    """Return each field's components, then its gradient's, and so on: (all of those, samples, points)."""
    parts = [part for field in fields for part in field if part is not None]
    xp = namespace(parts[0])
    by_component = [xp.reshape(part, (math.prod(part.shape[:-2]), *part.shape[-2:])) for part in parts]
    return xp.concat(by_component)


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


def _flow_factors(setting: Setting, terms: Integrand, flow: Values, load: AnyArray, data: Coefficients) -> Factors:
    """Return the factors of the flow's own tests, from the momentum's `terms`. The rest is linear in the `flow`."""
    factors = {}
    if SWIRL in flow:
        around = swirl.around_the_axis(terms, data.get(source_of(SWIRL)), setting.inverse_radius)
        factors[SWIRL] = _weighted(setting, around)
        terms = swirl.in_the_plane(terms, setting.inverse_radius)
    if load is not None:
        terms = terms._replace(source=terms.source - load)
    terms = navier_stokes.with_pressure(terms, pressure_at(setting, flow[PRESSURE]), setting.inverse_radius)
    leak = -navier_stokes.divergence(moved(setting, flow[VELOCITY]), setting.inverse_radius) * setting.weights
    return factors | {
        VELOCITY: _weighted(setting, terms),
        PRESSURE: Field(leak[None, ...], (leak * setting.offsets)[None, ...]),
    }


def _carrier(setting: Setting, name: str, flow: Values, data: Coefficients) -> Carrier:
    """Return what carries one field in a `flow` with these `data`, or the change of that."""
    velocity = moved(setting, flow[VELOCITY])
    divergence = navier_stokes.divergence(velocity, setting.inverse_radius)
    return Carrier(velocity.value, divergence, data.get(diffusivity_of(name), 0.0), data.get(source_of(name), 0.0))


def _with_inertia(setting: Setting, velocity: Field) -> Field:
    return velocity if setting.inertia is None else Field(*(setting.inertia * part for part in velocity))


def _stabilized(flow: Values, rows: Iterable[str]) -> list[str]:
    return [name for name in rows if isinstance(flow[name], Transported)]


def _residual(setting: Setting, flow: Values, symmetric_stress: bool, rows: tuple[str, ...]) -> Factors:
    """Return the factors of some unknowns' `rows`, in a `setting` that has this flow's data."""
    factors = {}
    transported = _stabilized(flow, rows)
    for name in transported:
        carrier = _carrier(setting, name, flow, setting.coefficients)
        factors[name] = _weighted(setting, transport(setting.cell, moved(setting, flow[name]), carrier))
    if len(transported) < len(rows):
        velocity, inverse_radius = whole_velocity(setting, flow)
        medium = setting.medium(symmetric_stress)._replace(inverse_radius=inverse_radius)
        terms = momentum(velocity, _with_inertia(setting, velocity).value, medium)
        factors |= _flow_factors(setting, terms, flow, setting.load, setting.coefficients)
    return {name: factors[name] for name in rows}


def _stacked_residual(setting: Setting, flow: Values, symmetric_stress: bool) -> AnyArray:
    return stacked(_residual(setting, flow, symmetric_stress, tuple(flow)).values())


def _in_flow(at_points: CaseAtPoints, setting: Setting, flow: Values) -> Setting:
    """Return a `setting` with this flow's data, and without what only the case's formulas need."""
    return at_points.in_flow(setting, flow)._replace(parameters=None, places=None)


def residual(at_points: CaseAtPoints, setting: Setting, flow: Values, rows: Iterable[str] | None = None) -> Factors:
    """Return the factors of some unknowns' `rows`, or of all, at points in cells. The boundary adds its own share."""
    find = at_points.device.pointwise(_residual)
    return find(_in_flow(at_points, setting, flow), flow, at_points.case.symmetric_stress, tuple(rows or flow))


def stacked_residual(at_points: CaseAtPoints, setting: Setting, flow: Values) -> AnyArray:
    """Return all those factors as one array, `stacked` in the order of the `flow`'s unknowns."""
    find = at_points.device.pointwise(_stacked_residual)
    return find(_in_flow(at_points, setting, flow), flow, at_points.case.symmetric_stress)


def _data_changes(setting: Setting, flow: Values, changes: Values, responses: Responses) -> dict[str, AnyArray]:
    """Return how the coefficients and the load change with a flow."""

    def change_of(variable: str) -> AnyArray:
        if variable != SHEAR_RATE:
            return changes[variable].value[0, ...]
        velocity, inverse_radius = whole_velocity(setting, flow)
        return rheology.strain_product(velocity, whole_velocity(setting, changes)[0], inverse_radius)

    return {key: sum(slope * change_of(name) for name, slope in slopes.items()) for key, slopes in responses.items()}


def _residual_slope(
    setting: Setting, flow: Values, changes: Values, responses: Responses, symmetric_stress: bool, rows: tuple[str, ...]
) -> Factors:
    data_changes = _data_changes(setting, flow, changes, responses)
    factors = {}
    transported = _stabilized(flow, rows)
    for name in transported:
        carrier = _carrier(setting, name, flow, setting.coefficients)
        carrier_change = _carrier(setting, name, changes, data_changes)
        field = moved(setting, flow[name])
        slope = transport_slope(setting.cell, field, carrier, moved(setting, changes[name]), carrier_change)
        factors[name] = _weighted(setting, slope)
    if len(transported) < len(rows):
        velocity, inverse_radius = whole_velocity(setting, flow)
        medium = setting.medium(symmetric_stress)._replace(inverse_radius=inverse_radius)
        change, _ = whole_velocity(setting, changes)
        terms = linearized_momentum(change, _with_inertia(setting, velocity), medium, newton=True)
        if VISCOSITY in data_changes:
            changed = medium._replace(coefficients={**medium.coefficients, VISCOSITY: data_changes[VISCOSITY]})
            terms = terms.plus(momentum(velocity, None, changed))
        factors |= _flow_factors(setting, terms, changes, data_changes.get(LOAD), data_changes)
    return {name: factors[name] for name in rows}


def _stacked_slope(
    setting: Setting, flow: Values, changes: Values, responses: Responses, symmetric_stress: bool
) -> AnyArray:
    return stacked(_residual_slope(setting, flow, changes, responses, symmetric_stress, tuple(flow)).values())


class LinearizedResidual:
    """One sample's residual at points in cells, differentiated at one flow."""

    def __init__(
        self, at_points: CaseAtPoints, setting: Setting, flow: Values, *, frozen_viscosity: bool = False
    ) -> None:
        """Find the data in the `flow`, and how they respond. A `frozen_viscosity` ignores the shear rate."""
        self.responses = at_points.responses(setting, flow, frozen_viscosity=frozen_viscosity)
        self._at_points = at_points
        self._setting = _in_flow(at_points, setting, flow)
        self._flow = flow

    def along(self, changes: Values, rows: Iterable[str]) -> Factors:
        """Return the derivatives of some unknowns' `rows`, along each of many `changes` of the flow."""
        find = self._at_points.device.pointwise(_residual_slope)
        symmetric_stress = self._at_points.case.symmetric_stress
        return find(self._setting, self._flow, changes, self.responses, symmetric_stress, tuple(rows))

    def stacked_along(self, changes: Values) -> AnyArray:
        """Return those of all the rows as one array, as `stacked_residual` does."""
        find = self._at_points.device.pointwise(_stacked_slope)
        return find(self._setting, self._flow, changes, self.responses, self._at_points.case.symmetric_stress)


def weighted_load(setting: Setting) -> AnyArray:
    """Return the load at each point, times the point's weight: (dimension, samples, points)."""
    return setting.load * setting.weights


def weighted_inflow(at_points: CaseAtPoints, name: str, setting: Setting, flow: Values) -> AnyArray:
    """Return how much of one field diffuses in at each point on some sides: (1, samples, points)."""
    return (at_points.inflows[name].values(setting, at_points.excesses(flow)) * setting.weights)[None, ...]


def weighted_inflow_slopes(at_points: CaseAtPoints, name: str, setting: Setting, flow: Values) -> dict[str, AnyArray]:
    """Return the derivatives (samples, points) of that inflow, by each field that it depends on."""
    inflow = at_points.inflows[name]
    excesses = at_points.excesses(flow)
    return {other: inflow.law.slopes(setting, excesses, other) * setting.weights for other in inflow.variables}
