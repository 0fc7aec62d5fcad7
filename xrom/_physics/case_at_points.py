"""A case's geometry and data at some weighted points, for any batch of samples, on one device."""

from functools import cached_property

from .._case.case import Case
from .._case.unknowns import SWIRL, VELOCITY
from .._expressions.formulas import SHEAR_RATE, Formula
from .._types import AnyArray, Array
from . import rheology
from .navier_stokes import VISCOSITY
from .piecewise import Coefficient, Piecewise, Variables
from .points import CellMap, Device, Displacement, Points, Setting, moved_geometry, whole_velocity
from .term import Values
from .transport import diffusivity_of, source_of

LOAD = "load"

Responses = dict[str, dict[str, AnyArray]]
"""The derivatives of some coefficients by the variables that their laws use: by the coefficient, and then by those.

That by the shear rate is also divided by that rate.
"""


class CaseAtPoints:
    """A case at some weighted points, on one device. It gives the geometry and the data of any batch of samples."""

    def __init__(
        self, device: Device, case: Case, points: Points, viscosity: Array, cell_map: CellMap | None = None
    ) -> None:
        """Upload a case's data at some points. `viscosity` (terms, points) has its affine terms there.

        The equations of the transported fields can be found only with a `cell_map`.
        """
        self.device = device
        self.xp = device.xp
        self.case = case
        self.size = len(points.weights)
        self._points = points

        def shared(part: Array | None) -> AnyArray:
            return None if part is None else device.upload(part[..., None, :])

        self._unmoved = Setting(
            parameters=None,
            places=shared(points.places),
            weights=shared(points.weights),
            normals=shared(points.normals),
            offsets=shared(points.offsets),
        )
        self._jacobians = shared(points.jacobians)
        self._cell_map = cell_map and CellMap(
            shared(cell_map.to_reference), shared(cell_map.curvature), cell_map.simplex
        )
        self._affine_viscosity = device.upload(viscosity)
        self._at_the_levels = {name: device.upload(zero) for name, zero in case.at_the_levels.items()}

        formulas = case.formulas
        self._viscosity = self._coefficient(formulas.viscosity, points.cells, SHEAR_RATE)
        self._coefficients = dict[str, Coefficient]()
        if points.sides is not None:
            self._loads = self._coefficient(formulas.pressure, points.sides)
            return
        self._loads = self._coefficient(formulas.force, points.cells)
        by_name = dict(formulas.coefficients)
        for name, scalar in case.scalars.items():
            if name == SWIRL or cell_map is not None:
                by_name |= {diffusivity_of(name): scalar.diffusivity, source_of(name): scalar.source}
        self._coefficients = {key: self._coefficient(own, points.cells) for key, own in by_name.items() if own}

    def _coefficient(self, formulas: tuple[Formula, ...], owners: Array, *others: str) -> Coefficient:
        return Coefficient(self.device, self.case.parameters, formulas, owners, (*self.case.transported, *others))

    @cached_property
    def diffusivities(self) -> dict[str, Coefficient]:
        """Each transported field's diffusivity, wherever the points are."""
        scalars = self.case.scalars
        return {
            name: self._coefficient(scalars[name].diffusivity, self._points.cells) for name in self.case.transported
        }

    @cached_property
    def inflows(self) -> dict[str, Coefficient]:
        """What diffuses in through each unit of area, for each transported field. The points must be on sides."""
        sides = self._points.sides
        assert sides is not None
        return {name: self._coefficient(self.case.scalars[name].inflow, sides) for name in self.case.transported}

    @property
    def shear_dependent(self) -> bool:
        """Whether the viscosity depends on the shear rate at any of the points."""
        return SHEAR_RATE in self._viscosity.variables

    @cached_property
    def _unmoved_geometry(self) -> Setting:
        find = moved_geometry if self._jacobians is None else self.device.pointwise(moved_geometry)
        return find(self._unmoved, self._jacobians, None, self._cell_map, self.case.axisymmetric)

    def geometry(self, values: Array, displacement: Displacement | None) -> Setting:
        """Return the setting at the parameters `values` (B, m), without the viscosity and the load."""
        if displacement is None:
            setting = self._unmoved_geometry
        else:
            find = self.device.pointwise(moved_geometry)
            setting = find(self._unmoved, self._jacobians, displacement, self._cell_map, self.case.axisymmetric)
        return setting._replace(parameters=self.device.upload(values.T[..., None]))

    def setting(self, values: Array, displacement: Displacement | None) -> Setting:
        """Return the geometry and the data at the parameters `values` (B, m)."""
        return self.with_data(values, self.geometry(values, displacement))

    def _vectors(self, pieces: Piecewise, setting: Setting, variables: Variables) -> AnyArray:
        return self.xp.stack([pieces.values(setting, variables, axis) for axis in range(self.case.dimension)])

    def with_data(self, values: Array, setting: Setting) -> Setting:
        """Return the `setting` with its coefficients and load, as far as they do not depend on the flow.

        In cells, only its parameters and places are used.
        """
        case = self.case
        weights = case.parameters.evaluate(case.viscosity.coefficients, values)
        viscosity = self.device.upload(weights) @ self._affine_viscosity
        if self._viscosity.fixed:
            viscosity = viscosity + self._viscosity.fixed.values(setting, {})
        load = None
        if self._loads.fixed and setting.normals is None:
            load = self._vectors(self._loads.fixed, setting, {})
        elif self._loads.fixed:
            ambient = self.device.upload(case.ambient_pressures(values)[:, None])
            load = (ambient - self._loads.fixed.values(setting, {})) * setting.normals
        with_a_fixed_part = {key: one for key, one in self._coefficients.items() if one.fixed or not one.law}
        coefficients = {key: one.fixed.values(setting, {}) for key, one in with_a_fixed_part.items()}
        return setting._replace(viscosity=viscosity, load=load, coefficients=coefficients)

    def excesses(self, flow: Values) -> Variables:
        """Return what the transported fields' names stand for in a `flow`. One that it lacks is at its level."""
        return self._at_the_levels | {name: flow[name].value[0, ...] for name in self._at_the_levels if name in flow}

    def _felt(self, setting: Setting, flow: Values) -> Variables:
        """Return the excesses as they act on the flow, which is in proportion to its share of the inertia."""
        excesses = self.excesses(flow)
        if setting.inertia is None:
            return excesses
        return {name: setting.inertia * excess for name, excess in excesses.items()}

    def viscosity_at(self, setting: Setting, shear_rate: AnyArray, flow: Values | None = None) -> AnyArray:
        """Return the viscosity (samples, points) at a given `shear_rate`, with the transported fields of a `flow`."""
        if not self._viscosity.law:
            return setting.viscosity
        rate = {} if shear_rate is None else {SHEAR_RATE: shear_rate}
        return setting.viscosity + self._viscosity.law.values(setting, {**self._felt(setting, flow or {}), **rate})

    def shear_rate(self, setting: Setting, flow: Values) -> AnyArray:
        """Return the shear rate (samples, points) of a `flow` whose gradients are along the unmoved mesh's axes."""
        geometry = Setting(None, None, setting.inverse, inverse_radius=setting.inverse_radius)
        velocities = {name: flow[name] for name in (VELOCITY, SWIRL) if name in flow}
        return rheology.floored_rate(self.device.pointwise(_squared_shear_rate)(geometry, velocities), setting.weights)

    def with_viscosity(self, setting: Setting, flow: Values) -> Setting:
        """Return the `setting` with the viscosity that the fluid has in this `flow`."""
        if not self._viscosity.law:
            return setting
        rate = self.shear_rate(setting, flow) if self.shear_dependent else None
        return setting._replace(viscosity=self.viscosity_at(setting, rate, flow))

    def _variables_of(self, key: str, setting: Setting, flow: Values) -> Variables:
        return self._felt(setting, flow) if key in (LOAD, source_of(SWIRL)) else self.excesses(flow)

    def load_in(self, setting: Setting, flow: Values) -> AnyArray:
        """Return the whole body force in a `flow`, or None if there is none."""
        if not self._loads.law:
            return setting.load
        found = self._vectors(self._loads.law, setting, self._felt(setting, flow))
        return found if setting.load is None else setting.load + found

    def with_laws(self, setting: Setting, flow: Values) -> Setting:
        """Return the `setting` with the load and all the coefficients but the viscosity that this `flow` gives."""
        if not self._at_the_levels:
            return setting
        coefficients = dict(setting.coefficients)
        for key, coefficient in self._coefficients.items():
            if coefficient.law:
                found = coefficient.law.values(setting, self._variables_of(key, setting, flow))
                coefficients[key] = coefficients[key] + found if key in coefficients else found
        return setting._replace(load=self.load_in(setting, flow), coefficients=coefficients)

    def in_flow(self, setting: Setting, flow: Values) -> Setting:
        """Return the `setting` with all the data that this `flow` gives."""
        return self.with_laws(self.with_viscosity(setting, flow), flow)

    def responses(self, setting: Setting, flow: Values, *, frozen_viscosity: bool = False) -> Responses:
        """Return how the data respond to a change of this `flow`. A `frozen_viscosity` ignores the shear rate."""
        felt = self._felt(setting, flow)
        share = 1.0 if setting.inertia is None else setting.inertia
        result = Responses()
        for key, coefficient in self._coefficients.items():
            variables = self._variables_of(key, setting, flow)
            factor = share if key == source_of(SWIRL) else 1.0
            result[key] = {
                name: factor * coefficient.law.slopes(setting, variables, name) for name in coefficient.variables
            }
        result[LOAD] = {}
        for name in self._loads.variables:
            by_axis = [self._loads.law.slopes(setting, felt, name, axis) for axis in range(self.case.dimension)]
            result[LOAD][name] = share * self.xp.stack(by_axis)
        law = self._viscosity.law
        variables = {**felt, SHEAR_RATE: self.shear_rate(setting, flow)} if self.shear_dependent else felt
        fields = [name for name in self._viscosity.variables if name != SHEAR_RATE]
        result[VISCOSITY] = {name: share * law.slopes(setting, variables, name) for name in fields}
        if self.shear_dependent and not frozen_viscosity:
            result[VISCOSITY][SHEAR_RATE] = law.slopes(setting, variables, SHEAR_RATE) / variables[SHEAR_RATE]
        return {key: slopes for key, slopes in result.items() if slopes}


def _squared_shear_rate(geometry: Setting, velocities: Values) -> AnyArray:
    velocity, inverse_radius = whole_velocity(geometry, velocities)
    return rheology.strain_product(velocity, velocity, inverse_radius)
