"""A trained model at work on one backend: what the kinds of model have in common."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from .._backends import for_many, rebuild
from .._backends.generic import Backend
from .._discretization.ambient import with_gauge_pressure
from .._errors import check_positive
from .._fem.space import Space
from .._full_model.errors import Errors
from .._full_model.kinds import full_model
from .._full_model.model import FullModel
from .._motion.motion import Motion
from .._online.batch import Outcome
from .._options import Criteria, SolveOptions
from .._records.trained import Record
from .._types import Array, DeviceArray
from .engine import Engine
from .fields import ReducedFields
from .flows import Flows
from .settings import Settings

_MANY = 1024  # samples, from which loading the compiled kernels pays
_MANY_CALLS = 16  # with one sample each, after which more are likely to follow

Kind = TypeVar("Kind", bound=Record)


@dataclass(frozen=True, kw_only=True)
class Request:
    """A user's options, checked against one model."""

    settings: Settings
    hyper_reduction: bool
    extrapolate: bool
    fallback: bool
    quick: bool  # whether to begin with the model's quick routes
    criteria: Criteria


class Answers(NamedTuple):
    """The answers of a quick route, with one sample in each row."""

    x: DeviceArray  # the global model's unknowns
    iterations: Array
    outputs: Array
    field_errors: Array  # They are infinite where the solve failed, or the estimate cannot be trusted.
    output_errors: Array

    @property
    def errors(self) -> Errors:
        """The estimated errors. They share their arrays with these answers."""
        return Errors(self.field_errors, self.output_errors)


class OneAnswer(NamedTuple):
    """The first quick route's answer to one sample."""

    answers: Answers
    worst: float  # of its relative errors. It is infinite, or NaN, if anything else is wrong with it.


def _full_model_of(trained: Record) -> FullModel:
    """Return the full model of a record's case. It works with the gauge pressure, even if an older record does not."""
    case = trained.case
    may_have_ambient = case.loaded_openings or len(case.force.coefficients) > case.body_force_terms
    if trained.trained_format >= 3 or not may_have_ambient:
        return full_model(case)
    space = Space.of(case)
    return full_model(with_gauge_pressure(case, Motion(space, case.parameters, case.shape)), space)


class Reduced(ABC, Generic[Kind]):
    """A trained model at work on one backend."""

    def __init__(self, trained: Kind, backend: Backend, full: FullModel | None = None) -> None:
        self.trained = trained
        self.backend = backend
        self.case = trained.case
        self.full = full or _full_model_of(trained)
        self.tolerance = float(trained.report["validation"]["tol"])
        self._single_calls = 0

    def __reduce__(self) -> tuple[Any, ...]:
        """Send a worker the host's arrays, which it uploads to its own device."""
        return _in_worker, (type(self), self.trained, self.backend.recipe)

    @property
    def identity(self) -> tuple[str, str]:
        """What tells this model's answers from another's. The report has the training's sizes, errors and time."""
        return json.dumps(self.trained.report), self.backend.precision

    @property
    def least_norms(self) -> dict[str, float]:
        """The least norms that some unknowns' errors are relative to, anywhere in the box."""
        return {}

    def on(self, backend: Backend) -> Self:
        """Return the same model on another backend."""
        return type(self)(self.trained, backend, self.full)

    @cached_property
    def _for_many(self) -> Self:
        backend = for_many(self.backend)
        return self if type(backend) is type(self.backend) else self.on(backend)

    def suited_to(self, count: int) -> Self:
        """Return the same model, on the form of its backend that is quickest for so many samples."""
        return self._for_many if count >= _MANY else self

    @property
    def compiles_one_answer(self) -> bool:
        """Whether `one_answer` is quicker in compiled code. Kernels that work on lanes of samples are not."""
        return True

    def suited_to_one_answer(self) -> Self:
        """Return the same model for `one_answer`. It is compiled once single samples have kept coming."""
        self._single_calls += 1
        return self._for_many if self._single_calls > _MANY_CALLS and self.compiles_one_answer else self

    def request(self, options: SolveOptions, *, estimate: bool, quick: bool = False) -> Request:
        """Return a user's `options`, checked. `quick` asks for the routes that need no mesh, if there are any."""
        max_error = self.tolerance if options.max_error is None else check_positive("max_error", options.max_error)
        return Request(
            settings=Settings.checked(options, self.backend.precision),
            hyper_reduction=options.hyper_reduction,
            extrapolate=options.extrapolate,
            fallback=options.fallback,
            quick=quick and self.quick_routes > 0,
            criteria=Criteria(estimate=estimate, max_error=max_error, allow_unstable=options.allow_unstable),
        )

    def flows(
        self, values: Array, outcome: Outcome, engine: Engine | None = None, outputs: Array | None = None
    ) -> Flows:
        """Return the flows of an `outcome`, as an `engine` or the usual one reads them. The `outputs` may be known."""
        return Flows(
            model=self.full,
            fields=ReducedFields(self.trained, engine or self.engine, values, outcome.x, outputs),
            values=values,
            converged=outcome.converged,
            iterations=outcome.iterations,
            linear_iterations=outcome.linear_iterations,
            used_full_model=np.zeros(len(values), dtype=bool),
        )

    @abstractmethod
    def solve(self, values: Array, request: Request) -> Flows:
        """Return the reduced flows at `values` (B, m), unchecked."""

    @property
    @abstractmethod
    def quick_routes(self) -> int:
        """The number of ways in which it can answer with estimates that need no mesh."""

    @abstractmethod
    def quick_answers(self, values: Array, route: int) -> Answers:
        """Return the answers of one quick route at `values` (B, m), which must not be empty."""

    def one_answer(self, values: Array) -> OneAnswer:
        """Return the first quick route's answer at `values` (1, m), by the way that is quickest for one sample."""
        answers = self.quick_answers(values, 0)
        return OneAnswer(answers, answers.errors.worst_of_finite(answers.outputs, self.trained.output_scales).item())

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """The engine that evaluates the equations in the usual way, with the hyper-reduction."""

    @abstractmethod
    def doubtful_branch(self, flows: Flows) -> Array:
        """Return whether each of its converged `flows` may be on another branch. The backend must be NumPy."""


def _in_worker(kind: type[Reduced], trained: Record, recipe: tuple[str, Any, str]) -> Reduced:
    return kind(trained, rebuild(*recipe))
