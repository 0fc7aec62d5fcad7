"""A trained model at work on one backend."""

import json
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._backends import for_many, rebuild
from .._backends.generic import Backend
from .._case.case import Weights
from .._errors import check_positive
from .._full.model import FullModel
from .._online.batch import Outcome, join
from .._online.bicgstab import Preconditioner
from .._online.linearized import Dense, assemble, iterate
from .._online.outputs import Outputs
from .._online.patches import PatchSolution, TensorSolver
from .._online.preconditioners import Preconditioners
from .._online.solve import Settings, solve
from .._online.starts import Starts
from .._online.system import Samples, System, sampled_system
from .._options import DEFAULTS, REDUCED_ITERATIONS, Criteria, SolveOptions
from .._records.forms import Restriction
from .._records.trained import Trained
from .._threads import slices
from .._types import Array, DeviceArray
from .fields import ReducedFields
from .flows import Flows
from .patchwork import Patchwork
from .unsampled import WholeConvection, every_row

_MOST_MODES_ON_TENSOR, _MOST_MODES_FOR_NEWTON = 48, 192
_BLOCK = 2048  # samples whose guesses are held at once
_MANY = 1024  # samples, from which loading the compiled kernels pays


@dataclass(frozen=True, kw_only=True)
class Request:
    """A user's options, checked against one model."""

    settings: Settings
    hyper_reduction: bool
    extrapolate: bool
    fallback: bool
    by_patches: bool  # where the model has them
    criteria: Criteria


class Engine:
    """One way of evaluating the convection, with all that a backend holds for it."""

    def __init__(self, trained: Trained, system: System) -> None:
        self.system = system
        self.outputs = Outputs(system, trained.outputs)
        self.preconditioners = Preconditioners(system, trained.case, trained.preconditioners, trained.anchors)


class Reduced:
    def __init__(self, trained: Trained, backend: Backend, full: FullModel | None = None) -> None:
        self.trained, self.backend, self.case = trained, backend, trained.case
        self.full = full or FullModel(trained.case)
        self.tolerance = float(trained.report["validation"]["tol"])

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the host's arrays, and uploads them to its own device."""
        return _in_worker, (self.trained, self.backend.recipe)

    @property
    def identity(self) -> tuple[str, str]:
        """What tells this model's answers from another's. The report has the training's sizes, errors and time."""
        return json.dumps(self.trained.report), self.backend.precision

    @cached_property
    def _for_many(self) -> "Reduced":
        backend = for_many(self.backend)
        return self if type(backend) is type(self.backend) else Reduced(self.trained, backend, self.full)

    def suited_to(self, count: int) -> "Reduced":
        """The same model, on the quickest form of its backend for so many samples."""
        return self._for_many if count >= _MANY else self

    @cached_property
    def sampled(self) -> Engine:
        trained = self.trained
        with self.backend.scope():
            return Engine(trained, sampled_system(self.backend, trained.operators, trained.hyper))

    @cached_property
    def unsampled(self) -> Engine:
        trained, backend = self.trained, self.backend
        with backend.scope():
            if backend.name == "numpy" and backend.precision == "float64":
                system = System(backend, trained.operators, partial(WholeConvection, self.full, trained.bases))
            else:
                system = sampled_system(backend, trained.operators, every_row(self.full, trained.bases))
            return Engine(trained, system)

    @cached_property
    def patchwork(self) -> Patchwork:
        return Patchwork(self.backend, self.trained, self.tolerance)

    def request(self, options: SolveOptions, *, estimate: bool, by_patches: bool = False) -> Request:
        max_error = self.tolerance if options.max_error is None else check_positive("max_error", options.max_error)
        return Request(
            settings=Settings.checked(options, self.backend.precision),
            hyper_reduction=options.hyper_reduction,
            extrapolate=options.extrapolate,
            fallback=options.fallback,
            by_patches=by_patches and len(self.trained.patches) > 0,
            criteria=Criteria(estimate=estimate, max_error=max_error, allow_unstable=options.allow_unstable),
        )

    def starts(self, values: Array) -> Starts:
        return Starts(self.case.parameters, self.trained.bases, values, first=self.trained.stability.branching)

    @cached_property
    def _whole_tensor(self) -> TensorSolver:
        return TensorSolver(
            self.backend, Restriction(self.trained, np.eye(self.sampled.system.k)).equations(), DEFAULTS.tol
        )

    def _guess(self, values: Array, weights: Weights, request: Request) -> tuple[DeviceArray, Array | int]:
        """A start for the default solver, which saves it half its steps or all, and the steps that this took."""
        backend, settings = self.backend, request.settings
        default = settings == Settings("auto", settings.tol, REDUCED_ITERATIONS["auto"]) and request.hyper_reduction
        if not (default and self.trained.patches and len(values)) or self.case.parameters.faults(values, most=1):
            return None, 0
        system = self.sampled.system
        x, steps = self.patchwork.guess(values)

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
        """The reduced flows at `values` (B, m), unjudged."""
        engine = self.sampled if request.hyper_reduction else self.unsampled
        guessing = self.trained.patches and self.backend.name == "numpy"
        blocks = slices(len(values), _BLOCK if guessing else len(values))
        parts = [self._solve_block(engine, values[block], request) for block in blocks]
        with self.backend.scope():
            outcome = join(self.backend, parts)
        return Flows(
            model=self.full,
            fields=ReducedFields(self.trained, engine.outputs, values, outcome.x),
            values=values,
            converged=outcome.converged,
            iterations=outcome.iterations,
            linear_iterations=outcome.linear_iterations,
            used_full_model=np.zeros(len(values), dtype=bool),
        )


def _in_worker(trained: Trained, recipe: tuple[str, Any, str]) -> Reduced:
    return Reduced(trained, rebuild(*recipe))
