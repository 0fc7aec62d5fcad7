"""The batched solver: Anderson acceleration of x <- A^-1 (b - N(x)), with one factorisation of A a sample."""

import numpy as np

from .._anderson import Anderson
from .._types import DeviceArray
from .batch import Outcome, Roster
from .system import Samples, System

DEPTH = 12
STEPS = 48
_ROUGH_STEPS = 3  # So many first steps may evaluate the convection in single precision,
_ROUGH_FLOOR = 1e-4  # unless the residual falls below this.
_REFRESH_EVERY = 8


def solve_fast(system: System, samples: Samples, tol: float, limit: int, start: DeviceArray = None) -> Outcome:
    """Samples that stall are returned unconverged, with their last iterate.

    The iteration tracks y = A x instead of multiplying by A, which is costly with many viscosity terms.
    The factors' rounding makes y drift, so it is now and then recomputed; and a sample has converged
    only if its true residual says so at the end.
    """
    xp, viscous = system.xp, system.velocity_rows.apply
    viscosity, boundary, rhs, _, scale = samples
    roster, mixer = Roster(system.backend, rhs.shape[0]), Anderson(xp, DEPTH)
    factors, convection = system.factorize(viscosity), system.convection()
    x, y = (factors.solve(rhs), rhs) if start is None else (start, viscous(viscosity, start))
    rough_steps = _ROUGH_STEPS if start is None and limit > _ROUGH_STEPS else 0
    refresh_every = _REFRESH_EVERY if tol > 1e-9 else 1
    for step in range(limit + 1):
        rough = step < rough_steps
        if step and not rough and (step - rough_steps) % refresh_every == 0:
            y = viscous(viscosity, x)
        image = rhs - (convection.apply_roughly if rough else convection.apply)(system.whole(boundary, x))
        residual = image - y
        size = system.relative_norms(residual, scale)
        done = (size <= 0.95 * tol) & (not rough)
        if rough and size.max() < max(tol, _ROUGH_FLOOR):
            rough_steps = step + 1
        # Leave what is not on course to converge in about `STEPS` steps.
        leaving = done | ~(size < 1e3 * 0.6**step + 10 * tol) | (step == limit)
        if leaving.any():
            rows = roster.retire(leaving, done, step, x, image)
            if rows is None:
                break
            x, y, image, residual, viscosity, boundary, rhs, scale = (
                xp.take(part, rows, axis=0) for part in (x, y, image, residual, viscosity, boundary, rhs, scale)
            )
            factors = factors.take(rows)
            mixer.keep(rows)
        mixed = mixer.step(residual, image)
        x, y = x + factors.solve(mixed - y), mixed
    x, image = roster.results()
    converged = system.relative_norms(image - viscous(samples.viscosity, x), samples.scale) <= tol
    return Outcome(x, converged, roster.iterations, np.zeros_like(roster.iterations))
