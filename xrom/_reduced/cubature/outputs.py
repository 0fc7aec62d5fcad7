"""The raw outputs of a reduced flow, and the level of its pressure."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._case.case import Case, Output
from ..._case.unknowns import VELOCITY
from ..._errors import XromError
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature.tables import Inputs, Tables
from ..._outputs.measures import measure
from ..._physics import integrands
from ..._records.cubature import Rule
from ..._types import AnyArray, Array, DeviceArray
from .probes import Probe, swept_cells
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
        self._probes = {column: self._probe(one.output, motion) for column, one in enumerate(measures) if one.is_probe}
        self._probe_in_any_cell = cache(lambda column: Probe(projection, measures[column].output))

    def _probe(self, output: Output, motion: Array) -> Probe:
        """Return a probe that is sought only in the cells that pass near its point, on the shapes `motion`."""
        projection = self._projection
        if output.attached or not projection.case.moves:
            return Probe(projection, output)
        return Probe(projection, output, swept_cells(projection.model.space, projection.expander, output, motion))

    def _totals(self, inputs: Inputs, expanded: dict[str, Array], numbers: list[int]) -> Array:
        """Return the integrals with these `numbers`: (B, integrals)."""
        if not numbers:
            return np.zeros((len(inputs.values), 0))
        backend = self._backend
        xp = backend.xp
        on_device = {name: backend.upload(part) for name, part in expanded.items()}
        columns = []
        for number in numbers:
            integral = self._integrals[number]
            parts, weights = shares(self._projection, integral, self._tables[number], inputs, on_device)
            total = xp.sum(parts, axis=1)
            columns.append(total / xp.sum(weights, axis=1) if integral.mean else total)
        return backend.download(xp.stack(columns, axis=1))

    def level(self, inputs: Inputs, expanded: dict[str, Array]) -> Array:
        """Return the constant (B,) that the pressure's modes lack."""
        if not has_level(self._projection.case):
            return np.zeros(len(inputs.values))
        return -self._totals(inputs, expanded, [len(self._integrals) - 1])[:, 0]

    def values(
        self, inputs: Inputs, expanded: dict[str, Array], level: Array, residuals: Array, *, like_first: bool = False
    ) -> Array:
        """Return the raw outputs (B, outputs). `residuals` are the cells', against the forces' tests.

        With `like_first`, every sample's probes take the first one's cells, as a derivative needs.
        """
        reactions = self._projection.reactions
        outputs = len(self._projection.case.outputs)
        result = -(residuals * reactions.weights(inputs)) @ np.eye(outputs)[reactions.columns]
        result += np.outer(level, self._is_mean_pressure)

        numbers = [number for number, integral in enumerate(self._integrals) if integral.column < outputs]
        for number, total in zip(numbers, self._totals(inputs, expanded, numbers).T, strict=True):
            integral = self._integrals[number]
            result[:, integral.column] += total * level if integral.kind == "normal" else total

        if self._probes:
            coefficients = self._projection.with_level(expanded, level)
            for column in self._probes:
                result[:, column] = self._probed(column, inputs, coefficients, like_first=like_first)
        return result

    def _probed(self, column: int, inputs: Inputs, coefficients: Array, *, like_first: bool) -> Array:
        """Return one probe's values (B,). A point that has left its usual cells is sought in all the others."""
        if like_first:
            return self._probe_in_any_cell(column).values(inputs, coefficients, like_first=True)
        found = self._probes[column].values(inputs, coefficients)
        solved = np.isfinite(coefficients.sum(axis=1))
        for row in np.flatnonzero(np.isnan(found) & solved):
            one = slice(row, row + 1)
            found[one] = self._probe_in_any_cell(column).values(inputs.at(one), coefficients[one])
        return found
