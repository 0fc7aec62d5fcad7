"""Solving in one patch, and the forms that give its outputs and their errors."""

from dataclasses import replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..._backends.generic import Backend, affine_sum
from ..._case.case import Weights
from ..._records.arrays import HyperReduction, Operators, Rows
from ..._records.patches import Forms, pairs
from ..._types import Array, DeviceArray
from ..batch import Outcome, take
from ..equations import Progress, ReducedEquations, Step
from ..newton import iterate
from . import fast
from .system import sampled_system

MOST_STEPS = 6
LAST_STEP = 0.15  # times the root of the tolerance, as Newton's error is about the square of its last step
LAST_RESIDUAL = 0.02  # times the tolerance


def linear_terms(forms: Forms) -> Array:
    """Return the parts of some `forms` that are not quadratic in c: (terms * size + size + force terms, rows).

    They multiply the viscosity's weights times c, then c, and then the force's weights.
    """
    return np.hstack([forms.viscous.reshape(len(forms.linear), -1), forms.linear, forms.load]).T


def slope_terms(equations: Forms) -> Array:
    """Return the terms (terms + size, modes, size) of the derivative by c. They go with the viscosity's, then c."""
    modes, _, size = equations.viscous.shape
    first, second = pairs(size)
    slopes = np.zeros((modes, size, size))
    slopes[:, first, second] = equations.quadratic
    return np.concatenate([equations.viscous, slopes + slopes.mT], axis=1).swapaxes(0, 1)


def newton_terms(equations: Forms) -> Array:
    """Return the terms (terms + size, modes, modes) of Newton's matrix: those of `slope_terms`, without the lifts."""
    return slope_terms(equations)[:, :, -len(equations.linear) :]


def restricted(operators: Operators, hyper: HyperReduction, basis: Array) -> tuple[Operators, HyperReduction]:
    """Return the global model's velocity rows and sample mesh, on a wide patch's `basis`."""
    _, k, lifts = operators.velocity.lifting.shape
    rows = operators.velocity
    nodal = hyper.mesh.basis
    velocity = Rows(basis @ rows.viscous @ basis.T, basis @ rows.lifting, rows.load @ basis.T)
    mesh = replace(hyper.mesh, basis=np.hstack([nodal[:, :lifts], nodal[:, lifts : lifts + k] @ basis.T]))
    return replace(operators, velocity=velocity), replace(hyper, mesh=mesh, projection=basis @ hyper.projection[:k])


class DeviceWeights(NamedTuple):
    """A batch's `Weights`, on a backend."""

    viscosity: DeviceArray
    boundary: DeviceArray
    force: DeviceArray

    @staticmethod
    def of(backend: Backend, weights: Weights) -> "DeviceWeights":
        """Return the host's `weights` on a backend."""
        return DeviceWeights(*map(backend.upload, weights))


class DeviceForms:
    """Some `Forms`, on a backend."""

    def __init__(self, backend: Backend, forms: Forms) -> None:
        self._xp = backend.xp
        self._quadratic = backend.quadratic_forms(forms.quadratic, forms.linear.shape[1])
        self._others = backend.upload(linear_terms(forms))

    def values(self, weights: DeviceWeights, c: DeviceArray) -> DeviceArray:
        """Return the values (B, rows) of the forms, at these `weights` and coefficients `c`."""
        viscous = self._xp.reshape(weights.viscosity[:, :, None] * c[:, None, :], (c.shape[0], -1))
        return self._quadratic(c) + self._xp.concat([viscous, c, weights.force], axis=1) @ self._others


class PatchSolver(Protocol):
    """The solver of one patch's equations."""

    def solve(self, weights: Weights, guess: Array) -> Outcome:
        """Solve a batch for the coefficients of the patch's modes. The `weights` and the `guess` are on the host."""


class TensorSolver:
    """Newton's method on a narrow patch's exact tensor. `tol` is the relative error that matters."""

    def __init__(self, backend: Backend, equations: Forms, tol: float) -> None:
        self.backend = backend
        self.forms = DeviceForms(backend, equations)
        self.matrix_terms = newton_terms(equations)
        self.solve_sums = backend.sum_solver(self.matrix_terms)
        self.least_square = float(np.finfo(backend.precision).smallest_normal)
        self._last_step = LAST_STEP * tol**0.5

    def solve(self, weights: Weights, guess: Array) -> Outcome:
        """Solve a batch for the coefficients of the patch's modes. The `weights` and the `guess` are on the host."""
        equations = TensorEquations(self, DeviceWeights.of(self.backend, weights))
        return iterate(equations, self.backend.upload(guess), self._last_step, MOST_STEPS)


class TensorEquations(ReducedEquations):
    """A batch's equations in a narrow patch, whose convection is an exact tensor. They are judged by their steps."""

    def __init__(self, tables: TensorSolver, weights: DeviceWeights) -> None:
        self._tables = tables
        self._weights = weights
        self._xp = tables.backend.xp

    @property
    def backend(self) -> Backend:
        return self._tables.backend

    def take(self, rows: DeviceArray) -> Self:
        return type(self)(self._tables, take(self.backend, self._weights, rows))

    def _with_lifts(self, x: DeviceArray) -> DeviceArray:
        c: DeviceArray = self._xp.concat([self._weights.boundary, x], axis=1)
        return c

    def _matrix_weights(self, c: DeviceArray) -> DeviceArray:
        """Return the weights of the terms of Newton's matrix."""
        weights: DeviceArray = self._xp.concat([self._weights.viscosity, c], axis=1)
        return weights

    def residual(self, x: DeviceArray) -> DeviceArray:
        return self._tables.forms.values(self._weights, self._with_lifts(x))

    def newton_matrices(self, x: DeviceArray) -> DeviceArray:
        terms = self.backend.upload(self._tables.matrix_terms)
        return affine_sum(self._xp, self._matrix_weights(self._with_lifts(x)), terms)

    def step(self, x: DeviceArray, residual: DeviceArray | None) -> Step:
        """Return Newton's step, by a solver that sums and solves each sample's matrix while it is in the cache."""
        c = self._with_lifts(x)
        return Step(self._tables.solve_sums(self._matrix_weights(c), self._tables.forms.values(self._weights, c)))

    def progress(self, x: DeviceArray, last_change: DeviceArray | None) -> Progress:
        if last_change is None:
            return Progress(np.ones(x.shape[0]))
        xp = self._xp
        c = self._with_lifts(x)
        squares = xp.vecdot(last_change, last_change) / (xp.vecdot(c, c) + self._tables.least_square)
        return Progress(np.sqrt(self.backend.download(squares)))


class SampledSolver:
    """The global model's batched solver on a patch's `basis`, for a wide patch."""

    def __init__(self, backend: Backend, operators: Operators, hyper: HyperReduction, basis: Array, tol: float) -> None:
        self._backend = backend
        self._tol = LAST_RESIDUAL * tol
        chosen = backend.single_precision() if self._tol >= fast.FLOAT32_TOL else backend
        self._system = sampled_system(chosen, *restricted(operators, hyper, basis))

    def solve(self, weights: Weights, guess: Array) -> Outcome:
        """Solve a batch for the coefficients of the patch's modes. The `weights` and the `guess` are on the host."""
        system = self._system
        start = system.backend.upload(guess)
        # Patience with a patch costs less than the global model does.
        outcome = fast.solve_fast(system, system.samples(weights), self._tol, fast.LONG, start)
        return outcome._replace(x=system.xp.astype(outcome.x, self._backend.dtype))
