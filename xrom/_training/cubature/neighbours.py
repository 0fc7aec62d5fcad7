"""A snapshot's neighbours: the flows a very short step away along each parameter.

One factorisation gives them all, for a back-substitution each. Their differences from the snapshot are its derivatives,
and each of those enriches the bases about as much as another snapshot would.
"""

import numpy as np

from ..._expressions.parameters import Parameters
from ..._fem.data import Data
from ..._full_model.indicators import residuals
from ..._full_model.nonaffine import NonAffineModel
from ..._motion.motion import FoldError
from ..._numerics.direct.solver import SingularError
from ..._runtime.threads import serial_blas
from ..._types import Array

STEP = 1e-4  # of the unit box. A shorter one would magnify the rounding of data that sit on a large level.
REACH = 0.06  # of the unit box: how far from its snapshot a derivative must serve
_SETTLED = 1e-2  # of a derivative: the most that a second pass may change it
_INTERPOLATED_STEP = 0.01


def neighbouring(parameters: Parameters, values: Array, step: float = STEP) -> Array:
    """Return the samples (B, m, m) that are a `step` from `values` (B, m) along each parameter, towards the middle."""
    unit = parameters.spread(values)[:, None]
    is_own = np.eye(values.shape[1], dtype=bool)
    moved = parameters.from_unit(unit + np.where(unit < 0.5, step, -step), logarithmic=True)
    return np.where(is_own, moved, values[:, None])


def neighbours_of(model: NonAffineModel, point: Array, data: Data, state: Array) -> Array:
    """Return the states (m, size) of a converged flow's neighbours. One that has no derivative is NaN."""
    layout = model.case.layout
    try:
        with serial_blas(), np.errstate(all="ignore"):
            factor = model.saddle_of(data).newton(data, state)
            others = model.batch_data(neighbouring(model.case.parameters, point[None])[0])
            left_over = data.residual(state)  # It is not far below what so short a step adds.

            def conformed(states: Array) -> Array:
                return np.array([other.conformed(own) for other, own in zip(others, states, strict=True)])

            def improved(states: Array) -> Array:
                return conformed(states - factor.solve(residuals(model, others, states) - left_over))

            first = improved(conformed(np.tile(state, (len(point), 1))))
            second = improved(first)
    except (SingularError, FoldError):
        return np.full((len(point), len(state)), np.nan)
    allowed = _SETTLED * np.maximum(layout.norms(second - state), STEP * _SETTLED * layout.norms(state))
    settled = np.all(layout.norms(second - first) <= allowed, axis=1, keepdims=True)
    return np.where(settled, second, np.nan)


def with_neighbours(parameters: Parameters, values: Array, rows: Array, neighbours: Array) -> tuple[Array, Array]:
    """Return samples and rows between which to interpolate: the snapshots' own, and then some along their derivatives.

    `rows` (B, n) are of the snapshots at `values`, and `neighbours` (B, m, n) are the same of their neighbours.
    """
    farther = rows[:, None] + (neighbours - rows[:, None]) * (_INTERPOLATED_STEP / STEP)
    known = np.isfinite(farther.sum(axis=2))
    places = neighbouring(parameters, values, _INTERPOLATED_STEP)
    return np.vstack([values, places[known]]), np.vstack([rows, farther[known]])
