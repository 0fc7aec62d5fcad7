"""Iterations that solve a dense system at every step: Algorithms 3 and 4, Newton's method, continuation."""

from typing import NamedTuple

import numpy as np

from ..._backends.generic import matvec
from ..._paper.bicgstab import Preconditioner, bicgstab
from ..._types import Array, DeviceArray
from ..batch import ActiveSet, Outcome, amend, replace_rows, take
from .convection import Convection
from .system import Samples, System

_NEWTON_STEPS = 10
_STAGES = 24
_STAGE_TOL = 1e-3  # the residual at which a stage of the continuation counts as solved


class Dense(NamedTuple):
    """A batch's equations, stokes x + N(x) = rhs, on Z alone or on the paper's [Z, R, Q_p]."""

    stokes: DeviceArray  # (B, n, n)
    rhs: DeviceArray  # (B, n)
    boundary: DeviceArray
    scale: DeviceArray
    inertia: DeviceArray = None  # (B, 1): a factor on N, for continuation


def assemble(system: System, samples: Samples, saddle: bool) -> Dense:
    rhs = samples.rhs
    if saddle:
        rhs = system.xp.concat([rhs, samples.pressure_rhs, system.xp.zeros_like(samples.pressure_rhs)], axis=1)
    return Dense(system.stokes(samples.viscosity, saddle), rhs, samples.boundary, samples.scale)


def _convection(system: System, dense: Dense, x: DeviceArray) -> tuple[Convection, DeviceArray, int]:
    """Return the convection term that suits `x`, the coefficients that it takes, and its number of rows."""
    saddle = x.shape[1] > system.k
    n = system.k + system.pressure_modes if saddle else system.k
    return system.convection("enriched" if saddle else "velocity"), system.with_lifts(dense.boundary, x[:, :n]), n


def residual(system: System, dense: Dense, x: DeviceArray) -> DeviceArray:
    convection, whole, n = _convection(system, dense, x)
    term = convection.apply(whole)
    linear = matvec(dense.stokes, x) - dense.rhs
    if dense.inertia is not None:
        term = term * dense.inertia
    return linear + term if n == x.shape[1] else system.xp.concat([linear[:, :n] + term, linear[:, n:]], axis=1)


def matrix(system: System, dense: Dense, x: DeviceArray, newton: bool) -> DeviceArray:
    """Return Picard's or Newton's matrix at `x`: (B, n, n). It is built transposed, which is LAPACK's order."""
    convection, whole, n = _convection(system, dense, x)
    term = convection.linearize(whole, newton).mT
    stokes = dense.stokes
    if dense.inertia is not None:
        term = term * dense.inertia[..., None]
    if n == x.shape[1]:
        return (stokes + term).mT
    top = system.xp.concat([stokes[:, :n, :n] + term, stokes[:, :n, n:]], axis=2)
    return system.xp.concat([top, stokes[:, n:, :]], axis=1).mT


def _take(preconditioner: Preconditioner | None, rows: DeviceArray) -> Preconditioner | None:
    return None if preconditioner is None else preconditioner.take(rows)


def iterate(
    system: System,
    dense: Dense,
    newton: bool,
    tol: float | Array,
    limit: int,
    preconditioner: Preconditioner | None = None,
    start: DeviceArray = None,
) -> Outcome:
    """Solve by Picard's or Newton's iteration from the Stokes solution, with BiCGSTAB if given a preconditioner."""
    backend = system.backend
    active = ActiveSet(system.backend, dense.rhs.shape[0])
    krylov_steps = np.zeros_like(active.iterations)
    tols = np.broadcast_to(tol, active.samples.shape)

    def solve(matrices: DeviceArray, rhs: DeviceArray) -> DeviceArray:
        if preconditioner is None:
            return backend.solve(matrices, rhs)
        outcome = bicgstab(backend, matrices, rhs, preconditioner, dense.scale * (float(tols.min()) / 10))
        krylov_steps[active.samples] += outcome.linear_iterations
        return outcome.x

    x = solve(dense.stokes.mT, dense.rhs) if start is None else start
    for step in range(limit + 1):
        defect = residual(system, dense, x)
        size = system.relative_norms(defect, dense.scale)
        done = size <= tols[active.samples]
        leaving = done | ~(size < 1e8) | (step == limit)
        if leaving.any():
            rows = active.retire(leaving, done, step, x)
            if rows is None:
                break
            x, defect = (system.xp.take(part, rows, axis=0) for part in (x, defect))
            dense = take(backend, dense, rows)
            preconditioner = _take(preconditioner, rows)
        x = x - solve(matrix(system, dense, x, newton), defect)
    return Outcome(active.results()[0], active.converged, active.iterations, krylov_steps)


def continuation(
    system: System, dense: Dense, tol: float, limit: int, preconditioner: Preconditioner | None = None
) -> Outcome:
    """Solve by Newton's method from the Stokes solution. Where that fails, turn the convection up by stages."""
    backend = system.backend
    count = dense.rhs.shape[0]
    reached = np.zeros(count)
    stride = np.ones(count)
    outcome = iterate(system, dense, True, tol, 0, preconditioner)
    for _ in range(_STAGES):
        left = np.flatnonzero(~outcome.converged & (stride > 1e-3) & (outcome.iterations < limit))
        if not len(left):
            break
        rows = backend.indices(left)
        inertia = np.minimum(1, reached[left] + stride[left])
        stage = take(backend, dense, rows)._replace(inertia=backend.upload(inertia[:, None]))
        start = system.xp.take(outcome.x, rows, axis=0)
        tols = np.where(inertia < 1, max(tol, _STAGE_TOL), tol)
        steps = min(_NEWTON_STEPS, limit - int(outcome.iterations[left].max()))
        tried = iterate(system, stage, True, tols, steps, _take(preconditioner, rows), start)
        good = np.flatnonzero(tried.converged)
        x = replace_rows(backend, start, good, system.xp.take(tried.x, backend.indices(good), axis=0))
        stride[left] = (inertia - reached[left]) * np.where(tried.converged, 1.5, 1 / 3)
        reached[left[good]] = inertia[good]
        outcome = amend(backend, outcome, left, tried._replace(x=x, converged=tried.converged & (inertia == 1)))
    return outcome
