"""A trained model at work on one backend."""

import json
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._backends import rebuild
from .._backends.generic import Backend
from .._errors import check_positive
from .._full.model import FullModel
from .._online.bicgstab import Preconditioner
from .._online.linearized import Dense
from .._online.outputs import Outputs
from .._online.preconditioners import Preconditioners
from .._online.solve import Settings, solve
from .._online.starts import Starts
from .._online.system import Samples, System, sampled_system
from .._options import Criteria, SolveOptions
from .._records.trained import Trained
from .._types import Array, DeviceArray
from .fields import ReducedFields
from .flows import Flows
from .patchwork import Patchwork
from .unsampled import WholeConvection, every_row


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
        return Patchwork(self.backend, self.case, self.trained.patches, self.tolerance)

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

    def _guess(self, values: Array, request: Request) -> DeviceArray:
        """The patches' answers save the default solver about half its steps."""
        settings = request.settings
        default = settings.method == "auto" and settings.preconditioner is None and request.hyper_reduction
        if not (default and self.trained.patches and len(values)) or self.case.parameters.faults(values, most=1):
            return None
        return self.patchwork.answer(values).x

    def solve(self, values: Array, request: Request) -> Flows:
        """The reduced flows at `values` (B, m), unjudged."""
        engine, settings = self.sampled if request.hyper_reduction else self.unsampled, request.settings

        def precondition(name: str, chunk: slice, samples: Samples, dense: Dense) -> Preconditioner:
            return engine.preconditioners.make(name, values[chunk], samples, dense)

        maker = None if settings.preconditioner is None else partial(precondition, settings.preconditioner)
        outcome = solve(
            engine.system, self.case.weights(values), settings, self.starts(values), maker, self._guess(values, request)
        )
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
