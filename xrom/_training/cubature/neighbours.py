"""A snapshot's neighbours: the flows a very short step away along each parameter.

One factorisation gives them all, for a back-substitution each. Their differences from the snapshot are its derivatives,
and each of those enriches the bases about as much as another snapshot would.
"""

import numpy as np

from ..._expressions.parameters import Parameters
from ..._fem.data import Data
from ..._fem.transport_data import TransportData
from ..._full_model.factor import Factor
from ..._full_model.nearby import NearbySamples
from ..._full_model.nonaffine import NonAffineModel
from ..._numerics.direct.solver import SingularError
from ..._reduced.cubature.guess import interpolation_shares
from ..._runtime.threads import serial_blas
from ..._types import Array
from ..checkpoint import Snapshots

STEP = 1e-4  # of the unit box. A shorter one would magnify the rounding of data that sit on a large level.
REACH = 0.06  # of the unit box: how far from its snapshot a derivative must serve
_SETTLED = 1e-2  # of a derivative: the most that the last pass may change it
_INTERPOLATED_STEP = 0.01


def neighbouring(parameters: Parameters, values: Array, step: float = STEP) -> Array:
    """Return the samples (B, m, m) that are a `step` from `values` (B, m) along each parameter, towards the middle."""
    unit = parameters.spread(values)[:, None]
    is_own = np.eye(values.shape[1], dtype=bool)
    moved = parameters.from_unit(unit + np.where(unit < 0.5, step, -step), logarithmic=True)
    return np.where(is_own, moved, values[:, None])


def neighbours_of(model: NonAffineModel, point: Array, data: Data, state: Array, nearby: Factor | None = None) -> Array:
    """Return the states (m, size) of a converged flow's neighbours. One that has no derivative is NaN.

    A `nearby` flow's factorisation is tried before the flow's own is made.
    """
    with serial_blas(), np.errstate(all="ignore"):
        samples = NearbySamples(model, data, np.vstack([point, neighbouring(model.case.parameters, point[None])[0]]))
        start = samples.conformed(np.tile(state, (1 + len(point), 1)))
        residuals = samples.residuals(start)
        left_over = residuals[0]  # It is not far below what so short a step adds.

        def by(factor: Factor, most_passes: int) -> Array:
            factor = factor.roughly(0.3 * _SETTLED)
            norms = model.case.layout.norms
            latest = samples.conformed(start - factor.solve(residuals - left_over))
            for _ in range(most_passes - 1):
                earlier = latest
                latest = samples.conformed(earlier - factor.solve(samples.residuals(earlier) - left_over))
                allowed = _SETTLED * np.maximum(
                    norms(latest - state), STEP * _SETTLED * model.case.layout.shared(norms(state))
                )
                settled = np.all(norms(latest - earlier) <= allowed, axis=1, keepdims=True)
                if settled.all():
                    break
            return np.where(settled, latest, np.nan)[1:]

        if nearby is not None and isinstance(data, TransportData):
            nearby = nearby.with_passive(data.couplings(state))
        if nearby is not None and np.isfinite(found := by(nearby, most_passes=3)).all():
            return found
        try:
            return by(model.saddle_of(data).newton(data, state), most_passes=2)
        except SingularError:
            return np.full((len(point), len(state)), np.nan)


def with_neighbours(parameters: Parameters, values: Array, rows: Array, neighbours: Array) -> tuple[Array, Array]:
    """Return samples and rows between which to interpolate: the snapshots' own, and then some along their derivatives.

    `rows` (B, n) are of the snapshots at `values`, and `neighbours` (B, m, n) are the same of their neighbours.
    """
    farther = rows[:, None] + (neighbours - rows[:, None]) * (_INTERPOLATED_STEP / STEP)
    known = np.isfinite(farther.sum(axis=2))
    places = neighbouring(parameters, values, _INTERPOLATED_STEP)
    return np.vstack([values, places[known]]), np.vstack([rows, farther[known]])


def interpolated_states(parameters: Parameters, snapshots: Snapshots, values: Array) -> Array:
    """Return states (B, size) at some `values`, between the `snapshots` and along their derivatives."""
    count, m = snapshots.parameters.shape
    # Interpolation is linear. So it is done on stand-ins, which say what to take of each state and each neighbour.
    stand_ins = np.eye(count * (1 + m))
    has_derivative = np.isfinite(snapshots.neighbours[:, :, 0]).ravel()
    of_neighbours = np.where(has_derivative[:, None], stand_ins[count:], np.nan).reshape(count, m, -1)
    places, rows = with_neighbours(parameters, snapshots.parameters, stand_ins[:count], of_neighbours)
    shares = interpolation_shares(parameters, places, np.full(m, m**-0.5), values) @ rows
    neighbours = snapshots.neighbours.reshape(count * m, -1)
    known = slice(None) if has_derivative.all() else has_derivative
    states: Array = shares[:, :count] @ snapshots.states + shares[:, count:][:, known] @ neighbours[known]
    return states
