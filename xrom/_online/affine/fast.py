"""The batched solver: Anderson acceleration of x <- A^-1 (b - N(x)), with one factorisation of A a sample."""

from typing import NamedTuple

import numpy as np

from ..._types import DeviceArray
from ..batch import ActiveSet, Outcome
from ..fused.steps import FusedSteps
from .steps import Steps
from .system import Samples, System

_MANY_MODES = 128
FLOAT32_TOL = 1e-5  # the least residual that single precision reaches
_FLOAT32_STEPS = 3  # So many first steps may evaluate the convection in single precision,
_FLOAT32_FLOOR = 1e-4  # unless the residual falls below this.
_REFRESH_EVERY = 8


class Patience(NamedTuple):
    """How long the batched solver keeps on with a sample."""

    steps: int
    rate: float  # Its residual must fall by this factor in each step, on average.


BRIEF = Patience(steps=48, rate=0.6)
LONG = Patience(steps=100, rate=0.85)


def patience_for(system: System) -> Patience:
    """Return the patience that pays before Newton's method. With many modes, one of its steps costs a hundred."""
    return LONG if system.k > _MANY_MODES else BRIEF


def solve_fast(
    system: System, samples: Samples, tol: float, patience: Patience, start: DeviceArray | None = None
) -> Outcome:
    """Solve a batch by Anderson acceleration, with one factorisation of each sample's viscous matrix A.

    Samples that outlast the `patience` are returned unconverged, with their last iterate.

    The iteration tracks y = A x instead of multiplying by A, which is costly with many viscosity terms.
    The factors' rounding makes y drift, so it is now and then recomputed; and a sample has converged
    only if its true residual says so at the end.
    """
    limit, rate = patience
    active = ActiveSet(system.backend, samples.rhs.shape[0])
    kernels = system.backend.kernels
    steps = FusedSteps(kernels, system, samples, active, start) if kernels else Steps(system, samples, active, start)
    convection = system.convection()
    float32_steps = _FLOAT32_STEPS if start is None and limit > _FLOAT32_STEPS else 0
    refresh_every = _REFRESH_EVERY if tol > 1e-9 else 1
    for step in range(limit + 1):
        in_float32 = step < float32_steps
        refresh_is_due = not in_float32 and (step - float32_steps) % refresh_every == 0
        if step > 0 and refresh_is_due:
            steps.refresh()
        apply = convection.apply_in_float32 if in_float32 else convection.apply
        size = steps.residual_norms(apply(steps.coefficients()))
        done = (size <= 0.95 * tol) & (not in_float32)
        if in_float32 and size.max() < max(tol, _FLOAT32_FLOOR):
            float32_steps = step + 1
        on_course = size < 1e3 * rate**step + 10 * tol
        leaving = done | ~on_course | (step == limit)
        if leaving.any():
            steps.retire(leaving, done, step)
            if leaving.all():
                break
        steps.advance()
    x, image = steps.results()
    true_residual = image - system.velocity_rows.apply(samples.viscosity, x)
    converged = system.relative_norms(true_residual, samples.scale) <= tol
    return Outcome(x, converged, active.iterations, np.zeros_like(active.iterations))
