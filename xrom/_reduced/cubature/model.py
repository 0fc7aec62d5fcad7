"""Solving a batch with a cubature model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._case.case import NOT_AFFINE
from ..._case.results import reported
from ..._errors import XromError
from ..._full_model.errors import Errors
from ..._full_model.nonaffine import NonAffineModel
from ..._online.batch import Outcome, amend
from ..._online.cubature import Inputs
from ..._options import SolveOptions
from ..._records.cubature import Cubature
from ..._types import Array, DeviceArray
from ..affine.solving import Settings
from ..flows import Flows
from ..reduced import Answers, Reduced, Request
from .coverage import Coverage
from .engine import Engine, Reading
from .errors import QuickEstimator
from .fields import CubatureFields
from .folds import SAFE, FoldGuard
from .guess import Interpolant
from .projection import Projection

_QUICK_STEP = 0.3  # times the tolerance
_QUICK_STEPS = 30
_ANCHORED_STEPS = 80


class Chunk(NamedTuple):
    """Samples in the order of their anchors."""

    inputs: Inputs
    anchors: Array
    guess: Array
    sound: Array  # whether the mesh does not fold

    def at(self, rows: slice) -> "Chunk":
        return Chunk(self.inputs.at(rows), *(part[rows] for part in self[1:]))


Work = Callable[[Chunk], tuple[DeviceArray, ...]]
"""Its first result is on the device, and the others are on the host."""


class CubatureModel(Reduced[Cubature]):
    full: NonAffineModel

    @cached_property
    def projection(self) -> Projection:
        as_trained = self.full if self.full.case is self.case else NonAffineModel(self.case, self.full.space)
        return Projection(as_trained, self.trained.expansions, self.trained.bases, self.tolerance)

    @cached_property
    def _guess(self) -> Interpolant:
        stored = self.trained.stored
        return Interpolant(self.case.parameters, stored.parameters, stored.x, stored.stretch)

    @cached_property
    def _guard(self) -> FoldGuard:
        examples = self.projection.expander.motion(self.trained.stored.parameters)[0]
        return FoldGuard(self.full.motion, self.trained.expansions.displacements, examples)

    @cached_property
    def _engines(self) -> dict[tuple[str, bool], Engine]:
        return {}

    def engine(self, backend: Backend | None = None, *, every_point: bool = False) -> Engine:
        backend = backend or self.backend
        if (key := (repr(backend.recipe), every_point)) not in self._engines:
            with backend.scope():
                self._engines[key] = Engine(self.trained, self.projection, backend, every_point=every_point)
        return self._engines[key]

    @cached_property
    def quick_engine(self) -> Engine:
        return self.engine(self.backend.single_precision() if self.trained.single_precision else self.backend)

    @cached_property
    def _estimator(self) -> QuickEstimator:
        return QuickEstimator(self.trained, self.projection, self.quick_engine.backend)

    @cached_property
    def _coverage(self) -> Coverage:
        trained = self.trained
        seen = np.vstack([trained.stored.parameters, *(regression.samples for regression in trained.regression)])
        with self.backend.scope():
            return Coverage(trained, self.projection, self.backend, seen, self.tolerance)

    def suited_to(self, count: int) -> Self:
        return self

    def request(self, options: SolveOptions, *, estimate: bool, quick: bool = False) -> Request:
        refused = {
            'method="picard"': options.method == "picard",
            'linear_solver="bicgstab"': options.linear_solver == "bicgstab",
            "A preconditioner": options.preconditioner is not None,
        }
        for name in (name for name, given in refused.items() if given):
            raise XromError(f"{name} belongs to the paper's affine solver, and cannot apply to {NOT_AFFINE}.")
        return super().request(options, estimate=estimate, quick=quick)

    def _sound(self, inputs: Inputs) -> Array:
        sound = np.isfinite(inputs.motion.sum(axis=1))
        if self.case.moves:
            doubtful = ~(self._guard.margins(np.nan_to_num(inputs.motion)) > SAFE) | ~inputs.described
            doubtful[list(self.case.parameters.faults(inputs.values))] = True
            for row in np.flatnonzero(sound & doubtful):
                sound[row] = not self.full.folds(inputs.values[row])
        return sound

    def share_out(self, engine: Engine, work: Work, values: Array) -> tuple[DeviceArray, ...]:
        """Return the results of some `work` on a batch, which is done in chunks by anchor. It must not be empty."""
        backend = engine.backend
        anchors = nearest_anchors(self.trained, values)
        order = np.argsort(anchors, kind="stable")
        engine.prepare()
        _ = self._guess, self._coverage, self.case.moves and self._guard  # made here, not by each thread

        def run(block: slice) -> tuple[DeviceArray, ...]:
            with backend.small_work():
                rows = order[block]
                inputs = self.projection.expander.inputs(values[rows])
                inputs = inputs._replace(described=inputs.described & self._coverage.covers(inputs))
                return work(Chunk(inputs, anchors[rows], self._guess(values[rows]), self._sound(inputs)))

        with backend.scope():
            blocks = backend.map(run, backend.chunks(len(values), 32 * engine.system.cells.at_points.size))
            x, *on_host = zip(*blocks, strict=True)
            back = np.argsort(order)
            x = self.backend.xp.astype(backend.xp.concat(x), self.backend.dtype)
            return backend.xp.take(x, backend.indices(back), axis=0), *(np.concatenate(c)[back] for c in on_host)

    def _solve_chunk(self, engine: Engine, settings: Settings, chunk: Chunk) -> Outcome:
        backend = engine.backend
        values = chunk.inputs.values
        tol = settings.tol
        limit = settings.limit
        if settings.method == "newton":
            steps = np.zeros(len(values), dtype=np.int64)
            outcome = Outcome(backend.upload(chunk.guess), steps > 0, steps, steps.copy())
        else:
            batch = engine.system.batch(chunk.inputs)
            outcome = engine.solve(batch, chunk.guess, chunk.anchors, tol, min(limit, _ANCHORED_STEPS))
        hopeful = chunk.sound & np.isfinite(chunk.inputs.lifts).all(axis=1) & (outcome.iterations < limit)
        for row in np.flatnonzero(hopeful & ~outcome.converged):
            if settings.method == "newton":
                retry = engine.newton(values[row], chunk.guess[row], tol, limit)
            else:
                retry = engine.rescued(values[row], tol, limit - int(outcome.iterations[row]))
            outcome = amend(backend, outcome, np.array([row]), retry)
        converged = outcome.converged & chunk.sound
        return outcome._replace(
            x=outcome.x * backend.upload(np.where(converged, 1, np.nan)[:, None]), converged=converged
        )

    def solve(self, values: Array, request: Request) -> Flows:
        engine = self.engine(every_point=not request.hyper_reduction)
        if len(values):
            work = partial(_in_pieces, engine, partial(self._solve_chunk, engine, request.settings))
            outcome = Outcome(*self.share_out(engine, work, values))
        else:
            steps = np.zeros(0, dtype=np.int64)
            outcome = Outcome(self.backend.zeros(0, engine.system.unknowns.count), steps > 0, steps, steps.copy())
        host_engine = partial(self.engine, NumPyBackend(), every_point=not request.hyper_reduction)
        return self.flows(values, CubatureFields(self.trained, engine, host_engine, values, outcome.x), outcome)

    def solve_quickly(self, chunk: Chunk) -> tuple[Outcome, Reading]:
        """Solve a chunk to a share of the model's tolerance, on its anchors alone, and read its outputs."""
        engine = self.quick_engine

        def solve(piece: Chunk) -> Outcome:
            batch = engine.system.batch(piece.inputs)
            return engine.solve(batch, piece.guess, piece.anchors, _QUICK_STEP * self.tolerance, _QUICK_STEPS)

        outcome = _in_pieces(engine, solve, chunk)
        return outcome._replace(converged=outcome.converged & chunk.sound), engine.read(chunk.inputs, outcome.x)

    @property
    def quick_routes(self) -> int:
        return len(self.trained.regression)

    def quick_answers(self, values: Array, route: int) -> Answers:
        estimator = self._estimator

        def work(chunk: Chunk) -> tuple[DeviceArray, ...]:
            outcome, reading = self.solve_quickly(chunk)
            errors = estimator.errors(chunk.inputs, chunk.anchors, reading)
            errors.fields[~outcome.converged] = np.inf
            return outcome.x, outcome.iterations, reported(self.case, chunk.inputs.values, reading.raw_outputs), *errors

        x, iterations, outputs, *errors = self.share_out(self.quick_engine, work, values)
        return Answers(x, iterations, outputs, Errors(*errors))

    def fields(self, values: Array, x: DeviceArray, outputs: Array | None = None) -> CubatureFields:
        return CubatureFields(self.trained, self.engine(), partial(self.engine, NumPyBackend()), values, x, outputs)

    def doubtful_branch(self, flows: Flows) -> Array:
        return np.ones(len(flows), dtype=bool)


def _in_pieces(engine: Engine, solve: Callable[[Chunk], Outcome], chunk: Chunk) -> Outcome:
    """Solve a chunk in pieces that are small enough for their values at every point to stay in cache."""
    x, *rest = zip(*(solve(chunk.at(piece)) for piece in engine.chunks(len(chunk.anchors))), strict=True)
    return Outcome(engine.backend.xp.concat(x), *map(np.concatenate, rest))


def nearest_anchors(trained: Cubature, values: Array) -> Array:
    return trained.case.parameters.distances(values, trained.anchors.parameters, trained.anchors.stretch).argmin(axis=1)
