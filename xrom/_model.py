"""`xrom.ReducedModel` and `xrom.load`."""

import copy
import functools
from typing import Any

import numpy as np

from ._backends import get_backend
from ._backends.generic import Backend
from ._errors import XromError, brief, check_positive
from ._fields import PatchedFields, ReducedFields
from ._io import hdf5
from ._io.files import StrPath
from ._offline.galerkin import WholeConvection
from ._offline.hyper import every_row
from ._offline.trained import Trained, sampled_system
from ._online.outputs import Outputs
from ._online.preconditioners import Preconditioners
from ._online.solve import Settings, solve
from ._online.system import System
from ._problem import Problem
from ._solution import Solution
from ._types import Array


class _Engine:
    """One way of evaluating the convection, with all that a backend holds for it."""

    def __init__(self, trained: Trained, system: System) -> None:
        self.system = system
        self.outputs = Outputs(system, trained.outputs)
        self.preconditioners = Preconditioners(system, trained.case, trained.preconditioners, trained.anchors)


class ReducedModel:
    """A trained model, from `xrom.train` or `xrom.load`."""

    _trained: Trained
    _backend: Backend
    _problem: Problem

    def __init__(self) -> None:
        raise XromError("A ReducedModel comes from xrom.train or xrom.load.")

    @classmethod
    def _of(cls, trained: Trained, backend: Backend, problem: Problem | None = None) -> "ReducedModel":
        model = cls.__new__(cls)
        model._trained, model._backend, model._problem = (trained, backend, problem or Problem._of(trained.case))
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the host's arrays, and uploads them to its own device."""
        return ReducedModel._of, (self._trained, self._backend)

    def __repr__(self) -> str:
        return f"<ReducedModel of {self.n_snapshots} snapshots on {self._backend.name}, for {self._problem!r}>"

    @property
    def problem(self) -> Problem:
        return self._problem

    @property
    def n_snapshots(self) -> int:
        return len(self._trained.bases.parameters)

    @property
    def tolerance(self) -> float:
        """The error estimate above which an answer is flagged."""
        return float(self._trained.report["validation"]["tol"])

    def info(self) -> dict[str, Any]:
        """Sizes, diagnostics, training options and the validation result."""
        return copy.deepcopy(self._trained.report)

    def save(self, path: StrPath) -> None:
        """Write one HDF5 file. An old file is replaced only once the new one is whole."""
        hdf5.save(path, "model", self._trained)

    def to(self, backend: Any = "numpy", *, device: Any = None, dtype: Any = None) -> "ReducedModel":
        """The same model on another backend. The arguments are those of `xrom.load`."""
        return ReducedModel._of(self._trained, get_backend(backend, device, dtype), self._problem)

    @functools.cached_property
    def _sampled(self) -> _Engine:
        with self._backend.scope():
            return _Engine(self._trained, sampled_system(self._backend, self._trained.operators, self._trained.hyper))

    @functools.cached_property
    def _unsampled(self) -> _Engine:
        trained, backend, full = self._trained, self._backend, self._problem._full
        with backend.scope():
            if backend.name == "numpy" and backend.precision == "float64":
                convection = functools.partial(WholeConvection, full, trained.bases)
                return _Engine(trained, System(backend, trained.operators, convection))
            return _Engine(trained, sampled_system(backend, trained.operators, every_row(full, trained.bases)))

    def solve(
        self,
        mu: Any,
        tol: float = 1e-8,
        *,
        method: str = "auto",
        linear_solver: str = "direct",
        preconditioner: str | None = None,
        hyper_reduction: bool = True,
        extrapolate: bool = False,
        max_iterations: int | None = None,
        fallback: bool = False,
        max_error: float | None = None,
    ) -> Solution:
        """Solve at `mu`: (m,), (B, m), or a mapping by name.

        Args:
            tol: Bounds the reduced residual, relative to its right-hand side. In float32 it is at least 1e-5.
            method: "auto" (the fast path), "picard" (the paper's Algorithm 4) or "newton".
            linear_solver: "direct" or "bicgstab".
            preconditioner: For BiCGSTAB: "stokes" (the default), "navier-stokes", "online-stokes",
                "online-navier-stokes" or "blended".
            hyper_reduction: False assembles the convection on the whole mesh (Algorithm 3).
            extrapolate: Allow parameters outside the trained box.
            fallback: Estimate each error, and solve in full where it is above `max_error` (by default
                `self.tolerance`) or the reduced solve failed. `used_full_model` marks those samples.
        """
        settings = Settings.checked(self._backend.precision, method, tol, max_iterations, linear_solver, preconditioner)
        limit = self._limit(max_error)
        values, batched = self._problem._checked(mu, extrapolate)
        flows = self._solve(values, settings, hyper_reduction, batched)
        if fallback:
            flows = self._fall_back(flows, ~(flows._indicator(False) <= limit), tol)
        return flows._announced()

    def _limit(self, max_error: float | None) -> float:
        return self.tolerance if max_error is None else check_positive("max_error", max_error)

    def _solve(self, values: Array, settings: Settings, hyper_reduction: bool = True, batched: bool = True) -> Solution:
        engine, name = self._sampled if hyper_reduction else self._unsampled, settings.preconditioner
        make = engine.preconditioners.make
        precondition = None if name is None else lambda chunk, *batch: make(name, values[chunk], *batch)
        x, converged, steps, krylov = solve(engine.system, self._trained.case.weights(values), settings, precondition)
        fields = ReducedFields(self._trained, engine.outputs, values, x)
        return Solution(self._problem, fields, values, converged, steps, krylov, np.zeros_like(converged), batched)

    def _fall_back(self, flows: Solution, flagged: Array, tol: float) -> Solution:
        """`flows` with the `flagged` samples solved in full."""
        if not flagged.any():
            return flows
        problem, values = self._problem, flows._values
        full = problem._solution(values[flagged], [problem._full.solve(point, tol) for point in values[flagged]])
        converged, steps = flows._converged.copy(), flows._iterations.copy()
        converged[flagged], steps[flagged] = full._converged, full._iterations
        fields = PatchedFields(flows._fields, flagged, full._fields)
        return Solution(problem, fields, values, converged, steps, flows._linear_iterations, flagged, flows._batched)


def check_model(rom: Any) -> None:
    if not isinstance(rom, ReducedModel):
        raise XromError(f"Expected a reduced model, from xrom.train or xrom.load, not {brief(rom)}.")


def load(path: StrPath, backend: Any = "numpy", *, device: Any = None, dtype: Any = None) -> ReducedModel:
    """Read a model file.

    `backend` is "numpy", "cupy" or an array API namespace; `device` is one of its devices;
    `dtype` is float64 (the default) or float32.
    """
    chosen = get_backend(backend, device, dtype)
    return ReducedModel._of(hdf5.load(path, "model", Trained), chosen)
