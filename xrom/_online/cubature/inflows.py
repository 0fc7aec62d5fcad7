"""What the boundary adds to the reduced equations of the transported fields: given fluxes and transfer coefficients."""

from collections.abc import Mapping

from ..._case.scalars import fields_in
from ..._physics import integrands
from ..._physics.points import Setting
from ..._types import DeviceArray
from .tables import ByUnknown, Inputs, Tables


class Inflows:
    """Every point of the sides through which each field diffuses in at a given rate, on one backend."""

    def __init__(self, tables: Mapping[str, Tables]) -> None:
        """Keep each field's `tables`. They have its own values, and those of the fields that its rate depends on."""
        self.names = tuple(tables)
        self._tables = tables
        self._fields = {}
        for name, own in tables.items():
            case = own.at_points.case
            self._fields[name] = fields_in(case.scalars[name].inflow, case.transported)

    def _tested(self, name: str, setting: Setting, coefficients: ByUnknown) -> DeviceArray:
        """Return one field's inflow, against each row of its basis: (B, rows)."""
        tables = self._tables[name]
        flow = tables.modes.combined(coefficients, self._fields[name])
        return tables.modes.tested_source(name, integrands.weighted_inflow(tables.at_points, name, setting, flow))

    def loads(self, inputs: Inputs) -> ByUnknown:
        """Return the tested inflows that depend on no field."""
        given = [name for name in self.names if not self._fields[name]]
        return {name: self._tested(name, self._tables[name].geometry(inputs), {}) for name in given}

    def settings(self, inputs: Inputs) -> dict[str, Setting]:
        """Return some samples' geometry at the points of the others."""
        return {name: self._tables[name].geometry(inputs) for name in self.names if self._fields[name]}

    def exchanges(self, settings: Mapping[str, Setting], coefficients: ByUnknown) -> ByUnknown:
        """Return those others, tested, in the flows that have these `coefficients`."""
        return {name: self._tested(name, setting, coefficients) for name, setting in settings.items()}

    def exchange_slopes(
        self, settings: Mapping[str, Setting], coefficients: ByUnknown, changes: ByUnknown
    ) -> ByUnknown:
        """Return the derivatives of one sample's exchanges, along each of many `changes` of its coefficients."""
        result = {}
        for name, setting in settings.items():
            at_points, modes, *_ = self._tables[name]
            flow = modes.combined(coefficients, self._fields[name])
            slopes = integrands.weighted_inflow_slopes(at_points, name, setting, flow)
            first, *others = (slope * modes.value(field, changes[field]) for field, slope in slopes.items())
            result[name] = modes.tested_source(name, sum(others, first))
        return result
