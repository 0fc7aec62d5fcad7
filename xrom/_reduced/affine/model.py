"""The model of an affine case at work: exact linear terms, interpolated convection, and patches."""

from contextlib import nullcontext
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from ..._case.case import Weights
from ..._full_model.affine import AffineModel
from ..._online.affine.dense import DenseEquations
from ..._online.affine.patches import TensorSolver
from ..._online.affine.starts import Starts, doubtful_branch
from ..._online.affine.system import Samples, System, sampled_system
from ..._online.batch import Outcome, join
from ..._online.newton import iterate
from ..._options import DEFAULTS, REDUCED_ITERATIONS
from ..._paper.bicgstab import Preconditioner
from ..._records.forms import Restriction
from ..._records.trained import Trained
from ..._runtime.threads import slices
from ..._types import Array
from ..flows import Flows
from ..reduced import Answers, OneAnswer, Reduced, Request
from ..settings import Settings
from .engine import AffineEngine
from .patches import FusedPatchSet, PatchSet
from .solving import solve
from .unsampled import WholeConvection, every_row

if TYPE_CHECKING:
    from .one_sample import OneSamplePatches

_MOST_MODES_ON_TENSOR = 48
_MOST_MODES_FOR_NEWTON = 192
_BLOCK = 2048  # samples whose guesses are held at once
_TENSOR_CHUNK = 512
_CHOICES = 3  # patches that may try a sample


class InterpolatedModel(Reduced[Trained]):
    """The model of an affine case, on one backend."""

    full: AffineModel

    @cached_property
    def engine(self) -> AffineEngine:
        trained = self.trained
        with self.backend.scope():
            return AffineEngine(trained, sampled_system(self.backend, trained.operators, trained.hyper))

    @cached_property
    def unsampled_engine(self) -> AffineEngine:
        """The engine that takes the convection from the whole mesh."""
        trained = self.trained
        backend = self.backend
        with backend.scope():
            if backend.name == "numpy" and backend.precision == "float64":
                system = System(backend, trained.operators, partial(WholeConvection, self.full, trained.bases))
            else:
                system = sampled_system(backend, trained.operators, every_row(self.full, trained.bases))
            return AffineEngine(trained, system)

    @cached_property
    def patch_set(self) -> PatchSet:
        """The model's patches. It must have some."""
        if self.backend.kernels:
            return FusedPatchSet(self.backend.kernels, self.backend, self.trained, self.tolerance)
        return PatchSet(self.backend, self.trained, self.tolerance)

    @property
    def quick_routes(self) -> int:
        return min(_CHOICES, len(self.trained.patches))

    def quick_answers(self, values: Array, route: int) -> Answers:
        return self.patch_set.answer(values, rank=route)

    @property
    def compiles_one_answer(self) -> bool:
        return self.backend.precision == "float64" and not self.trained.patches[0].wide

    @cached_property
    def _one_sample_patches(self) -> "OneSamplePatches | None":
        """The patches as compiled code answers one sample from them, if it can."""
        if not (self.backend.is_compiled and self.compiles_one_answer):
            return None
        from .one_sample import OneSamplePatches

        return OneSamplePatches(self.trained, self.tolerance)

    def one_answer(self, values: Array) -> OneAnswer:
        patches = self._one_sample_patches
        return super().one_answer(values) if patches is None else patches.answer(values)

    def doubtful_branch(self, flows: Flows) -> Array:
        x = flows.fields.host_coefficients()
        doubtful = np.zeros(len(flows), dtype=bool)
        with self.backend.scope():
            for rows in self.engine.system.dense_chunks(len(flows)):
                values = flows.values[rows]
                doubtful[rows] = doubtful_branch(self.engine.equations(values), self._starts(values), x[rows])
        return doubtful

    def _starts(self, values: Array) -> Starts:
        return Starts(self.case.parameters, self.trained.bases, values, first=self.trained.stability.branching)

    @cached_property
    def _whole_tensor(self) -> TensorSolver:
        """The solver of a patch that has all the global model's modes."""
        equations = Restriction(self.trained, np.eye(self.engine.system.k)).equations()
        return TensorSolver(self.backend, equations, DEFAULTS.tol)

    def _can_guess(self, values: Array, request: Request) -> bool:
        """Return whether the patches can give a start: to the default solver, inside the box."""
        default_solver = request.settings == Settings("auto", request.settings.tol, REDUCED_ITERATIONS["auto"])
        if not (default_solver and request.hyper_reduction and self.trained.patches and len(values)):
            return False
        return not self.case.parameters.faults(values, most=1)

    def _guess(self, values: Array, weights: Weights, tol: float) -> Outcome:
        """Return a start for the default solver, which saves half its steps or all."""
        backend = self.backend
        system = self.engine.system
        guess = self.patch_set.guess(values)
        if not backend.on_cpu:
            return guess

        def on_tensor(chunk: slice) -> Outcome:
            with backend.small_work() if len(values) > 1 else nullcontext():
                return self._whole_tensor.solve(weights.at(chunk), backend.download(guess.x[chunk, ...]))

        with backend.scope():
            if system.k <= _MOST_MODES_ON_TENSOR and backend.precision == "float64":
                better: Outcome = join(backend, backend.map(on_tensor, slices(len(values), _TENSOR_CHUNK)))
            elif len(values) == 1 and system.k <= _MOST_MODES_FOR_NEWTON:  # Many cheap steps would be mostly overhead.
                with backend.small_work():
                    better = iterate(DenseEquations.of(system, system.samples(weights)), guess.x, 0.9 * tol, limit=3)
            else:
                return guess
        return better._replace(iterations=guess.iterations + better.iterations)

    def _solve_block(self, engine: AffineEngine, values: Array, request: Request) -> Outcome:
        """Solve as many samples as may have their guesses held at once."""
        settings = request.settings
        weights = self.case.weights(values)
        starts = self._starts(values)
        if settings.preconditioner is not None:
            name = settings.preconditioner

            def precondition(chunk: slice, samples: Samples, equations: DenseEquations) -> Preconditioner:
                return engine.preconditioners.make(name, values[chunk], samples, equations)

            return solve(engine.system, weights, settings, starts, precondition)
        if not self._can_guess(values, request):
            return solve(engine.system, weights, settings, starts)
        guess = self._guess(values, weights, settings.tol)
        outcome = solve(engine.system, weights, settings, starts, guess=guess.x)
        return outcome._replace(iterations=guess.iterations + outcome.iterations)

    def solve(self, values: Array, request: Request) -> Flows:
        engine = self.engine if request.hyper_reduction else self.unsampled_engine
        guessing = self.trained.patches and self.backend.name == "numpy"
        blocks = slices(len(values), _BLOCK if guessing else len(values))
        parts = [self._solve_block(engine, values[block], request) for block in blocks]
        with self.backend.scope():
            return self.flows(values, join(self.backend, parts), engine)
