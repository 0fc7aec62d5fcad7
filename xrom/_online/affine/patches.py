"""Solving in one patch, and the forms that give its outputs and their errors."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._backends.generic import Backend
from ..._case.case import Weights
from ..._records.arrays import HyperReduction, Operators, Rows
from ..._records.patches import Forms, pairs
from ..._types import Array, DeviceArray
from ..batch import ActiveSet, take
from . import fast
from .system import sampled_system

MOST_STEPS = 6
# Patience with a patch costs less than the global model does.
MOST_CHEAP_STEPS = 100
_SLOWEST_RATE = 0.85
LAST_STEP = 0.15  # times the root of the tolerance, as Newton's error is about the square of its last step
LAST_RESIDUAL = 0.02  # times the tolerance


def linear_terms(forms: Forms) -> Array:
    """Return the parts of some `forms` that are not quadratic in c: (terms * size + size + force terms, rows).

    They multiply the viscosity's weights times c, then c, and then the force's weights.
    """
    return np.hstack([forms.viscous.reshape(len(forms.linear), -1), forms.linear, forms.load]).T


def newton_terms(equations: Forms) -> Array:
    """Return the terms (terms + size, modes, modes) of Newton's matrix. Their weights are the viscosity's, then c."""
    modes, _, size = equations.viscous.shape
    first, second = pairs(size)
    slopes = np.zeros((modes, size, size))
    slopes[:, first, second] = equations.quadratic
    terms = np.concatenate([equations.viscous, slopes + slopes.mT], axis=1)
    return terms.swapaxes(0, 1)[:, :, size - modes :]


def restricted(operators: Operators, hyper: HyperReduction, basis: Array) -> tuple[Operators, HyperReduction]:
    """Return the global model's velocity rows and sample mesh, on a wide patch's `basis`."""
    _, k, lifts = operators.velocity.lifting.shape
    rows = operators.velocity
    nodal = hyper.mesh.basis
    velocity = Rows(basis @ rows.viscous @ basis.T, basis @ rows.lifting, rows.load @ basis.T)
    mesh = replace(hyper.mesh, basis=np.hstack([nodal[:, :lifts], nodal[:, lifts : lifts + k] @ basis.T]))
    return replace(operators, velocity=velocity), replace(hyper, mesh=mesh, projection=basis @ hyper.projection[:k])


class DeviceForms:
    def __init__(self, backend: Backend, forms: Forms) -> None:
        self._xp = backend.xp
        self._quadratic = backend.quadratic_forms(forms.quadratic, forms.linear.shape[1])
        self._others = backend.upload(linear_terms(forms))

    def values(self, weights: Weights, c: DeviceArray) -> DeviceArray:
        """Return the values (B, rows) of the forms, at these `weights` and coefficients `c`."""
        viscous = self._xp.reshape(weights.viscosity[:, :, None] * c[:, None, :], (c.shape[0], -1))
        return self._quadratic(c) + self._xp.concat([viscous, c, weights.force], axis=1) @ self._others


class PatchSolution(NamedTuple):
    c: DeviceArray  # (B, lifts + modes)
    converged: Array
    iterations: Array


class PatchSolver(Protocol):
    def solve(self, weights: Weights, guess: Array) -> PatchSolution:
        """Solve a batch in the patch. The `weights` and the `guess` are on the host."""


class TensorSolver:
    """Newton's method, for a narrow patch. `tol` is the relative error that matters."""

    def __init__(self, backend: Backend, equations: Forms, tol: float) -> None:
        self._backend = backend
        self._residual = DeviceForms(backend, equations)
        self._last_step = LAST_STEP * tol**0.5
        self._solve = backend.sum_solver(newton_terms(equations))

    def solve(self, weights: Weights, guess: Array) -> PatchSolution:
        backend = self._backend
        xp = self._backend.xp
        weights = Weights(*map(backend.upload, weights))
        z = backend.upload(guess)
        active = ActiveSet(backend, z.shape[0])
        c = xp.concat([weights.boundary, z], axis=1)
        for step in range(1, MOST_STEPS + 1):
            residual = self._residual.values(weights, c)
            change = self._solve(xp.concat([weights.viscosity, c], axis=1), residual)
            z = z - change
            c = xp.concat([weights.boundary, z], axis=1)
            excess = backend.download(xp.vecdot(change, change) - self._last_step**2 * xp.vecdot(c, c))
            done = excess <= 0
            leaving = done | ~np.isfinite(excess) | (step == MOST_STEPS)
            if leaving.any():
                rows = active.retire(leaving, done, step, c)
                if rows is None:
                    break
                weights = take(backend, weights, rows)
                z = xp.take(z, rows, axis=0)
                c = xp.take(c, rows, axis=0)
        return PatchSolution(active.results()[0], active.converged, active.iterations)


class SampledSolver:
    """The global model's batched solver on a patch's `basis`, for a wide patch."""

    def __init__(self, backend: Backend, operators: Operators, hyper: HyperReduction, basis: Array, tol: float) -> None:
        self._backend = backend
        self._tol = LAST_RESIDUAL * tol
        chosen = backend.single_precision() if self._tol >= fast.FLOAT32_TOL else backend
        self._system = sampled_system(chosen, *restricted(operators, hyper, basis))

    def solve(self, weights: Weights, guess: Array) -> PatchSolution:
        system = self._system
        xp = self._backend.xp
        samples = system.samples(weights)
        start = system.backend.upload(guess)
        outcome = fast.solve_fast(system, samples, self._tol, MOST_CHEAP_STEPS, start, rate=_SLOWEST_RATE)
        c = xp.concat([self._backend.upload(weights.boundary), xp.astype(outcome.x, self._backend.dtype)], axis=1)
        return PatchSolution(c, outcome.converged, outcome.iterations)
