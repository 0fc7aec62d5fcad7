"""Solving one sample that its anchor's matrix could not."""

import math
from dataclasses import replace

import numpy as np

from ..._case.anchors import Anchors
from ..._numerics.continuation import Strides, follow_one
from ..._online.batch import Outcome
from ..._online.cubature.anchored import solve_alone
from ..._online.newton import iterate
from ..._types import Array, DeviceArray
from .engine import CubatureEngine

_STAGE_STEPS = 20
_STAGE_TOL = 1e-3
_STRIDES = Strides(growth=2.0, shrinkage=0.5, least=1 / 256)
_POLISHING_MATRICES = 9
_FROZEN_SHARE = 0.25  # of the tolerance. A step at a frozen viscosity is about this part of the error.


def by_newton(
    engine: CubatureEngine, point: Array, guess: DeviceArray, tol: float, limit: int, *, frozen_viscosity: bool = False
) -> Outcome:
    """Solve one sample by Newton's method, from a `guess` (1, n), with a new matrix at every step."""
    equations = replace(engine.equations(point[None]), frozen_viscosity=frozen_viscosity)
    return iterate(equations, equations.start(guess), tol, limit)


def _nearest_solution(engine: CubatureEngine, point: Array) -> tuple[Array, Array]:
    """Return the parameters and the unknowns of the stored solution that is nearest to a sample."""
    stored = engine.trained.stored
    (nearest,) = Anchors(engine.trained.case.parameters, stored.parameters).nearest(point[None])
    return stored.parameters[nearest], stored.x[nearest]


def by_continuation(engine: CubatureEngine, point: Array, tol: float, limit: int) -> Outcome:
    """Solve one sample by continuation, along the line from the nearest stored solution."""
    origin, start = _nearest_solution(engine, point)
    x = engine.backend.upload(start[None])
    steps = 0

    def solve_at(sample: Array, aim: float) -> Outcome:
        nonlocal steps
        outcome = solve_alone(engine.equations(sample[None]), x, aim, min(_STAGE_STEPS, limit - steps))
        steps += int(outcome.iterations[0])
        return outcome

    def advance(goal: float) -> bool:
        nonlocal x
        outcome = solve_at(point if goal == 1 else origin + goal * (point - origin), max(tol, _STAGE_TOL))
        if outcome.converged[0]:
            x = outcome.x
        return bool(outcome.converged[0])

    arrived = follow_one(advance, lambda: steps < limit, _STRIDES)
    converged = arrived and tol >= _STAGE_TOL
    for _ in range(_POLISHING_MATRICES if arrived else 0):
        if converged or steps >= limit:
            break
        polished = solve_at(point, tol)
        x = polished.x
        converged = bool(polished.converged[0])
    return Outcome(x, np.array([converged]), np.array([steps]), np.zeros(1, dtype=np.int64))


def rescue(engine: CubatureEngine, point: Array, tol: float, limit: int) -> Outcome:
    """Solve one sample by continuation, or if the fluid thins too fast for that, by Kachanov's method.

    Newton's method diverges, even from close by, in a fluid that thins faster than the root of the shear rate.
    Freezing the viscosity in each step, as Kachanov does, is slower but converges for any fluid that thins.
    """
    if not engine.trained.case.shear_dependent:
        return by_continuation(engine, point, tol, limit)
    first = by_continuation(engine, point, tol, math.ceil(limit / 3))
    steps = int(first.iterations[0])
    if first.converged[0] or steps >= limit:
        return first
    _, start = _nearest_solution(engine, point)
    guess = engine.backend.upload(start[None])
    second = by_newton(engine, point, guess, _FROZEN_SHARE * tol, limit - steps, frozen_viscosity=True)
    return second._replace(iterations=steps + second.iterations)
