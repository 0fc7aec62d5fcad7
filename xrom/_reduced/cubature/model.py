"""Solving a batch with a cubature model."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from ..._backends import in_double_precision
from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._case.anchors import Anchors
from ..._case.case import NOT_AFFINE
from ..._case.sampling import without_repeats
from ..._errors import XromError
from ..._full_model.nonaffine import NonAffineModel
from ..._online.batch import Outcome, join, retried
from ..._online.cubature.tables import Inputs
from ..._options import SolveOptions
from ..._physics.points import Setting
from ..._records.cubature import SEPARATION_FACTOR, Cubature
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..flows import Flows
from ..reduced import Answers, Reduced, Request
from ..settings import Settings
from .coverage import Coverage
from .engine import CubatureEngine
from .errors import QuickEstimator
from .folds import SAFE, FoldGuard
from .guess import Interpolant
from .inputs import Expander
from .projection import Projection
from .rescue import by_newton, rescue

_QUICK_STEPS = (0.45, 0.02)  # times the tolerance: the last step of each quick route
_MOST_QUICK_STEPS = 30
_ANCHORED_STEPS = 80

Result = TypeVar("Result", bound=tuple[Any, ...])
"""A named tuple whose first array is the unknowns x, on the device, and whose others are on the host."""


class Chunk(NamedTuple):
    """Samples in the order of their anchors."""

    inputs: Inputs
    anchors: Array  # (B,): their numbers
    guess: DeviceArray  # (B, n)
    sound: Array  # (B,): whether the mesh does not fold


class CubatureModel(Reduced[Cubature]):
    """The model of a case that is not affine, on one backend."""

    full: NonAffineModel

    @cached_property
    def projection(self) -> Projection:
        """The bases, with the case as it was trained. An older one's may differ from the full model's."""
        as_trained = self.full if self.full.case is self.case else NonAffineModel(self.case, self.full.space)
        return Projection(as_trained, self.trained.expansions, self.trained.bases, self.tolerance)

    @cached_property
    def anchors(self) -> Anchors:
        """The samples at which the inverse Newton matrices and the estimate's maps were made."""
        return Anchors(self.case.parameters, self.trained.anchors.parameters, self.trained.anchors.stretch)

    @cached_property
    def guess(self) -> Callable[[Array], DeviceArray]:
        """The function that interpolates between the stored solutions."""
        stored = self.trained.stored
        with self.backend.scope():
            return Interpolant(self.case.parameters, stored.parameters, stored.x, stored.stretch).on(self.backend)

    @cached_property
    def _guard(self) -> FoldGuard:
        examples, _ = self.projection.expander.motion(self.trained.stored.parameters)
        with self.backend.scope():
            return FoldGuard(self._precise, self.full.motion, self.trained.expansions.displacements, examples)

    @cached_property
    def _precise(self) -> Backend:
        """Where the work that needs float64 is done: on the boundary, at the probes, and in the search for folds."""
        return in_double_precision(self.backend)

    @cached_property
    def _expander(self) -> Expander:
        with self.backend.scope():
            return Expander(self.projection.model, self.trained.expansions, self.tolerance, self._precise)

    @cached_property
    def _engines(self) -> dict[tuple[str, bool], CubatureEngine]:
        return {}

    def engine_on(self, backend: Backend, *, every_point: bool = False) -> CubatureEngine:
        """Return the model's engine on any backend, with its own points or with `every_point` of the mesh."""
        key = (repr(backend.recipe), every_point)
        if key not in self._engines:
            on_host = partial(self.engine_on, NumPyBackend(), every_point=every_point)
            precise = backend if backend.precision == "float64" else self._precise
            with backend.scope():
                engine = CubatureEngine(
                    self.trained, self.projection, backend, precise, on_host, every_point=every_point
                )
            self._engines[key] = engine
        return self._engines[key]

    @cached_property
    def engine(self) -> CubatureEngine:
        return self.engine_on(self.backend)

    @cached_property
    def quick_engine(self) -> CubatureEngine:
        """The engine of the quick route, which is in single precision if that will do."""
        return self.engine_on(self.backend.single_precision() if self.trained.single_precision else self.backend)

    def engine_of(self, route: int) -> CubatureEngine:
        """Return the engine of a quick route. The second solves more closely than single precision could."""
        return self.quick_engine if route == 0 else self.engine

    @cached_property
    def _estimator(self) -> QuickEstimator:
        return QuickEstimator(self.trained, self.projection, self.anchors, self.quick_engine.backend)

    @cached_property
    def _coverage(self) -> Coverage:
        trained = self.trained
        seen = np.vstack([trained.stored.parameters, *(regression.samples for regression in trained.regression)])
        backend = self.quick_engine.backend
        with backend.scope():
            return Coverage(trained, self.projection, backend, without_repeats(seen), self.tolerance)

    @property
    def least_norms(self) -> dict[str, float]:
        return self.trained.magnitudes.least(self.case)

    def on(self, backend: Backend) -> Self:
        other = super().on(backend)
        other.projection = self.projection
        return other

    def request(self, options: SolveOptions, *, estimate: bool, quick: bool = False) -> Request:
        refused = {
            'method="picard"': options.method == "picard",
            'linear_solver="bicgstab"': options.linear_solver == "bicgstab",
            "A preconditioner": options.preconditioner is not None,
        }
        for name, given in refused.items():
            if given:
                raise XromError(f"{name} belongs to the paper's affine solver, and cannot apply to {NOT_AFFINE}.")
        return super().request(options, estimate=estimate, quick=quick)

    def _sound(self, inputs: Inputs) -> Array:
        """Return whether each sample's mesh is free of folds. Only doubtful ones are checked on the mesh itself."""
        sound = np.isfinite(inputs.motion.sum(axis=1))
        if self.case.moves:
            safe = self._guard.margins(np.where(sound[:, None], inputs.motion, 0)) > SAFE
            doubtful = ~(safe & inputs.described)
            doubtful[list(self.case.parameters.faults(inputs.values))] = True
            for row in np.flatnonzero(sound & doubtful):
                sound[row] = not self.full.folds(inputs.values[row])
        return sound

    def share_out(
        self, engine: CubatureEngine, work: Callable[[Chunk], Result], values: Array, *, estimating: bool = False
    ) -> Result:
        """Return the results of some `work` on a batch, which is done in chunks by anchor. It must not be empty.

        Data that training never saw are looked for if it is `estimating` without the mesh, or if they may fold that.
        """
        backend = engine.backend
        anchors = self.anchors.nearest(values)
        order = np.argsort(anchors, kind="stable")
        tasks = [order[chunk] for chunk in engine.chunks(len(values))]
        # What the threads share is made here, and not by each.
        coverage = self._coverage if estimating or self.case.shape.formulas else None
        guess = self.guess
        expander = self._expander
        engine.prepare()
        if self.case.moves:
            _ = self._guard

        def run(rows: Array) -> Result:
            with backend.small_work():
                inputs = expander.inputs(values[rows])
                if coverage is not None:
                    inputs = inputs._replace(described=inputs.described & coverage.covers(inputs))
                start = backend.xp.astype(guess(values[rows]), backend.dtype)
                return work(Chunk(inputs, anchors[rows], start, self._sound(inputs)))

        with backend.scope():
            result: Any = join(backend, backend.map(run, tasks), tasks if len(values) > 1 else None)
            in_own_precision: Result = result._replace(x=backend.xp.astype(result.x, self.backend.dtype))
            return in_own_precision

    def _solve_chunk(self, engine: CubatureEngine, settings: Settings, chunk: Chunk) -> Outcome:
        """Solve a chunk on its anchors and rescue what that leaves, or else solve it all by Newton's method."""
        backend = engine.backend
        values = chunk.inputs.values
        newton = settings.method == "newton"

        def alone(rows: Array, steps: int) -> Outcome:
            (row,) = rows.tolist()
            if newton:
                return by_newton(engine, values[row], chunk.guess[row : row + 1, ...], settings.tol, steps)
            return rescue(engine, values[row], settings.tol, steps)

        if newton:
            outcome = Outcome.untried(chunk.guess)
        else:
            limit = min(settings.limit, _ANCHORED_STEPS)
            outcome = engine.solve(chunk.inputs, chunk.guess, chunk.anchors, settings.tol, limit)
        hopeful = chunk.sound & np.isfinite(chunk.inputs.lifts).all(axis=1)
        outcome = retried(backend, outcome, settings.limit, alone, lambda count: slices(count, 1), hopeful)
        return outcome._replace(converged=outcome.converged & chunk.sound).with_failures_blank(backend)

    def solve(self, values: Array, request: Request) -> Flows:
        # Fitted weights hold only for flows like those that training saw.
        beyond_the_fit = self.trained.weights.size > 0 and bool(self.case.parameters.faults(values, most=1))
        engine = self.engine_on(self.backend, every_point=beyond_the_fit or not request.hyper_reduction)
        if len(values):
            outcome = self.share_out(engine, partial(self._solve_chunk, engine, request.settings), values)
        else:
            outcome = Outcome.untried(self.backend.zeros(0, engine.system.unknowns.layout.size))
        return self.flows(values, outcome, engine)

    def solve_quickly(self, chunk: Chunk, route: int, setting: Setting | None = None) -> Outcome:
        """Solve a chunk to a share of the model's tolerance, on its anchors alone. Its `setting` may be known."""
        tol = _QUICK_STEPS[route] * self.tolerance
        if route == 0 and self.trained.separates:
            tol /= SEPARATION_FACTOR
        outcome = self.engine_of(route).solve(chunk.inputs, chunk.guess, chunk.anchors, tol, _MOST_QUICK_STEPS, setting)
        return outcome._replace(converged=outcome.converged & chunk.sound)

    @property
    def quick_routes(self) -> int:
        return len(_QUICK_STEPS) if self.trained.regression else 0

    def quick_answers(self, values: Array, route: int) -> Answers:
        estimator = self._estimator
        engine = self.engine_of(route)
        can_share = engine is self.quick_engine  # The estimator works in its precision.

        def answer(chunk: Chunk) -> Answers:
            setting = estimator.setting(chunk.inputs)
            outcome = self.solve_quickly(chunk, route, estimator.solvers_part(setting) if can_share else None)
            features = estimator.features(chunk.inputs, setting, outcome.x)
            reactions = estimator.reactions(features) if can_share else None
            outputs, errors = estimator.judged(chunk.inputs, features, engine.read(chunk.inputs, outcome.x, reactions))
            trusted = outcome.converged & chunk.inputs.described
            return Answers(outcome.x, outcome.iterations, outputs, *errors.infinite_unless(trusted))

        return self.share_out(engine, answer, values, estimating=True)

    def doubtful_branch(self, flows: Flows) -> Array:
        return np.ones(len(flows), dtype=bool)
