"""The raw outputs of a reduced flow, and the level of its pressure."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._case.case import Case
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._errors import XromError
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature.tables import ByUnknown, Inputs, Tables
from ..._outputs.measures import measure
from ..._outputs.moving_probe import MovingProbes
from ..._physics import integrands
from ..._records.cubature import Rule
from ..._types import AnyArray, Array, DeviceArray
from .probes import Probes, swept_probes
from .projection import Projection


class OutputIntegral(NamedTuple):
    """An integral that adds to an output."""

    column: int  # one past the outputs' for the pressure's mean over an enclosed flow
    kind: str  # as `integrands.measured` knows it
    quadrature: Quadrature
    mean: bool  # whether it is divided by its area or volume


def has_level(case: Case) -> bool:
    """Return whether a constant must be added to the pressure's modes, to give it zero mean on a sample's shape."""
    return case.enclosed and case.moves


def output_integrals(model: NonAffineModel) -> list[OutputIntegral]:
    """Return the integrals that make up a case's outputs. A model file has a rule for each, in this order."""
    case = model.case
    integrals = []
    for column, output in enumerate(case.outputs.values()):
        one = measure(case, model.space, output, with_level=has_level(case))
        integrals += [OutputIntegral(column, kind, quadrature, one.mean) for kind, quadrature in one.integrals]
    if has_level(case):
        integrals.append(OutputIntegral(len(case.outputs), "pressure", model.domain, mean=True))
    return integrals


def shares(
    projection: Projection,
    integral: OutputIntegral,
    tables: Tables,
    inputs: Inputs,
    expanded: Mapping[str, DeviceArray],
) -> tuple[AnyArray, AnyArray]:
    """Return each point's share (B, points) of an integral, and its weight. The pressure lacks its level."""
    setting = tables.setting(inputs)
    reactions = projection.reactions
    test = None
    if integral.column in reactions.columns:
        weights = reactions.weights(inputs) * (reactions.columns == integral.column)
        test = tables.reactions.value(VELOCITY, tables.at_points.device.upload(weights))
    flow = tables.modes.combined(expanded)
    return integrands.measured(integral.kind, tables.at_points, setting, flow, test), setting.weights


def _check_rules(rules: tuple[Rule, ...], quadrature: list[Quadrature]) -> None:
    """Refuse `rules` that do not fit the outputs' points. Loading a file does not find those, so it cannot tell."""
    pairs = zip(rules, quadrature, strict=False)
    out_of_range = any(rule.points.max(initial=0) >= len(points) for rule, points in pairs)
    if len(rules) != len(quadrature) or out_of_range:
        raise XromError("The model is damaged (/integrals do not fit its outputs). Copy it again, or train again.")


class CubatureOutputs:
    """A cubature model's raw outputs, on one backend."""

    def __init__(self, projection: Projection, backend: Backend, rules: tuple[Rule, ...] | None, motion: Array) -> None:
        """Tabulate the outputs on their `rules`, or on every point. `motion` has shapes from all over the box."""
        self._projection = projection
        self._backend = backend
        self._integrals = output_integrals(projection.model)
        points = [integral.quadrature for integral in self._integrals]
        if rules is not None:
            _check_rules(rules, points)
            points = [some.weighted(rule.points, rule.factors) for some, rule in zip(points, rules, strict=True)]
        self._tables = [projection.tables(backend, some) for some in points]

        measures = projection.model.measuring.measures
        self._is_mean_pressure = np.array([one.output.kind == "pressure" and not one.is_probe for one in measures])
        self._probe_columns = [column for column, one in enumerate(measures) if one.is_probe]
        self._probed_outputs = [measures[column].output for column in self._probe_columns]
        self._probes: Probes | None = None
        if self._probed_outputs and projection.case.moves:
            swept = swept_probes(projection.model.space, projection.expander, self._probed_outputs, motion)
            self._probes = Probes(projection, backend, swept)
        elif self._probed_outputs:
            self._probes = self._probes_in_any_cell

    @cached_property
    def _probes_in_any_cell(self) -> Probes:
        projection = self._projection
        probes = MovingProbes(projection.model.space, self._probed_outputs, projection.case.moves)
        return Probes(projection, self._backend, probes)

    def _total(self, inputs: Inputs, expanded: ByUnknown, number: int) -> DeviceArray:
        """Return the integral (B,) with this `number`."""
        xp = self._backend.xp
        integral = self._integrals[number]
        parts, weights = shares(self._projection, integral, self._tables[number], inputs, expanded)
        total: DeviceArray = xp.sum(parts, axis=1)
        return total / xp.sum(weights, axis=1) if integral.mean else total

    def with_level(self, inputs: Inputs, expanded: ByUnknown) -> ByUnknown:
        """Return the coefficients of the whole bases. The pressure's first is the constant that its modes lack."""
        level = self._backend.zeros(len(inputs.values), 1)
        if has_level(self._projection.case):
            level = -self._total(inputs, expanded, len(self._integrals) - 1)[:, None]
        return expanded | {PRESSURE: self._backend.xp.concat([level, expanded[PRESSURE]], axis=1)}

    def values(
        self, inputs: Inputs, expanded: ByUnknown, whole: ByUnknown, residuals: Array, *, like_first: bool = False
    ) -> Array:
        """Return the raw outputs (B, outputs), from the coefficients without the level and from the `whole` ones.

        `residuals` are the cells', against the forces' tests. With `like_first`, every sample's probes take the first
        one's cells, as a derivative needs.
        """
        backend = self._backend
        outputs = len(self._projection.case.outputs)
        numbers = [number for number, integral in enumerate(self._integrals) if integral.column < outputs]
        columns = [whole[PRESSURE][:, 0], *(self._total(inputs, expanded, number) for number in numbers)]
        level, *totals = backend.download(backend.xp.stack(columns))

        result = self._projection.reactions.outputs(inputs, residuals) + np.outer(level, self._is_mean_pressure)
        for number, total in zip(numbers, totals, strict=True):
            integral = self._integrals[number]
            result[:, integral.column] += total * level if integral.kind == "normal" else total
        if self._probes is not None:
            result[:, self._probe_columns] = self._probed(self._probes, inputs, whole, like_first=like_first)
        return result

    def _probed(self, probes: Probes, inputs: Inputs, whole: ByUnknown, *, like_first: bool) -> Array:
        """Return the probes' values (B, probes). A point that has left its usual cells is sought in all the others."""
        found, is_inside = probes.values(inputs, whole, like_first=like_first)
        lost = np.flatnonzero(~is_inside.all(axis=1) & np.isfinite(inputs.motion.sum(axis=1))).tolist()
        if like_first and lost:
            return self._probes_in_any_cell.values(inputs, whole, like_first=True)[0]
        for row in lost:
            one = slice(row, row + 1)
            own = {name: part[one, ...] for name, part in whole.items()}
            found[one] = self._probes_in_any_cell.values(inputs.at(one), own)[0]
        return found
