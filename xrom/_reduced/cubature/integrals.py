"""The integrals that make up a cubature model's raw outputs."""

from collections.abc import Mapping
from typing import NamedTuple

from ..._backends.generic import Backend
from ..._case.case import Case
from ..._case.outputs import Output
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature.tables import Inputs
from ..._outputs.integrals import STATISTIC, Integral
from ..._outputs.measures import measure
from ..._physics.points import Setting
from ..._physics.term import Field, Values
from ..._types import AnyArray, DeviceArray
from .projection import Projection


class OutputIntegral(NamedTuple):
    """An integral that adds to an output."""

    column: int  # one past the outputs' for the pressure's mean over an enclosed flow
    integral: Integral


def has_level(case: Case) -> bool:
    """Return whether a constant must be added to the pressure's modes, to give it zero mean on a sample's shape."""
    return case.enclosed and case.moves


def output_integrals(model: NonAffineModel) -> list[OutputIntegral]:
    """Return the integrals that make up a case's outputs. A model file has a rule for each, in this order."""
    case = model.case
    integrals = []
    for column, output in enumerate(case.outputs.values()):
        one = measure(case, model.space, output, with_level=has_level(case))
        integrals += [OutputIntegral(column, integral) for integral in one.integrals]
    if has_level(case):
        fluid = Quadrature.in_cells(model.space, model.space.fluid_cells)
        integrals.append(
            OutputIntegral(len(case.outputs), Integral(case, Output("pressure"), "pressure", fluid, "mean"))
        )
    return integrals


class IntegralTables:
    """What one integral reads of the case, the bases and the motion, at some of its points and on one backend."""

    def __init__(self, projection: Projection, backend: Backend, integral: Integral, points: Quadrature) -> None:
        self._integral = integral
        self._reactions = projection.reactions
        self._tables = projection.tables(backend, points, integral.needs)
        self.at_points = self._tables.at_points
        self._test = None
        if integral.test is not None:
            self._test = Field(*map(backend.upload, points.field(points.nodal(integral.test[None]))))

    def setting(self, inputs: Inputs) -> Setting:
        """Return some samples' geometry at the points, with their data if the integral reads those."""
        return self._tables.setting(inputs) if self._integral.needs.data else self._tables.geometry(inputs)

    def flow(self, expanded: Mapping[str, DeviceArray], level: DeviceArray | None) -> Values:
        """Return the fields that it reads. Only a statistic, which need not be linear, gets the pressure's `level`."""
        flow = self._tables.modes.combined(expanded)
        if level is not None and PRESSURE in flow and self._integral.kind == STATISTIC:
            flow[PRESSURE] = flow[PRESSURE]._replace(value=flow[PRESSURE].value + level[:, None])
        return flow

    def shares(
        self, column: int, inputs: Inputs, expanded: Mapping[str, DeviceArray], level: DeviceArray | None = None
    ) -> tuple[AnyArray, AnyArray]:
        """Return each point's share (B, points) of the output in this `column`, and its weight."""
        test = self._test
        if column in self._reactions.columns:
            weights = self._reactions.weights(inputs) * (self._reactions.columns == column)
            test = Field(self._tables.reactions.value(VELOCITY, self.at_points.device.upload(weights)), None)
        return self._integral.shares(self.at_points, self.setting(inputs), self.flow(expanded, level), test)
