"""One entry to all the reduced solvers: it checks the options, cuts the batch into chunks and falls back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._case.case import Weights
from .._errors import check_choice, check_integer, check_positive
from .._types import Array, DeviceArray
from . import fast, preconditioners
from .batch import Outcome, amend, join, take
from .bicgstab import Preconditioner
from .linearized import Dense, assemble, continuation, iterate
from .system import Samples, System

_LIMITS = {"auto": 300, "picard": 100, "newton": 100}  # nonlinear steps, by method
FLOAT32_TOL = 1e-5

MakePreconditioner = Callable[[slice, Samples, Dense], Preconditioner]


@dataclass(frozen=True)
class Settings:
    method: str
    tol: float
    limit: int
    preconditioner: str | None = None  # None for direct solves

    @staticmethod
    def checked(
        precision: str, method: str, tol: float, limit: int | None, linear_solver: str, preconditioner: str | None
    ) -> "Settings":
        check_choice("method", method, _LIMITS)
        check_choice("linear solver", linear_solver, ("direct", "bicgstab"))
        if preconditioner is not None:
            check_choice("preconditioner", preconditioner, preconditioners.NAMES)
        tol = max(check_positive("tol", tol, 1), FLOAT32_TOL if precision == "float32" else 0)
        limit = _LIMITS[method] if limit is None else check_integer("max_iterations", limit, 1)
        return Settings(method, tol, limit, (preconditioner or "stokes") if linear_solver == "bicgstab" else None)


def dense_chunks(system: System, count: int, saddle: bool = False) -> list[slice]:
    """A batch in pieces whose dense systems fit at once."""
    n = system.k + 2 * saddle * system.pressure_modes
    convection = system.convection("enriched" if saddle else "velocity")
    return system.backend.chunks(count, 6 * n * n + n * convection.workspace // 16)


def vector_chunks(system: System, count: int) -> list[slice]:
    """A batch in pieces that fit at once in the batched solver."""
    vectors = system.k * (system.terms + 6 * fast.DEPTH) + system.convection().workspace
    return system.backend.chunks(count, system.backend.factor_size(system.k) + vectors)


def solve(
    system: System,
    weights: Weights,
    settings: Settings,
    precondition: MakePreconditioner | None = None,
    start: DeviceArray = None,
) -> Outcome:
    """The coefficients of Z for a batch. Those of a sample that failed are NaN."""
    backend, count = system.backend, len(weights.viscosity)
    batched, saddle = settings.method == "auto" and precondition is None, settings.method == "picard"

    def run(chunk: slice) -> Outcome:
        samples = system.samples(weights.at(chunk))
        if batched:
            with backend.small_work():
                outcome = _solve_batched(system, samples, settings, None if start is None else start[chunk, ...])
        else:
            dense = assemble(system, samples, saddle)
            preconditioner = precondition and precondition(chunk, samples, dense)
            if settings.method == "auto":
                outcome = continuation(system, dense, settings.tol, settings.limit, preconditioner)
            else:
                outcome = iterate(system, dense, not saddle, settings.tol, settings.limit, preconditioner)
        x = outcome.x[:, : system.k]
        if not outcome.converged.all():
            x = x * backend.upload(np.where(outcome.converged, 1, np.nan)[:, None])
        return outcome._replace(x=x)

    with backend.scope():
        if count == 0:
            return Outcome(backend.zeros(0, system.k), np.zeros(0, dtype=bool), *np.zeros((2, 0), dtype=np.int64))
        if batched:
            _ = system.factorize  # made here, not by each thread
        chunks = vector_chunks(system, count) if batched else dense_chunks(system, count, saddle)
        return join(backend, backend.map(run, chunks))


def _solve_batched(system: System, samples: Samples, settings: Settings, start: DeviceArray) -> Outcome:
    backend = system.backend
    outcome = fast.solve_fast(system, samples, settings.tol, min(fast.STEPS, settings.limit), start)
    if outcome.converged.all():
        return outcome
    stalled = np.flatnonzero(~outcome.converged & (outcome.iterations < settings.limit))
    for chunk in dense_chunks(system, len(stalled)) if len(stalled) else []:
        rows: Array = stalled[chunk]
        dense = assemble(system, take(backend, samples, backend.indices(rows)), False)
        retry = continuation(system, dense, settings.tol, settings.limit - int(outcome.iterations[rows].max()))
        outcome = amend(backend, outcome, rows, retry)
    return outcome
