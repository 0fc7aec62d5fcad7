"""Quick error estimates for the search's many trials: the residual, tested with adjoints at the nearest anchor.

They cost no solve, and are right to a factor of about two. Validation uses the careful estimate.
"""

from collections.abc import Callable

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


class _Adjoints:
    """The adjoints at one anchor, which estimate the errors of the trials near it."""

    def __init__(self, model: AffineModel, point: Array, state: Array, seed: int) -> None:
        self._model = model
        self._speed = float(norm(model.case.layout.velocity(state)))
        counts = projection_counts(zones=1)
        self._rows = Layout({"outputs": len(model.case.outputs), **counts})
        self._tests = adjoints(model, point, state, counts, seed).tests
        self._mixing = mixing_viscosity(model, state)
        self._resistance = model.data(point).viscosity.mean(axis=0) + self._mixing

    def errors(self, scales: Scales, values: Array, flows: Approximations, rows: Array) -> Errors:
        """Return the errors of some `rows` of a batch of `flows`, whose parameters are `values`."""
        model = self._model
        case = model.case
        layout = case.layout
        values = values[rows]
        data = model.batch_data(values)
        states = flows.states(rows)
        residual = residuals(model, data, states, flows.balancing_pressure)
        tested = self._rows.parts(residual @ self._tests.T)
        sizes = np.array([scales.fields(own, state) for own, state in zip(data, states, strict=True)])

        # The velocity's error is the residual over the local viscosity.
        ratios = self._resistance / (np.array([own.viscosity.mean(axis=0) for own in data]) + self._mixing)
        at_nodes = np.tile((model.space.cell_average @ ratios.T).T, model.space.dimension)
        velocity_tests = layout.velocity(self._rows.part(self._tests.T, VELOCITY).T)
        tested[VELOCITY] = (layout.velocity(residual) * at_nodes) @ velocity_tests.T
        in_fields = layout.table({name: norm(tested[name], axis=1) for name in layout.names})

        softness = np.exp(np.log(ratios).mean(axis=1))
        speed_ratio = layout.column(sizes, VELOCITY) / (self._speed + np.finfo(float).tiny)
        raw_errors = rescaled_errors(case, tested["outputs"], softness, speed_ratio)
        raw = model.raw_outputs(values, states) if case.has_expressions else np.zeros_like(raw_errors)
        return Errors(relative(in_fields, sizes), reported_change(case, values, raw, -raw_errors))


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

    def errors(self, values: Array, solved: Array, flows: Approximations) -> Errors:
        """Return the errors of the `flows` that are `solved`, at the parameters `values` (B, m)."""
        model = self._model
        result = Errors.unknown(model.case, len(values))
        shares = self._anchors.share_out(values, np.flatnonzero(solved))
        tasks = [(self._at_anchors[anchor], rows) for anchor, own in shares for rows in in_chunks(model, own)]

        def run(task: tuple[_Adjoints, Array]) -> None:
            at_anchor, rows = task
            with np.errstate(all="ignore"):
                result.put(rows, at_anchor.errors(self._scales, values, flows, rows))

        thread_map(run, tasks)
        return result
