"""Quick error estimates for the search's many trials: the residual, tested with adjoints at the nearest centre.

They cost no solve, and are right to a factor of about two. Validation uses the careful estimate.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from ..._case.results import reported_change, rescaled_errors
from ..._case.sampling import CHECKING, Sampler
from ..._full_model.affine import AffineModel
from ..._full_model.anchors import mixing_viscosity
from ..._full_model.estimate import Errors
from ..._full_model.indicators import Vectors, in_chunks, residuals
from ..._full_model.model import side_by_side
from ..._full_model.scales import Scales, relative
from ..._records.patches import velocity_projections
from ..._runtime.threads import serial_blas, thread_map
from ..._types import Array
from ..adjoints import adjoints, output_slopes

_CENTERS_FOR_EACH_PARAMETER = 3
_MOST_CENTERS = 24


class _Center:
    def __init__(self, model: AffineModel, point: Array, velocity: Array, seed: int) -> None:
        self._model = model
        self._speed = float(norm(velocity))
        viscosity = model.data(point).viscosity
        factor = model.saddle.factor(viscosity, velocity, newton=True)
        one_zone = np.zeros(model.space.n_cells, dtype=int)
        self._tests, self._pressure_tests = adjoints(
            model, factor, output_slopes(model, point, velocity), one_zone, seed
        )
        self._mixing = mixing_viscosity(model, velocity)
        self._resistance = viscosity.mean(axis=0) + self._mixing

    def errors(self, scales: Scales, values: Array, vectors: Vectors, rows: Array) -> Errors:
        model = self._model
        outputs = len(self._model.forms)
        data = model.batch_data(values[rows])
        velocity, pressure = vectors(rows)
        momentum, continuity, pressure = residuals(model, data, velocity, pressure)
        pressure_start = outputs + velocity_projections(1)
        tested = momentum @ self._tests.T + continuity @ self._pressure_tests.T
        # The velocity's error is the residual over the local viscosity.
        ratios = self._resistance / (np.array([one.viscosity.mean(axis=0) for one in data]) + self._mixing)
        momentum *= np.tile((model.space.cell_average @ ratios.T).T, model.space.dimension)
        in_velocity = norm(momentum @ self._tests[outputs:pressure_start].T, axis=1)
        in_pressure = norm(tested[:, pressure_start:], axis=1)
        sizes = np.array([scales.fields(*flow) for flow in zip(data, velocity, pressure, strict=True)])
        softness = np.exp(np.log(ratios).mean(axis=1))
        speed_ratio = sizes[:, 0] / (self._speed + np.finfo(float).tiny)
        in_outputs = rescaled_errors(model.case, tested[:, :outputs], softness, speed_ratio)
        case = model.case
        raw = np.zeros_like(in_outputs)
        if case.has_expressions:
            raw = model.raw_outputs(values[rows], velocity, pressure)
        in_outputs = reported_change(case, values[rows], raw, -in_outputs)
        return Errors(relative(in_velocity, sizes[:, 0]), relative(in_pressure, sizes[:, 1]), in_outputs)


class Screen:
    def __init__(self, model: AffineModel, scales: Scales, velocities: Callable[[Array], Array]) -> None:
        """Prepare the quick estimates. `velocities` gives approximate flows at some parameters."""
        self._model = model
        self._scales = scales
        parameters = model.case.parameters
        count = min(_CENTERS_FOR_EACH_PARAMETER * len(parameters.names), _MOST_CENTERS)
        self._points = parameters.cluster_centers(Sampler(model.case, "mixed", 0, stream=CHECKING).draw(512, 1), count)
        flows = velocities(self._points)

        def center(model: AffineModel, number: int) -> _Center:
            with serial_blas():
                return _Center(model, self._points[number], flows[number], number)

        self._centers = side_by_side(model, center, range(len(self._points)))

    def errors(self, values: Array, solved: Array, vectors: Vectors) -> Errors:
        model = self._model
        result = Errors.unknown(len(values), len(self._model.forms))
        nearest = model.case.parameters.distances(values, self._points).argmin(axis=1)
        tasks = [
            (center, rows)
            for number, center in enumerate(self._centers)
            for rows in in_chunks(model, np.flatnonzero(solved & (nearest == number)))
        ]

        def run(task: tuple[_Center, Array]) -> None:
            center, rows = task
            with np.errstate(all="ignore"):
                for column, part in zip(result, center.errors(self._scales, values, vectors, rows), strict=True):
                    column[rows] = part

        thread_map(run, tasks)
        return result
