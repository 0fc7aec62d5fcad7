"""An affine case's reduced equations with a dense matrix for each sample, and their solution by continuation."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._backends.generic import Backend, matvec
from ..._numerics.continuation import Strides, follow
from ..._types import Array, DeviceArray
from ..batch import Outcome, amend, replace_rows
from ..equations import Progress, ReducedEquations, Step
from ..newton import iterate
from .convection import Convection
from .system import Samples, System

_NEWTON_STEPS = 10  # in one stage of the continuation
_STRIDES = Strides(growth=1.5, shrinkage=1 / 3, least=1e-3)
_STAGE_TOL = 1e-3  # the residual at which a stage counts as solved


@dataclass(frozen=True, eq=False, kw_only=True)
class DenseEquations(ReducedEquations):
    """A batch's equations, stokes x + inertia N(x) = rhs, in the coefficients of the divergence-free modes Z."""

    system: System
    stokes: DeviceArray  # (B, n, n), symmetric
    rhs: DeviceArray  # (B, n)
    boundary: DeviceArray  # (B, lifts)
    scale: DeviceArray  # (B,): what residuals are measured against
    inertia: DeviceArray | None = None  # (B, 1), unless it is 1

    @staticmethod
    def of(system: System, samples: Samples) -> "DenseEquations":
        """Return the equations of some `samples`."""
        stokes = system.stokes(samples.viscosity)
        return DenseEquations(
            system=system, stokes=stokes, rhs=samples.rhs, boundary=samples.boundary, scale=samples.scale
        )

    @property
    def backend(self) -> Backend:
        return self.system.backend

    def take(self, rows: DeviceArray) -> Self:
        def kept(array: DeviceArray) -> DeviceArray:
            taken: DeviceArray = self.backend.xp.take(array, rows, axis=0)
            return taken

        return replace(
            self,
            stokes=kept(self.stokes),
            rhs=kept(self.rhs),
            boundary=kept(self.boundary),
            scale=kept(self.scale),
            inertia=None if self.inertia is None else kept(self.inertia),
        )

    @property
    def _convection(self) -> Convection:
        return self.system.convection()

    def _convection_rows(self, x: DeviceArray) -> DeviceArray:
        """Return inertia N(x), from the velocity's unknowns `x`."""
        rows = self._convection.apply(self.system.with_lifts(self.boundary, x))
        return rows if self.inertia is None else rows * self.inertia

    def _convection_matrices(self, x: DeviceArray, *, newton: bool) -> DeviceArray:
        """Return the transposes of the convection's parts of Newton's or Picard's matrices."""
        matrices = self._convection.linearize(self.system.with_lifts(self.boundary, x), newton).mT
        return matrices if self.inertia is None else matrices * self.inertia[..., None]

    def residual(self, x: DeviceArray) -> DeviceArray:
        return matvec(self.stokes, x) - self.rhs + self._convection_rows(x)

    def matrices(self, x: DeviceArray, *, newton: bool) -> DeviceArray:
        """Return Newton's or Picard's matrices at `x`. They are built transposed, which is LAPACK's order."""
        return (self.stokes + self._convection_matrices(x, newton=newton)).mT

    def newton_matrices(self, x: DeviceArray) -> DeviceArray:
        return self.matrices(x, newton=True)

    def progress(self, x: DeviceArray, last_change: DeviceArray | None) -> Progress:
        residual = self.residual(x)
        return Progress(self.system.relative_norms(residual, self.scale), residual)

    def linear_solve(self, matrices: DeviceArray, rhs: DeviceArray) -> Step:
        """Return the solutions of a linear system for each sample."""
        return Step(self.backend.solve(matrices, rhs))

    def step(self, x: DeviceArray, residual: DeviceArray | None) -> Step:
        return self.linear_solve(self.newton_matrices(x), self.residual(x) if residual is None else residual)


def from_stokes_flow(equations: DenseEquations, tol: float, limit: int) -> Outcome:
    """Solve a batch by up to `limit` of its equations' own steps, from the Stokes solution."""
    stokes_flow, linear_iterations = equations.linear_solve(equations.stokes.mT, equations.rhs)
    outcome = iterate(equations, stokes_flow, tol, limit)
    if linear_iterations is not None:
        outcome.linear_iterations[:] += linear_iterations
    return outcome


def by_inertia(equations: DenseEquations, tol: float, limit: int) -> Outcome:
    """Solve a batch by Newton's method from the Stokes solution. Where that fails, turn the inertia up by stages."""
    backend = equations.backend
    outcome = from_stokes_flow(equations, tol, limit=0)

    def advance(rows: Array, inertia: Array) -> Array:
        nonlocal outcome
        stage = replace(equations.take(backend.indices(rows)), inertia=backend.upload(inertia[:, None]))
        start = backend.take_rows(outcome.x, rows)
        tols = np.where(inertia < 1, max(tol, _STAGE_TOL), tol)
        steps_left = limit - int(outcome.iterations[rows].max())
        tried = iterate(stage, start, tols, min(_NEWTON_STEPS, steps_left))
        solved = np.flatnonzero(tried.converged)
        x = replace_rows(backend, start, solved, backend.take_rows(tried.x, solved))
        outcome = amend(backend, outcome, rows, tried._replace(x=x, converged=tried.converged & (inertia == 1)))
        return tried.converged

    follow(advance, lambda: outcome.iterations < limit, _STRIDES, start=outcome.converged.astype(float))
    return outcome
