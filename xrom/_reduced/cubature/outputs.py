"""The raw outputs of a reduced flow, and the level of its pressure."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._errors import XromError
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature import Inputs, Tables
from ..._physics import integrands
from ..._records.cubature import Rule
from ..._types import Array, DeviceArray
from .probes import Probe, swept_cells
from .projection import Projection


class Term(NamedTuple):
    """An integral that adds to an output."""

    column: int  # one past the outputs' for the pressure's mean over an enclosed flow
    kind: str  # as `integrands.measured` knows it
    quadrature: Quadrature
    mean: bool


def output_terms(model: NonAffineModel) -> list[Term]:
    """Return the integrals that make up a case's outputs. A model file has a rule for each, in this order."""
    case = model.case
    measures = model.measuring.measures
    terms = [
        Term(i, kind, quadrature, one.mean) for i, one in enumerate(measures) for kind, quadrature in one.integrals
    ]
    if case.enclosed and case.moves:
        return [*terms, Term(len(measures), "pressure", model.domain, mean=True)]
    return [term for term in terms if term.kind != "normal"]


def shares(
    projection: Projection, term: Term, tables: Tables, inputs: Inputs, velocity: DeviceArray, pressure: DeviceArray
) -> tuple[DeviceArray, DeviceArray]:
    """Return each point's share of an integral, and its weight. The pressure lacks its level."""
    setting = tables.setting(inputs)
    reactions = projection.reactions
    test = None
    if term.column in reactions.columns:
        weights = reactions.weights(inputs) * (reactions.columns == term.column)
        test = tables.reactions.velocity(tables.at_points.device.upload(weights))
    flow = tables.modes.combined(velocity, pressure)
    return integrands.measured(term.kind, tables.at_points, setting, flow, test), setting.weights


def _check_rules(rules: tuple[Rule, ...], quadrature: list[Quadrature]) -> None:
    """Refuse `rules` that do not fit the outputs' points. Loading a file does not find those, so it cannot tell."""
    pairs = zip(rules, quadrature, strict=False)
    if len(rules) != len(quadrature) or any(rule.points.max(initial=0) >= len(some) for rule, some in pairs):
        raise XromError("The model is damaged (/integrals do not fit its outputs). Copy it again, or train again.")


class CubatureOutputs:
    def __init__(self, projection: Projection, backend: Backend, rules: tuple[Rule, ...] | None, motion: Array) -> None:
        """Tabulate the outputs on their `rules`, or on every point. `motion` has shapes from all over the box."""
        self._projection = projection
        self._backend = backend
        self._terms = output_terms(projection.model)
        quadrature = [term.quadrature for term in self._terms]
        if rules is not None:
            _check_rules(rules, quadrature)
            quadrature = [
                some.weighted(rule.points, rule.factors) for some, rule in zip(quadrature, rules, strict=True)
            ]
        self._tables = [projection.tables(backend, some) for some in quadrature]
        measures = projection.model.measuring.measures
        self._probes = {}
        for column, measure in enumerate(measures):
            if measure.is_probe:
                roams = projection.case.moves and not measure.output.attached
                cells = (
                    swept_cells(projection.model.space, projection.expander, measure.output, motion) if roams else None
                )
                self._probes[column] = Probe(projection, measure.output, cells)
        self._wide_probe = cache(lambda column: Probe(projection, measures[column].output))
        self._mean_pressures = np.array(
            [one.output.kind == "pressure" and one.mean and not one.is_probe for one in measures]
        )

    def _integrals(self, inputs: Inputs, velocity: Array, pressure: Array, numbers: range) -> Array:
        """Return the integrals with these `numbers`: (B, integrals)."""
        backend = self._backend
        xp = self._backend.xp
        columns = []
        coefficients = backend.upload(velocity), backend.upload(pressure)
        for number in numbers:
            parts, weights = shares(self._projection, self._terms[number], self._tables[number], inputs, *coefficients)
            total = xp.sum(parts, axis=1)
            columns.append(total / xp.sum(weights, axis=1) if self._terms[number].mean else total)
        return backend.download(xp.stack(columns, axis=1)) if columns else np.zeros((len(velocity), 0))

    def pressure(self, inputs: Inputs, velocity: Array, modes: Array) -> Array:
        """Return the coefficients of the pressure's whole basis, from those of its `modes`."""
        level = np.zeros(len(modes))
        case = self._projection.case
        count = len(self._terms)
        if case.enclosed and case.moves:
            level = -self._integrals(inputs, velocity, modes, range(count - 1, count))[:, 0]
        return np.column_stack([level, modes])

    def values(
        self, inputs: Inputs, velocity: Array, pressure: Array, residuals: Array, *, like_first: bool = False
    ) -> Array:
        """Return the raw outputs (B, outputs). `residuals` are the cells', against the forces' tests.

        With `like_first`, every sample's probes take the first one's cells, as a derivative needs.
        """
        reactions = self._projection.reactions
        level = pressure[:, 0]
        outputs = len(self._mean_pressures)
        result = -(residuals * reactions.weights(inputs)) @ np.eye(outputs)[reactions.columns]
        result += np.outer(level, self._mean_pressures)
        own = range(sum(term.column < outputs for term in self._terms))
        for term, total in zip(self._terms, self._integrals(inputs, velocity, pressure[:, 1:], own).T, strict=False):
            result[:, term.column] += total * level if term.kind == "normal" else total
        for column, probe in self._probes.items():
            if like_first:
                result[:, column] = self._wide_probe(column).values(inputs, velocity, pressure, like_first=True)
                continue
            result[:, column] = probe.values(inputs, velocity, pressure)
            for row in np.flatnonzero(np.isnan(result[:, column]) & np.isfinite(velocity.sum(axis=1))):
                one = slice(row, row + 1)
                result[one, column] = self._wide_probe(column).values(inputs.at(one), velocity[one], pressure[one])
        return result
