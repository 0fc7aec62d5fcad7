"""Algorithms 3 and 4: Picard's iteration on the reduced saddle-point system.

Its unknowns are the coefficients of the velocity's modes Z, of the supremizers R and of the pressure's modes Q_p.
Algorithm 3 assembles the convection on the whole mesh, and Algorithm 4 interpolates it from the sample mesh. That
choice is the `System`'s, so one iteration serves both. Each linear system is solved directly, or by BiCGSTAB.
"""

from dataclasses import dataclass, replace
from typing import Self

from .._backends.generic import affine_sum, matvec
from .._online.affine.convection import Convection
from .._online.affine.dense import DenseEquations
from .._online.affine.system import Samples, System
from .._online.equations import Step
from .._types import DeviceArray
from .bicgstab import Preconditioner, bicgstab

_KRYLOV_SHARE = 0.1  # of the nonlinear tolerance, to which BiCGSTAB solves each linear system


@dataclass(frozen=True, eq=False, kw_only=True)
class KrylovEquations(DenseEquations):
    """Dense equations whose linear systems are solved by BiCGSTAB, if they have a preconditioner."""

    preconditioner: Preconditioner | None = None
    tol: float = 0.0  # of the nonlinear iteration

    @staticmethod
    def like(dense: DenseEquations) -> "KrylovEquations":
        """Return the same equations, in a form that can be `preconditioned`."""
        return KrylovEquations(**vars(dense))

    def preconditioned(self, preconditioner: Preconditioner, tol: float) -> Self:
        """Return the same equations, to be solved by BiCGSTAB within a nonlinear iteration to `tol`."""
        return replace(self, preconditioner=preconditioner, tol=tol)

    def take(self, rows: DeviceArray) -> Self:
        taken = super().take(rows)
        if self.preconditioner is None:
            return taken
        return replace(taken, preconditioner=self.preconditioner.take(rows))

    def linear_solve(self, matrices: DeviceArray, rhs: DeviceArray) -> Step:
        if self.preconditioner is None:
            return super().linear_solve(matrices, rhs)
        outcome = bicgstab(self.backend, matrices, rhs, self.preconditioner, self.scale * (_KRYLOV_SHARE * self.tol))
        return Step(outcome.x, outcome.linear_iterations)


@dataclass(frozen=True, eq=False, kw_only=True)
class SaddleEquations(KrylovEquations):
    """The paper's reduced equations, on [Z, R, Q_p]. Their steps are Picard's."""

    @staticmethod
    def of(system: System, samples: Samples) -> "SaddleEquations":
        """Return the equations of some `samples`."""
        xp = system.xp
        continuity_rhs = xp.zeros_like(samples.pressure_rhs)
        return SaddleEquations(
            system=system,
            stokes=_stokes_matrices(system, samples.viscosity),
            rhs=xp.concat([samples.rhs, samples.pressure_rhs, continuity_rhs], axis=1),
            boundary=samples.boundary,
            scale=samples.scale,
        )

    @property
    def _convection(self) -> Convection:
        return self.system.convection("enriched")

    @property
    def _velocity_size(self) -> int:
        """The number of the velocity's unknowns, which come first: those of Z and of R."""
        return self.system.k + self.system.pressure_modes

    def residual(self, x: DeviceArray) -> DeviceArray:
        size = self._velocity_size
        linear = matvec(self.stokes, x) - self.rhs
        momentum = linear[:, :size] + self._convection_rows(x[:, :size])
        rows: DeviceArray = self.system.xp.concat([momentum, linear[:, size:]], axis=1)
        return rows

    def matrices(self, x: DeviceArray, *, newton: bool) -> DeviceArray:
        xp = self.system.xp
        size = self._velocity_size
        velocity_block = self.stokes[:, :size, :size] + self._convection_matrices(x[:, :size], newton=newton)
        top = xp.concat([velocity_block, self.stokes[:, :size, size:]], axis=2)
        transposes: DeviceArray = xp.concat([top, self.stokes[:, size:, :]], axis=1)
        return transposes.mT

    def step(self, x: DeviceArray, residual: DeviceArray | None) -> Step:
        return self.linear_solve(self.matrices(x, newton=False), self.residual(x) if residual is None else residual)


def _stokes_matrices(system: System, viscosity: DeviceArray) -> DeviceArray:
    """Return the saddle-point matrices of Stokes flow. Z is free of divergence, and R B^T Q_p^T is the identity."""
    backend = system.backend
    xp = system.xp
    count = viscosity.shape[0]
    modes = system.pressure_modes
    z_z = system.stokes(viscosity)
    r_z = affine_sum(xp, viscosity, system.pressure_rows.viscous)
    r_r = affine_sum(xp, viscosity, system.supremizer_viscous)
    p_z = backend.zeros(count, modes, system.k)
    p_p = backend.zeros(count, modes, modes)
    p_r = p_p + xp.eye(modes, dtype=backend.dtype, device=backend.device)
    blocks = [[z_z, r_z.mT, p_z.mT], [r_z, r_r, p_r], [p_z, p_r, p_p]]
    matrices: DeviceArray = xp.concat([xp.concat(row, axis=2) for row in blocks], axis=1)
    return matrices
