"""The goals of an optimisation as functions on the unit box, with their gradients."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._options import SolveOptions
from .._reduced.flows import Flows
from .._reduced.reduced import Reduced, Request
from .._types import Array
from .goals import Goals

_EXACT_TOL = 1e-11
_ROUGH_TOL = 1e-6
_STEP = 1e-3  # of the unit box


class Box(NamedTuple):
    """The free parameters as a unit box, which is logarithmic where a range is positive."""

    bounds: Array  # (m, 2); a fixed parameter's are equal

    @property
    def free(self) -> Array:
        """Whether each parameter may vary, and is not fixed."""
        return self.bounds[:, 0] < self.bounds[:, 1]

    def values(self, units: Array) -> Array:
        """Return the samples (B, m) at the places `units` (B, free parameters) in the unit box."""
        low, high = self.bounds[self.free].T
        values = np.tile(self.bounds[:, 0], (len(units), 1))
        with np.errstate(all="ignore"):
            inside = np.where(low > 0, low * (high / low) ** units, low + units * (high - low)).clip(low, high)
        values[:, self.free] = np.where(units >= 1, high, inside)
        return values

    def slopes(self, point: Array) -> Array:
        """Return the free parameters' derivatives by their places in the unit box, at the sample `point` (m,)."""
        low, high = self.bounds[self.free].T
        with np.errstate(all="ignore"):
            return np.where(low > 0, point[self.free] * np.log(high / low), high - low)


class Reading(NamedTuple):
    """The goals at one place in the unit box."""

    point: Array  # (m,): the sample there
    outputs: Array
    table: Array  # (goals,): the objective, and then the constraints' margins; NaN if the solve failed
    slopes: Callable[[], Array]  # gives their derivatives by the place: (goals, free parameters)
    flows: Flows | None = None  # to judge, if the reading is exact


class Surface:
    """What reads the goals from a reduced model: exactly at one place, or roughly at many."""

    def __init__(self, reduced: Reduced, goals: Goals, box: Box) -> None:
        self.goals = goals
        self.box = box
        self._reduced = reduced
        self._exact = reduced.request(SolveOptions(tol=_EXACT_TOL), estimate=False)
        self._rough = reduced.request(SolveOptions(tol=_ROUGH_TOL), estimate=False)

    def _slopes(self, point: Array, outputs: Array, gradients: Array) -> Array:
        """Return the goals' derivatives by the place, from the outputs' `gradients` by the parameters."""
        return self.goals.gradients(point, outputs, gradients)[:, self.box.free] * self.box.slopes(point)

    def _solved(self, units: Array, request: Request) -> tuple[Flows, Array]:
        """Return the flows at some places, and their outputs. Those of a failed solve are NaN."""
        flows = self._reduced.solve(self.box.values(units), request)
        return flows, np.where(flows.converged[:, None], flows.fields.outputs(), np.nan)

    def _tables(self, flows: Flows, outputs: Array) -> Array:
        return np.where(flows.converged[:, None], self.goals.values(flows.values, outputs), np.nan)

    def rough_flows(self, units: Array) -> Flows:
        """Return the flows of the rough readings at some places."""
        return self._solved(units, self._rough)[0]

    def rough_values(self, units: Array) -> tuple[Array, Array]:
        """Return the outputs and the goals' values at some places, as the rough readings have them."""
        flows, outputs = self._solved(units, self._rough)
        return outputs, self._tables(flows, outputs)

    def exact(self, unit: Array) -> Reading:
        """Return the reading at a place, solved to rounding, with the reduced model's exact gradients."""
        flows, outputs = self._solved(unit[None], self._exact)
        point = flows.values[0]
        slopes = cache(lambda: self._slopes(point, outputs[0], flows.fields.gradients()[0]))
        return Reading(point, outputs[0], self._tables(flows, outputs)[0], slopes, flows)

    def rough(self, units: list[Array]) -> list[Reading]:
        """Return the readings at several places from one batch.

        Only the outputs' gradients come from forward differences. A misfit is too sharply curved for those.
        """
        places = np.array(units)
        count, free = places.shape
        steps = np.where(places + _STEP <= 1, _STEP, -_STEP)
        neighbours = places[:, None] + steps[:, None] * np.eye(free)
        flows, outputs = self._solved(np.vstack([places, neighbours.reshape(-1, free)]), self._rough)
        tables = self._tables(flows, outputs)
        changes = outputs[count:].reshape(count, free, outputs.shape[1]) - outputs[:count, None]

        readings = []
        for row, point in enumerate(flows.values[:count]):
            gradients = np.zeros((outputs.shape[1], len(point)))
            gradients[:, self.box.free] = changes[row].T / (steps[row] * self.box.slopes(point))
            slopes = cache(partial(self._slopes, point, outputs[row], gradients))
            readings.append(Reading(point, outputs[row], tables[row], slopes))
        return readings
