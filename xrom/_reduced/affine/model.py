"""The model of an affine case at work: exact linear terms, interpolated convection, and patches."""

from contextlib import nullcontext
from functools import cached_property, partial

import numpy as np

from ..._case.case import Weights
from ..._full_model.affine import AffineModel
from ..._online.affine.dense import Dense, assemble, iterate
from ..._online.affine.outputs import Outputs
from ..._online.affine.patches import PatchSolution, TensorSolver
from ..._online.affine.starts import Starts, doubtful_branch
from ..._online.affine.system import Samples, System, sampled_system
from ..._online.batch import Outcome, join
from ..._options import DEFAULTS, REDUCED_ITERATIONS
from ..._paper.bicgstab import Preconditioner
from ..._paper.preconditioners import Preconditioners
from ..._records.forms import Restriction
from ..._records.trained import Trained
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..flows import Flows
from ..reduced import Answers, Reduced, Request
from .fields import InterpolatedFields
from .patches import FusedPatchSet, PatchSet
from .solving import Settings, dense_chunks, solve
from .unsampled import WholeConvection, every_row

_MOST_MODES_ON_TENSOR = 48
_MOST_MODES_FOR_NEWTON = 192
_BLOCK = 2048  # samples whose guesses are held at once
_CHOICES = 3  # patches that may try a sample


class Engine:
    """One way of evaluating the convection, with all that a backend holds for it."""

    def __init__(self, trained: Trained, system: System) -> None:
        self.system = system
        self.outputs = Outputs(system, trained.outputs)
        self.preconditioners = Preconditioners(system, trained.case, trained.preconditioners, trained.anchors)


class InterpolatedModel(Reduced[Trained]):
    full: AffineModel

    @cached_property
    def sampled(self) -> Engine:
        trained = self.trained
        with self.backend.scope():
            return Engine(trained, sampled_system(self.backend, trained.operators, trained.hyper))

    @cached_property
    def unsampled(self) -> Engine:
        trained = self.trained
        backend = self.backend
        with backend.scope():
            if backend.name == "numpy" and backend.precision == "float64":
                system = System(backend, trained.operators, partial(WholeConvection, self.full, trained.bases))
            else:
                system = sampled_system(backend, trained.operators, every_row(self.full, trained.bases))
            return Engine(trained, system)

    @cached_property
    def patch_set(self) -> PatchSet:
        if self.backend.kernels:
            return FusedPatchSet(self.backend.kernels, self.backend, self.trained, self.tolerance)
        return PatchSet(self.backend, self.trained, self.tolerance)

    @property
    def quick_routes(self) -> int:
        return min(_CHOICES, len(self.trained.patches))

    def quick_answers(self, values: Array, route: int) -> Answers:
        return self.patch_set.answer(values, route)

    def fields(self, values: Array, x: DeviceArray, outputs: Array | None = None) -> InterpolatedFields:
        return InterpolatedFields(self.trained, self.sampled.outputs, values, x, outputs)

    def doubtful_branch(self, flows: Flows) -> Array:
        system = self.sampled.system
        doubtful = np.zeros(len(flows), dtype=bool)
        with system.backend.scope():
            for rows in dense_chunks(system, len(flows)):
                values = flows.values[rows]
                x = flows.fields.take(np.arange(len(flows))[rows]).host_coefficients()
                dense = assemble(system, system.samples(self.case.weights(values)), saddle=False)
                doubtful[rows] = doubtful_branch(system, dense, self.starts(values), x)
        return doubtful

    def starts(self, values: Array) -> Starts:
        return Starts(self.case.parameters, self.trained.bases, values, first=self.trained.stability.branching)

    @cached_property
    def _whole_tensor(self) -> TensorSolver:
        return TensorSolver(
            self.backend, Restriction(self.trained, np.eye(self.sampled.system.k)).equations(), DEFAULTS.tol
        )

    def _guess(self, values: Array, weights: Weights, request: Request) -> tuple[DeviceArray, Array | int]:
        """Return a start for the default solver, which saves half its steps or all, and the steps that this took."""
        backend = self.backend
        settings = request.settings
        default = settings == Settings("auto", settings.tol, REDUCED_ITERATIONS["auto"]) and request.hyper_reduction
        if not (default and self.trained.patches and len(values)) or self.case.parameters.faults(values, most=1):
            return None, 0
        system = self.sampled.system
        x, steps = self.patch_set.guess(values)
        if not backend.on_cpu:
            return x, steps

        def on_tensor(chunk: slice) -> PatchSolution:
            with backend.small_work() if len(values) > 1 else nullcontext():
                return self._whole_tensor.solve(weights.at(chunk), backend.download(x[chunk, ...]))

        with backend.scope():
            if system.k <= _MOST_MODES_ON_TENSOR and backend.precision == "float64":
                c, _, more = zip(*backend.map(on_tensor, slices(len(values), 512)), strict=True)
                return backend.xp.concat(c)[:, system.lifts :], steps + np.concatenate(more)
            if len(values) == 1 and system.k <= _MOST_MODES_FOR_NEWTON:  # Many cheap steps would be mostly overhead.
                with backend.small_work():
                    dense = assemble(system, system.samples(weights), saddle=False)
                    outcome = iterate(system, dense, newton=True, tol=0.9 * settings.tol, limit=3, start=x)
                return outcome.x, steps + outcome.iterations
        return x, steps

    def _solve_block(self, engine: Engine, values: Array, request: Request) -> Outcome:
        settings = request.settings

        def precondition(name: str, chunk: slice, samples: Samples, dense: Dense) -> Preconditioner:
            return engine.preconditioners.make(name, values[chunk], samples, dense)

        maker = None if settings.preconditioner is None else partial(precondition, settings.preconditioner)
        weights = self.case.weights(values)
        guess, first_steps = self._guess(values, weights, request)
        outcome = solve(engine.system, weights, settings, self.starts(values), maker, guess)
        return outcome._replace(iterations=first_steps + outcome.iterations)

    def solve(self, values: Array, request: Request) -> Flows:
        engine = self.sampled if request.hyper_reduction else self.unsampled
        guessing = self.trained.patches and self.backend.name == "numpy"
        blocks = slices(len(values), _BLOCK if guessing else len(values))
        parts = [self._solve_block(engine, values[block], request) for block in blocks]
        with self.backend.scope():
            outcome = join(self.backend, parts)
        return self.flows(values, InterpolatedFields(self.trained, engine.outputs, values, outcome.x), outcome)
