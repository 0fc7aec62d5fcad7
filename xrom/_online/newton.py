"""Newton's iteration on a batch of reduced equations of any kind, and Picard's where they take his steps."""

import numpy as np

from .._types import Array, DeviceArray
from .batch import ActiveSet, Outcome
from .equations import ReducedEquations

_DIVERGED = 1e8  # a relative residual or step


def iterate(equations: ReducedEquations, x: DeviceArray, tol: float | Array, limit: int) -> Outcome:
    """Take up to `limit` of the equations' own steps from `x`, until each sample's progress is within its `tol`.

    A sample that fails keeps its last iterate.
    """
    xp = equations.backend.xp
    active = ActiveSet(equations.backend, x.shape[0])
    linear_iterations = np.zeros_like(active.iterations)
    change = None
    for number in range(limit + 1):
        sizes, residual = equations.progress(x, change)
        done = sizes <= (tol[active.samples] if isinstance(tol, np.ndarray) else tol)
        leaving = done | ~(sizes < _DIVERGED) if number < limit else np.ones_like(done)
        if leaving.any():
            staying = active.retire(leaving, done, number, x)
            if staying is None:
                break
            equations = equations.take(staying)
            x = xp.take(x, staying, axis=0)
            residual = None if residual is None else xp.take(residual, staying, axis=0)
        change, taken = equations.step(x, residual)
        if taken is not None:
            linear_iterations[active.samples] += taken
        x = x - change
    (solutions,) = active.results()
    return Outcome(solutions, active.converged, active.iterations, linear_iterations)
