"""Iterations that solve a dense system at every step: Algorithms 3 and 4, Newton's method, continuation."""

from typing import NamedTuple

import numpy as np

from .._backends.generic import matvec
from .._types import Array, DeviceArray
from .batch import Outcome, Roster, amend, replace_rows, take
from .bicgstab import Preconditioner, bicgstab
from .system import Samples, System

_NEWTON_STEPS = 10
_STAGES = 24
_ROUGH = 1e-3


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
        rhs = system.xp.concat(
            [rhs, samples.pressure_rhs, system.xp.zeros_like(samples.pressure_rhs)], axis=1
        )
    return Dense(system.stokes(samples.viscosity, saddle), rhs, samples.boundary, samples.scale)


def _convect(
    system: System, dense: Dense, linear: DeviceArray, x: DeviceArray, newton: bool | None
) -> DeviceArray:
    """`linear` plus the convection term of `x`, or plus its matrix if `newton` is given."""
    xp, saddle = system.xp, x.shape[1] > system.k
    n = system.k + saddle * system.pressure_modes
    convection = system.convection("enriched" if saddle else "velocity")
    whole = system.whole(dense.boundary, x[:, :n])
    term = convection.apply(whole) if newton is None else convection.linearize(whole, newton)
    if dense.inertia is not None:
        term = term * (dense.inertia if newton is None else dense.inertia[..., None])
    if not saddle:
        return linear + term
    if newton is None:
        return xp.concat([linear[:, :n] + term, linear[:, n:]], axis=1)
    top = xp.concat([linear[:, :n, :n] + term, linear[:, :n, n:]], axis=2)
    return xp.concat([top, linear[:, n:, :]], axis=1)


def matrix(system: System, dense: Dense, x: DeviceArray, newton: bool) -> DeviceArray:
    """Picard's or Newton's matrix at `x`."""
    return _convect(system, dense, dense.stokes, x, newton)


def iterate(
    system: System,
    dense: Dense,
    newton: bool,
    tol: float | Array,
    limit: int,
    preconditioner: Preconditioner | None = None,
    start: DeviceArray = None,
) -> Outcome:
    """Picard's or Newton's iteration from the Stokes solution: direct, or BiCGSTAB if given a preconditioner."""
    backend, roster = system.backend, Roster(system.backend, dense.rhs.shape[0])
    krylov_steps, tols = np.zeros_like(roster.iterations), np.broadcast_to(tol, roster.active.shape)

    def solve(matrices: DeviceArray, rhs: DeviceArray) -> DeviceArray:
        if preconditioner is None:
            return backend.solve(matrices, rhs)
        outcome = bicgstab(backend, matrices, rhs, preconditioner, dense.scale * (float(tols.min()) / 10))
        krylov_steps[roster.active] += outcome.linear_iterations
        return outcome.x

    x = solve(dense.stokes, dense.rhs) if start is None else start
    for step in range(limit + 1):
        residual = _convect(system, dense, matvec(dense.stokes, x) - dense.rhs, x, None)
        size = system.relative_norms(residual, dense.scale)
        done = size <= tols[roster.active]
        leaving = done | ~(size < 1e8) | (step == limit)
        if leaving.any():
            rows = roster.retire(leaving, done, step, x)
            if rows is None:
                break
            x, residual = (system.xp.take(part, rows, axis=0) for part in (x, residual))
            dense, preconditioner = take(backend, dense, rows), preconditioner and preconditioner.take(rows)
        x = x - solve(matrix(system, dense, x, newton), residual)
    return Outcome(roster.results()[0], roster.converged, roster.iterations, krylov_steps)


def continuation(
    system: System, dense: Dense, tol: float, limit: int, preconditioner: Preconditioner | None = None
) -> Outcome:
    """Newton's method from the Stokes solution. Where it fails, the convection is turned up by stages."""
    backend, count = system.backend, dense.rhs.shape[0]
    reached, stride = np.zeros(count), np.ones(count)
    outcome = iterate(system, dense, True, tol, 0, preconditioner)
    for _ in range(_STAGES):
        left = np.flatnonzero(~outcome.converged & (stride > 1e-3) & (outcome.iterations < limit))
        if not len(left):
            break
        rows, inertia = backend.indices(left), np.minimum(1, reached[left] + stride[left])
        stage = take(backend, dense, rows)._replace(inertia=backend.upload(inertia[:, None]))
        start = system.xp.take(outcome.x, rows, axis=0)
        tols = np.where(inertia < 1, max(tol, _ROUGH), tol)
        steps = min(_NEWTON_STEPS, limit - int(outcome.iterations[left].max()))
        tried = iterate(system, stage, True, tols, steps, preconditioner and preconditioner.take(rows), start)
        good = np.flatnonzero(tried.converged)
        x = replace_rows(backend, start, good, system.xp.take(tried.x, backend.indices(good), axis=0))
        stride[left] = (inertia - reached[left]) * np.where(tried.converged, 1.5, 1 / 3)
        reached[left[good]] = inertia[good]
        outcome = amend(
            backend, outcome, left, tried._replace(x=x, converged=tried.converged & (inertia == 1))
        )
    return outcome
