"""Quick error estimates for the search's many trials: the residual, tested with adjoints at the nearest anchor.

They cost no solve, and are right to a factor of about two. Validation confirms them with the careful estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._case.anchors import Anchors
from ..._case.results import reported_change, rescaled_errors
from ..._case.sampling import CHECKING, Sampler
from ..._case.unknowns import VELOCITY, Layout
from ..._full_model.affine import AffineModel
from ..._full_model.borrowing import mixing_viscosity
from ..._full_model.errors import Errors
from ..._full_model.indicators import Approximations, in_chunks, residuals
from ..._full_model.model import side_by_side
from ..._full_model.scales import Scales, relative
from ..._runtime.threads import serial_blas, thread_map
from ..._types import Array
from ..adjoints import adjoints, projection_counts

_ANCHORS_FOR_EACH_PARAMETER = 3
_MOST_ANCHORS = 24
_OUTPUTS = "outputs"


class _Residuals(NamedTuple):
    """Some trials, one in each row."""

    values: Array
    residuals: Array
    viscosities: Array  # (B, cells)
    sizes: Array  # (B, fields): what their errors are relative to
    raw_outputs: Array


class _Adjoints:
    """The adjoints at one anchor, which estimate the errors of the trials near it."""

    def __init__(self, model: AffineModel, point: Array, state: Array, seed: int) -> None:
        self._model = model
        layout = model.case.layout
        self._speed = float(norm(layout.velocity(state)))
        counts = projection_counts(zones=1)
        columns = Layout({_OUTPUTS: len(model.case.outputs), **counts})
        tests = columns.parts(adjoints(model, point, state, counts, seed).tests.T)
        self._tests = {name: np.ascontiguousarray(part) for name, part in tests.items()}  # (size, count) each
        self._tests[VELOCITY] = np.ascontiguousarray(layout.velocity(tests[VELOCITY].T).T)
        self._mixing = mixing_viscosity(model, state)
        self._resistance = model.data(point).viscosity.mean(axis=0) + self._mixing

    def errors(self, trials: _Residuals) -> Errors:
        """Return the errors of some `trials`."""
        model = self._model
        case = model.case
        layout = case.layout
        tested = {name: trials.residuals @ tests for name, tests in self._tests.items() if name != VELOCITY}

        # The velocity's error is the residual over the local viscosity.
        ratios = self._resistance / (trials.viscosities + self._mixing)
        at_nodes = np.tile((model.space.cell_average @ ratios.T).T, model.space.dimension)
        tested[VELOCITY] = (layout.velocity(trials.residuals) * at_nodes) @ self._tests[VELOCITY]
        in_fields = layout.table({name: norm(tested[name], axis=1) for name in layout.names})

        softness = np.exp(np.log(ratios).mean(axis=1))
        speed_ratio = layout.column(trials.sizes, VELOCITY) / (self._speed + np.finfo(float).tiny)
        raw_errors = rescaled_errors(case, tested[_OUTPUTS], softness, speed_ratio)
        in_outputs = reported_change(case, trials.values, trials.raw_outputs, -raw_errors)
        return Errors(relative(in_fields, trials.sizes), in_outputs)


class Screen:
    """The estimator of the trials' errors."""

    def __init__(self, model: AffineModel, scales: Scales, states: Callable[[Array], Array]) -> None:
        """Prepare the quick estimates. `states` gives approximate flows at some parameters."""
        self._model = model
        self._scales = scales
        parameters = model.case.parameters
        count = min(_ANCHORS_FOR_EACH_PARAMETER * len(parameters.names), _MOST_ANCHORS)
        self._anchors = Anchors.among(parameters, Sampler(model.case, "mixed", 0, stream=CHECKING).draw(512, 1), count)
        points = self._anchors.points
        flows = states(points)

        def at_anchor(model: AffineModel, number: int) -> _Adjoints:
            with serial_blas():
                return _Adjoints(model, points[number], flows[number], number)

        self._at_anchors = side_by_side(model, at_anchor, range(len(points)))

    def _residuals(self, values: Array, flows: Approximations, rows: Array) -> _Residuals:
        """Return what is needed of some `rows` of a batch of `flows`, whose parameters are `values`."""
        model = self._model
        values = values[rows]
        data = model.batch_data(values)
        states = flows.states(rows)
        found = residuals(model, data, states, flows.balancing_pressure)
        no_outputs = np.zeros((len(rows), len(model.case.outputs)))  # They matter only to the expressions.
        return _Residuals(
            values=values,
            residuals=found,
            viscosities=np.array([own.viscosity.mean(axis=0) for own in data]),
            sizes=np.array([self._scales.fields(own, state) for own, state in zip(data, states, strict=True)]),
            raw_outputs=model.raw_outputs(values, states) if model.case.has_expressions else no_outputs,
        )

    def errors(self, values: Array, solved: Array, flows: Approximations) -> Errors:
        """Return the errors of the `flows` that are `solved`, at the parameters `values` (B, m)."""
        result = Errors.unknown(self._model.case, len(values))
        by_anchor = np.argsort(self._anchors.nearest(values), kind="stable")

        def run(rows: Array) -> None:
            with np.errstate(all="ignore"):
                trials = self._residuals(values, flows, rows)
                for anchor, own in self._anchors.share_out(trials.values, np.arange(len(rows))):
                    result.put(rows[own], self._at_anchors[anchor].errors(_Residuals(*(part[own] for part in trials))))

        thread_map(run, in_chunks(self._model, by_anchor[solved[by_anchor]]))
        return result
