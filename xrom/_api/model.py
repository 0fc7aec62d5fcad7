"""`xrom.ReducedModel` and `xrom.load`."""

import copy
from functools import cached_property
from typing import Any

from .._backends import get_backend
from .._checks.status import Answerer
from .._errors import XromError, brief, counted
from .._model_file.versions import load_model, save_model
from .._options import DEFAULTS, SolveOptions
from .._reduced.flows import warn_of_failures
from .._reduced.models import reduced_model
from .._reduced.reduced import Reduced, Request
from .._runtime.files import StrPath
from .problem import Problem, wrap_problem
from .solution import Solution


class ReducedModel:
    """A trained model, which answers new parameters quickly. It comes from `xrom.train` or `xrom.load`.

    Examples:
        >>> rom = xrom.load("channel.xrom")
        >>> rom.problem.parameter_names
        ['mu', 'drop']
    """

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
        """The problem that the model was trained on. Its `solve` runs the full model."""
        return self._problem

    @property
    def n_snapshots(self) -> int:
        """The number of full solves that the model's bases were built from."""
        return len(self._reduced.trained.bases.parameters)

    @property
    def tolerance(self) -> float:
        """The largest estimate of a relative error that an `ok` answer may have."""
        return self._reduced.tolerance

    def info(self) -> dict[str, Any]:
        """Return the report of the model's training.

        Returns:
            A new dict of the model's sizes, the training options and the result of validation. `xrom info --json`
            prints the same.

        Examples:
            >>> xrom.load("channel.xrom").info()["validation"]["passed"]
            True
        """
        return copy.deepcopy(self._reduced.trained.report)

    def save(self, path: StrPath) -> None:
        """Write the model, with its case and mesh, to one HDF5 file.

        Args:
            path: The file to write. An old file is replaced only once the new one is whole.

        Raises:
            XromError: The folder does not exist, or the file cannot be written.

        Examples:
            >>> xrom.load("channel.xrom").save("copy.xrom")
        """
        save_model(path, self._reduced.trained)

    def to(self, backend: Any = "numpy", *, device: Any = None, dtype: Any = None) -> "ReducedModel":
        """Return the same model on another backend, device or precision.

        Args:
            backend: "numpy", "cupy", "torch" or an array API namespace.
            device: One of the backend's devices. The default is the backend's own.
            dtype: float64, which is the default, or float32.

        Returns:
            A new model. This one is unchanged.

        Raises:
            XromError: The backend is not installed, or lacks the device or the precision.

        Examples:
            >>> single = xrom.load("channel.xrom").to("numpy", dtype="float32")
            >>> print(single.solve([1, 12]).coefficients.dtype)
            float32
        """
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
        """Solve the reduced equations, so that the results vary smoothly with the parameters.

        Use this for finite differences, for optimisers and for Elman and Forstall's solvers. The errors are estimated
        only when they or the status are asked for. A case that is not affine refuses Picard's method, BiCGSTAB and
        the preconditioners.

        Args:
            mu: The samples: an array of shape (m,) or (samples, m), or a mapping by name.
            tol: The reduced residual at which to stop, relative to the right-hand side. In float32 it is at least
                1e-5. For a case that is not affine it bounds the last step, relative to the flow.
            method: "auto" is the quickest. "picard" is Elman and Forstall's Algorithm 4, and "newton" is Newton's
                method.
            linear_solver: "direct" or "bicgstab".
            preconditioner: BiCGSTAB's preconditioner: "stokes", which is the default, "navier-stokes",
                "online-stokes", "online-navier-stokes" or "blended". Without BiCGSTAB it gets a warning.
            hyper_reduction: False assembles the convection on the whole mesh, as in their Algorithm 3.
            extrapolate: Whether to accept samples outside the parameters' ranges.
            max_iterations: The most nonlinear steps for each sample. The default is 300 for "auto", or else 100.
            fallback: Whether to solve in full the samples that are not `ok`. `Solution.used_full_model` marks them.
            max_error: The largest error estimate that is `ok`. The default is the model's tolerance.
            allow_unstable: Whether an unstable steady flow may be `ok`.

        Returns:
            The flows. A sample that did not converge has NaN results, and one warning counts such samples.

        Raises:
            XromError: A sample has the wrong shape or is out of range, or an option is not valid for this model.

        Examples:
            >>> flow = xrom.load("channel.xrom").solve({"mu": 1, "drop": 12})
            >>> print(flow.output_gradients()["flow"].round(4))
            [-0.5     0.0417]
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
        return self._answer(mu, self._reduced.request(options, estimate=True), evaluate=False)

    def evaluate(
        self,
        mu: Any,
        *,
        max_error: float | None = DEFAULTS.max_error,
        fallback: bool = DEFAULTS.fallback,
        extrapolate: bool = DEFAULTS.extrapolate,
        allow_unstable: bool = DEFAULTS.allow_unstable,
    ) -> Solution:
        """Answer by the quickest route that meets the model's tolerance, and check each answer.

        The error estimates and the status are made at once. Neighbouring samples may be answered by different local
        models, so the results are smooth only to within the tolerance. Use `solve` for finite differences and
        optimisers.

        Args:
            mu: The samples: an array of shape (m,) or (samples, m), or a mapping by name.
            max_error: The largest error estimate that is `ok`. The default is the model's tolerance.
            fallback: Whether to solve in full the samples that are not `ok`. `Solution.used_full_model` marks them.
            extrapolate: Whether to accept samples outside the parameters' ranges.
            allow_unstable: Whether an unstable steady flow may be `ok`.

        Returns:
            The flows. Trust those whose `ok` is true.

        Raises:
            XromError: A sample has the wrong shape or is out of range, or an option is not valid.

        Examples:
            >>> flows = xrom.load("channel.xrom").evaluate({"mu": [0.5, 1, 2], "drop": 24})
            >>> print(flows.ok, flows.outputs()["flow"].round(3))
            [ True  True  True] [2.  1.  0.5]
        """
        if max_error is None and not (fallback or extrapolate or allow_unstable):
            return self._answer(mu, self._usual_request, evaluate=True)
        options = SolveOptions(
            max_error=max_error, fallback=fallback, extrapolate=extrapolate, allow_unstable=allow_unstable
        )
        return self._answer(mu, self._reduced.request(options, estimate=True, quick=True), evaluate=True)

    @cached_property
    def _usual_request(self) -> Request:
        """What `evaluate` asks by default. Checking that each time would be a good part of one sample's cost."""
        return self._reduced.request(DEFAULTS, estimate=True, quick=True)

    def _answer(self, mu: Any, request: Request, *, evaluate: bool) -> Solution:
        values, batched = self._reduced.full.checked(mu, request.extrapolate)
        judged = self._answerer.answer(values, request)
        if evaluate:
            judged.status()
        warn_of_failures(judged.flows)
        return Solution(judged, batched=batched)


def wrap_model(reduced: Reduced, problem: Problem | None = None) -> ReducedModel:
    """Return the public object that covers a trained model."""
    rom = ReducedModel.__new__(ReducedModel)
    rom._answerer = Answerer(reduced)  # noqa: SLF001
    rom._problem = problem or wrap_problem(reduced.full)  # noqa: SLF001
    return rom


def unwrap_answerer(rom: Any) -> Answerer:
    """Return the model and its checker, from under their public cover."""
    if not isinstance(rom, ReducedModel):
        raise XromError(f"Expected a reduced model, from xrom.train or xrom.load, not {brief(rom)}.")
    return rom._answerer  # noqa: SLF001


def unwrap_model(rom: Any) -> Reduced:
    """Return the trained model that a public `ReducedModel` covers."""
    return unwrap_answerer(rom).reduced


def load(path: StrPath, backend: Any = "numpy", *, device: Any = None, dtype: Any = None) -> ReducedModel:
    """Read a model file that this release or an earlier one wrote.

    Args:
        path: The file, from `ReducedModel.save` or `xrom train`.
        backend: "numpy", "cupy", "torch" or an array API namespace.
        device: One of the backend's devices. The default is the backend's own.
        dtype: float64, which is the default, or float32.

    Returns:
        The model, ready to answer on that backend.

    Raises:
        XromError: The file is missing, damaged or from a later release, or the backend cannot be used.

    Examples:
        >>> xrom.load("channel.xrom").tolerance
        0.001
    """
    chosen = get_backend(backend, device, dtype)
    return wrap_model(reduced_model(load_model(path), chosen))
