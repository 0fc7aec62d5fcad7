"""Solving a batch of an affine case's reduced equations, in chunks, by the method that was asked for."""

from collections.abc import Callable

from ..._case.case import Weights
from ..._online.affine import fast
from ..._online.affine.convection import Test
from ..._online.affine.dense import DenseEquations, by_inertia, from_stokes_flow
from ..._online.affine.starts import Starts, from_snapshots
from ..._online.affine.system import Samples, System
from ..._online.batch import Outcome, join, retried, take
from ..._paper.bicgstab import Preconditioner
from ..._paper.reduced_picard import KrylovEquations, SaddleEquations
from ..._types import Array, DeviceArray
from ..settings import Settings

MakePreconditioner = Callable[[slice, Samples, DenseEquations], Preconditioner]
"""Gives the preconditioner of a chunk of the batch."""


def solve(
    system: System,
    weights: Weights,
    settings: Settings,
    starts: Starts,
    precondition: MakePreconditioner | None = None,
    guess: DeviceArray | None = None,
) -> Outcome:
    """Solve a batch for the coefficients of Z, as the `settings` ask. Those of a sample that failed are NaN."""
    backend = system.backend
    count = len(weights.viscosity)
    if count == 0:
        return Outcome.untried(backend.zeros(0, system.k))

    def by_default(chunk: slice) -> Outcome:
        with backend.small_work():
            own_guess = None if guess is None else guess[chunk, ...]
            return _solve_by_default(system, system.samples(weights.at(chunk)), settings, own_guess, starts.at(chunk))

    def as_asked(chunk: slice) -> Outcome:
        samples = system.samples(weights.at(chunk))
        equations = _equations_for(system, samples, settings.method)
        if precondition is not None:
            equations = equations.preconditioned(precondition(chunk, samples, equations), settings.tol)
        solver = by_inertia if settings.method == "auto" else from_stokes_flow
        outcome = solver(equations, settings.tol, settings.limit)
        return outcome._replace(x=outcome.x[:, : system.k])

    with backend.scope():
        if settings.method == "auto" and precondition is None:
            _ = system.factorize  # made here, not by each thread
            parts = backend.map(by_default, system.vector_chunks(count))
        else:
            test: Test = "enriched" if settings.method == "picard" else "velocity"
            parts = backend.map(as_asked, system.dense_chunks(count, test))
        outcome: Outcome = join(backend, parts)
        return outcome.with_failures_blank(backend)


def _equations_for(system: System, samples: Samples, method: str) -> KrylovEquations:
    """Return the equations that a `method` iterates on: the paper's for Picard's, and otherwise those on Z alone."""
    if method == "picard":
        return SaddleEquations.of(system, samples)
    return KrylovEquations.like(DenseEquations.of(system, samples))


def _solve_by_default(
    system: System, samples: Samples, settings: Settings, guess: DeviceArray | None, starts: Starts
) -> Outcome:
    """Solve by Anderson's method; what stalls, by Newton's from the snapshots; and the rest by continuation."""
    backend = system.backend

    def equations(rows: Array) -> DenseEquations:
        return DenseEquations.of(system, take(backend, samples, backend.indices(rows)))

    def by_snapshots(rows: Array, steps: int) -> Outcome:
        return from_snapshots(equations(rows), starts.at(rows), settings.tol, steps)

    def by_continuation(rows: Array, steps: int) -> Outcome:
        return by_inertia(equations(rows), settings.tol, steps)

    if starts.first:
        outcome = Outcome.untried(backend.zeros(len(starts.values), system.k))
    else:
        patience = fast.patience_for(system)
        patience = patience._replace(steps=min(patience.steps, settings.limit))
        outcome = fast.solve_fast(system, samples, settings.tol, patience, guess)
    for attempt in (by_snapshots, by_continuation):
        outcome = retried(backend, outcome, settings.limit, attempt, system.dense_chunks)
    return outcome
