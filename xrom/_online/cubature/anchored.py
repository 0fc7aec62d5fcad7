"""Solving the cubature equations: Anderson's method on the inverse Newton matrix of each sample's anchor."""

import numpy as np

from ..._backends.generic import ChosenProducts
from ..._types import Array, DeviceArray
from ..batch import ActiveSet, Outcome
from .equations import CubatureEquations

_DEPTH = 16
_PATIENCE = 5  # steps that gain nothing, after which a sample has reached rounding or is lost
_GAIN = 0.9  # A step gains if it is smaller than this share of the least so far.


def solve_anchored(
    equations: CubatureEquations, guess: DeviceArray, anchors: Array, inverses: ChosenProducts, tol: float, limit: int
) -> Outcome:
    """Solve a batch from a `guess`, until the step is `tol` times the flow, or for `limit` steps.

    `anchors` (B,) says which of the `inverses` each sample takes. A sample that fails keeps its last iterate.
    """
    backend = equations.backend
    xp = backend.xp
    active = ActiveSet(backend, len(anchors))
    mixer = backend.mixer(_DEPTH)
    x = equations.start(guess)
    least_step = np.full(len(anchors), np.inf)
    idle_steps = np.zeros(len(anchors), dtype=int)
    for number in range(1, limit + 1):
        step = inverses(equations.residual(x), anchors)
        improved = x - step
        sizes = equations.step_sizes(improved, step)
        if number == 1:  # The mixer weighs each field's steps by that field's size.
            weights = backend.upload(1 / sizes.field_sizes) @ equations.system.unknowns.membership

        idle_steps = np.where(sizes.overall < _GAIN * least_step, 0, idle_steps + 1)
        least_step = np.fmin(least_step, sizes.overall)
        stuck = (idle_steps >= _PATIENCE) | (number == limit)
        done = (sizes.relative <= tol) | (stuck & sizes.is_rounding)
        leaving = done | stuck | ~np.isfinite(sizes.relative)
        if leaving.any():
            staying = active.retire(leaving, done, number, improved)
            if staying is None:
                break
            mixer.keep(staying)
            equations = equations.take(staying)
            anchors = anchors[~leaving]
            least_step = least_step[~leaving]
            idle_steps = idle_steps[~leaving]
            step = xp.take(step, staying, axis=0)
            improved = xp.take(improved, staying, axis=0)
            weights = xp.take(weights, staying, axis=0)
        x = mixer.step(step * weights, improved)
    (solutions,) = active.results()
    return Outcome(solutions, active.converged, active.iterations, np.zeros_like(active.iterations))


def solve_alone(equations: CubatureEquations, guess: DeviceArray, tol: float, limit: int) -> Outcome:
    """Solve one sample, with its own `guess` as its anchor."""
    inverse = equations.backend.inverse(equations.newton_matrices(guess).mT)[0, ...]
    return solve_anchored(equations, guess, np.zeros(1, dtype=int), lambda rows, _: rows @ inverse, tol, limit)
