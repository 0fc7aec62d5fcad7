"""The raw outputs of a reduced flow, and the level of its pressure."""

from functools import cached_property

import numpy as np

from ..._backends.generic import Backend
from ..._case.unknowns import PRESSURE
from ..._errors import XromError
from ..._fem.quadrature import Quadrature
from ..._online.cubature.tables import ByUnknown, Inputs
from ..._outputs.moving_probe import MovingProbes
from ..._records.cubature import Rule
from ..._types import Array, DeviceArray
from .integrals import IntegralTables, has_level, output_integrals
from .probes import Probes, swept_probes
from .projection import Projection
from .roaming import ReducedRoamingValue


def _check_rules(rules: tuple[Rule, ...], quadrature: list[Quadrature]) -> None:
    """Refuse `rules` that do not fit the outputs' points. Loading a file does not find those, so it cannot tell."""
    pairs = zip(rules, quadrature, strict=False)
    out_of_range = any(rule.points.max(initial=0) >= len(points) for rule, points in pairs)
    if len(rules) != len(quadrature) or out_of_range:
        raise XromError("The model is damaged (/integrals do not fit its outputs). Copy it again, or train again.")


class CubatureOutputs:
    """A cubature model's raw outputs, on one backend."""

    def __init__(
        self, projection: Projection, backend: Backend, precise: Backend, rules: tuple[Rule, ...] | None, motion: Array
    ) -> None:
        """Tabulate the outputs on their `rules`, or on every point. `motion` has shapes from all over the box.

        The probes are located on the backend `precise`.
        """
        self._precise = precise
        self._projection = projection
        self._backend = backend
        self._integrals = output_integrals(projection.model)
        points = [integral.quadrature for _, integral in self._integrals]
        if rules is not None:
            _check_rules(rules, points)
            points = [some.weighted(rule.points, rule.factors) for some, rule in zip(points, rules, strict=True)]
        pairs = zip(self._integrals, points, strict=True)
        self._tables = [IntegralTables(projection, backend, integral, some) for (_, integral), some in pairs]

        measures = projection.model.measuring.measures
        self._is_mean_pressure = np.array([one.output.kind == "pressure" and not one.is_probe for one in measures])
        self._probe_columns = [column for column, one in enumerate(measures) if one.is_probe]
        self._probed_outputs = [measures[column].output for column in self._probe_columns]
        self._roaming = {
            column: ReducedRoamingValue(projection, backend, precise, one.output, motion)
            for column, one in enumerate(measures)
            if one.is_roaming_value
        }
        self._probes: Probes | None = None
        if self._probed_outputs and projection.case.moves:
            swept = swept_probes(precise, projection.model.space, projection.expander, self._probed_outputs, motion)
            self._probes = Probes(projection, backend, swept)
        elif self._probed_outputs:
            self._probes = self._probes_in_any_cell

    @cached_property
    def _probes_in_any_cell(self) -> Probes:
        projection = self._projection
        probes = MovingProbes(self._precise, projection.model.space, self._probed_outputs, projection.case.moves)
        return Probes(projection, self._backend, probes)

    def _total(self, inputs: Inputs, expanded: ByUnknown, number: int, level: DeviceArray | None = None) -> DeviceArray:
        """Return the integral (B,) with this `number`."""
        xp = self._backend.xp
        column, integral = self._integrals[number]
        total = integral.total(xp, *self._tables[number].shares(column, inputs, expanded, level))
        each: DeviceArray = (
            total if total.shape[0] == len(inputs.values) else xp.broadcast_to(total, (len(inputs.values),))
        )
        return each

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
        on_device = whole[PRESSURE][:, 0]
        added = on_device if has_level(self._projection.case) else None
        columns = [on_device, *(self._total(inputs, expanded, number, added) for number in numbers)]
        level, *totals = backend.download(backend.xp.stack(columns))

        result = self._projection.reactions.outputs(inputs, residuals) + np.outer(level, self._is_mean_pressure)
        for number, total in zip(numbers, totals, strict=True):
            column, integral = self._integrals[number]
            result[:, column] += total * level if integral.kind == "normal" else total
        for column, roaming in self._roaming.items():
            result[:, column] = roaming.values(inputs, expanded, on_device, like_first=like_first)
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
