"""`xrom.ReducedModel` and `xrom.load`."""

import copy
from typing import Any

from .._backends import get_backend
from .._errors import XromError, brief, counted
from .._files import StrPath
from .._modelfile.versions import load_model, save_model
from .._options import DEFAULTS, SolveOptions
from .._solving.flows import warn_of_failures
from .._solving.models import reduced_model
from .._solving.reduced import Reduced
from .._solving.status import Answerer
from .problem import Problem, wrap_problem
from .solution import Solution


class ReducedModel:
    """A trained model, from `xrom.train` or `xrom.load`."""

    _answerer: Answerer
    _problem: Problem

    def __init__(self) -> None:
        raise XromError("A ReducedModel comes from xrom.train or xrom.load.")

    @property
    def _reduced(self) -> Reduced:
        return self._answerer.reduced

    def __reduce__(self) -> tuple[Any, ...]:
        return wrap_model, (self._reduced,)

    def __repr__(self) -> str:
        snapshots = counted(self.n_snapshots, "snapshot")
        return f"<ReducedModel of {snapshots} on {self._reduced.backend.name}, for {self._problem!r}>"

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def n_snapshots(self) -> int:
        return len(self._reduced.trained.bases.parameters)

    @property
    def tolerance(self) -> float:
        """The error estimate above which an answer is flagged."""
        return self._reduced.tolerance

    def info(self) -> dict[str, Any]:
        """Sizes, diagnostics, training options and the validation result."""
        return copy.deepcopy(self._reduced.trained.report)

    def save(self, path: StrPath) -> None:
        """Write one HDF5 file. An old file is replaced only once the new one is whole."""
        save_model(path, self._reduced.trained)

    def to(self, backend: Any = "numpy", *, device: Any = None, dtype: Any = None) -> "ReducedModel":
        """The same model on another backend. The arguments are those of `xrom.load`."""
        return wrap_model(self._reduced.on(get_backend(backend, device, dtype)), self._problem)

    def solve(
        self,
        mu: Any,
        tol: float = DEFAULTS.tol,
        *,
        method: str = DEFAULTS.method,
        linear_solver: str = DEFAULTS.linear_solver,
        preconditioner: str | None = DEFAULTS.preconditioner,
        hyper_reduction: bool = DEFAULTS.hyper_reduction,
        extrapolate: bool = DEFAULTS.extrapolate,
        max_iterations: int | None = DEFAULTS.max_iterations,
        fallback: bool = DEFAULTS.fallback,
        max_error: float | None = DEFAULTS.max_error,
        allow_unstable: bool = DEFAULTS.allow_unstable,
    ) -> Solution:
        """Solve at `mu`: (m,), (B, m), or a mapping by name.

        Args:
            tol: Bounds the reduced residual, relative to its right-hand side. In float32 it is at least 1e-5.
                For a case that is not affine it bounds the last step, relative to the flow, and the paper's Picard
                method, BiCGSTAB and preconditioners are refused.
            method: "auto" (the fast path), "picard" (the paper's Algorithm 4) or "newton".
            linear_solver: "direct" or "bicgstab".
            preconditioner: For BiCGSTAB: "stokes" (the default), "navier-stokes", "online-stokes",
                "online-navier-stokes" or "blended".
            hyper_reduction: False assembles the convection on the whole mesh (Algorithm 3).
            extrapolate: Allow parameters outside the trained box.
            fallback: Judge each answer now, and solve in full those that are not ok. `used_full_model` marks them.
            max_error: The largest error estimate that is ok; by default `self.tolerance`.
            allow_unstable: Let an unstable steady flow be ok.
        """
        options = SolveOptions(
            tol=tol,
            method=method,
            linear_solver=linear_solver,
            preconditioner=preconditioner,
            hyper_reduction=hyper_reduction,
            extrapolate=extrapolate,
            max_iterations=max_iterations,
            fallback=fallback,
            max_error=max_error,
            allow_unstable=allow_unstable,
        )
        return self._answer(mu, options, evaluate=False)

    def evaluate(
        self,
        mu: Any,
        *,
        max_error: float | None = DEFAULTS.max_error,
        fallback: bool = DEFAULTS.fallback,
        extrapolate: bool = DEFAULTS.extrapolate,
        allow_unstable: bool = DEFAULTS.allow_unstable,
    ) -> Solution:
        """Solve and judge at `mu`, to the model's tolerance, by the quickest route. The arguments are as for `solve`.

        The estimates and the status are already made. Neighbouring samples may be answered by different patches, so
        the results are smooth only to within the tolerance: use `solve` for finite differences and optimisers.
        """
        options = SolveOptions(
            max_error=max_error, fallback=fallback, extrapolate=extrapolate, allow_unstable=allow_unstable
        )
        return self._answer(mu, options, evaluate=True)

    def _answer(self, mu: Any, options: SolveOptions, *, evaluate: bool) -> Solution:
        request = self._reduced.request(options, estimate=True, quick=evaluate)
        values, batched = self._reduced.full.checked(mu, options.extrapolate)
        judged = self._answerer.answer(values, request)
        if evaluate:
            judged.status()
        warn_of_failures(judged.flows)
        return Solution(judged, batched=batched)


def wrap_model(reduced: Reduced, problem: Problem | None = None) -> ReducedModel:
    rom = ReducedModel.__new__(ReducedModel)
    rom._answerer, rom._problem = Answerer(reduced), problem or wrap_problem(reduced.full)  # noqa: SLF001
    return rom


def unwrap_answerer(rom: Any) -> Answerer:
    if not isinstance(rom, ReducedModel):
        raise XromError(f"Expected a reduced model, from xrom.train or xrom.load, not {brief(rom)}.")
    return rom._answerer  # noqa: SLF001


def unwrap_model(rom: Any) -> Reduced:
    return unwrap_answerer(rom).reduced


def load(path: StrPath, backend: Any = "numpy", *, device: Any = None, dtype: Any = None) -> ReducedModel:
    """Read a model file.

    `backend` is "numpy", "cupy", "torch" or an array API namespace; `device` is one of its devices;
    `dtype` is float64 (the default) or float32.
    """
    chosen = get_backend(backend, device, dtype)
    return wrap_model(reduced_model(load_model(path), chosen))
