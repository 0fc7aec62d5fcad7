"""One entry to all the reduced solvers: it checks the options, cuts the batch into chunks and falls back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._case.case import Weights
from ..._errors import check_choice, check_integer, check_positive, warn
from ..._online.affine import fast
from ..._online.affine.dense import Dense, assemble, continuation, iterate
from ..._online.affine.starts import Starts, solve_from_snapshots
from ..._online.affine.steps import DEPTH
from ..._online.affine.system import Samples, System
from ..._online.batch import Outcome, amend, join, take
from ..._options import METHODS, PRECONDITIONER, REDUCED_ITERATIONS, SolveOptions
from ..._paper import preconditioners
from ..._paper.bicgstab import Preconditioner
from ..._types import Array, DeviceArray

MakePreconditioner = Callable[[slice, Samples, Dense], Preconditioner]


@dataclass(frozen=True)
class Settings:
    method: str
    tol: float
    limit: int
    preconditioner: str | None = None  # None for direct solves

    @staticmethod
    def checked(options: SolveOptions, precision: str) -> "Settings":
        check_choice("method", options.method, METHODS)
        check_choice("linear solver", options.linear_solver, ("direct", "bicgstab"))
        preconditioner = PRECONDITIONER if options.preconditioner is None else options.preconditioner
        check_choice("preconditioner", preconditioner, preconditioners.NAMES)
        if options.preconditioner is not None and options.linear_solver != "bicgstab":
            warn('A direct solve uses no preconditioner. Give linear_solver="bicgstab" (--linear-solver bicgstab) too.')
        tol = check_positive("tol", options.tol, 1)
        limit = REDUCED_ITERATIONS[options.method]
        if options.max_iterations is not None:
            limit = check_integer("max_iterations", options.max_iterations, 1)
        return Settings(
            method=options.method,
            tol=max(tol, fast.FLOAT32_TOL) if precision == "float32" else tol,
            limit=limit,
            preconditioner=preconditioner if options.linear_solver == "bicgstab" else None,
        )


def dense_chunks(system: System, count: int, saddle: bool = False) -> list[slice]:
    """Return a batch of `count` samples in pieces whose dense systems fit the memory at once."""
    n = system.k + 2 * system.pressure_modes if saddle else system.k
    convection = system.convection("enriched" if saddle else "velocity")
    return system.backend.chunks(count, 6 * n * n + n * convection.workspace // 16)


def vector_chunks(system: System, count: int) -> list[slice]:
    """Return a batch of `count` samples in pieces that fit the memory at once in the batched solver."""
    vectors = system.k * (system.terms + 6 * DEPTH) + system.convection().workspace
    return system.backend.chunks(count, system.backend.factor_size(system.k) + vectors)


def solve(
    system: System,
    weights: Weights,
    settings: Settings,
    starts: Starts,
    precondition: MakePreconditioner | None = None,
    start: DeviceArray = None,
) -> Outcome:
    """Solve a batch for the coefficients of Z, as the `settings` ask. Those of a sample that failed are NaN."""
    backend = system.backend
    count = len(weights.viscosity)
    batched = settings.method == "auto" and precondition is None
    saddle = settings.method == "picard"
    newton = settings.method == "newton"

    def run(chunk: slice) -> Outcome:
        if batched:
            with backend.small_work():
                samples = system.samples(weights.at(chunk))
                guess = None if start is None else start[chunk, ...]
                outcome = _solve_batched(system, samples, settings, guess, starts.at(chunk))
        else:
            samples = system.samples(weights.at(chunk))
            dense = assemble(system, samples, saddle)
            preconditioner = None if precondition is None else precondition(chunk, samples, dense)
            if settings.method == "auto":
                outcome = continuation(system, dense, settings.tol, settings.limit, preconditioner)
            else:
                outcome = iterate(system, dense, newton, settings.tol, settings.limit, preconditioner)
        x = outcome.x[:, : system.k]
        if not outcome.converged.all():
            x = x * backend.upload(np.where(outcome.converged, 1, np.nan)[:, None])
        return outcome._replace(x=x)

    with backend.scope():
        if count == 0:
            steps = np.zeros(0, dtype=np.int64)
            return Outcome(backend.zeros(0, system.k), np.zeros(0, dtype=bool), steps, steps.copy())
        if batched:
            _ = system.factorize  # made here, not by each thread
        chunks = vector_chunks(system, count) if batched else dense_chunks(system, count, saddle)
        return join(backend, backend.map(run, chunks))


def _solve_batched(system: System, samples: Samples, settings: Settings, start: DeviceArray, starts: Starts) -> Outcome:
    """Solve by Anderson's method; what stalls, by Newton's from the snapshots; and the rest by continuation."""
    backend = system.backend
    count = samples.rhs.shape[0]
    if starts.first:
        steps = np.zeros(count, dtype=np.int64)
        outcome = Outcome(backend.zeros(count, system.k), np.zeros(count, dtype=bool), steps, steps.copy())
    else:
        outcome = fast.solve_fast(system, samples, settings.tol, min(fast.STEPS, settings.limit), start)
    for from_snapshots in (True, False):
        stalled = np.flatnonzero(~outcome.converged & (outcome.iterations < settings.limit))
        if not len(stalled):
            break
        for chunk in dense_chunks(system, len(stalled)):
            rows: Array = stalled[chunk]
            dense = assemble(system, take(backend, samples, backend.indices(rows)), saddle=False)
            left = settings.limit - int(outcome.iterations[rows].max())
            if from_snapshots:
                retry = solve_from_snapshots(system, dense, starts.at(rows), settings.tol, left)
            else:
                retry = continuation(system, dense, settings.tol, left)
            outcome = amend(backend, outcome, rows, retry)
    return outcome
