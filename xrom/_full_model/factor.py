"""One linearisation of the equations, ready to solve: the flow with its active scalars, and then the passive ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from .._fem.couplings import Couplings
from .._fem.equations import Equations
from .._numerics.anderson import Anderson
from .._types import Array
from .passive import PassiveSolver

_MOST_REFINEMENTS = 60
_ROUNDED = 1e-12  # A relative step this small ends a refinement,
_NEARLY_ROUNDED = 1e-8  # and so does one this small, if it is larger than the one before.


@dataclass(frozen=True, eq=False, kw_only=True)
class Factor(ABC):
    """One linearisation of the equations: factorised, or with the preconditioner of an iterative solver."""

    equations: Equations
    passive: PassiveSolver | None = None

    @abstractmethod
    def _solve_together(self, residual: Array, *, adjoint: bool) -> Array:
        """Return the same as `solve`, but for the passive scalars."""

    @abstractmethod
    def determinant_sign(self) -> int:
        """Return the determinant's sign, which is 1 for the Stokes matrix. The passive scalars are left out.

        It flips whenever a real eigenvalue of the linearised flow passes through zero.
        """

    def roughly(self, accuracy: float) -> "Factor":
        """Return the factor whose solves may leave this share of a residual, if that is quicker than five digits."""
        return self

    def with_passive(self, couplings: Couplings, shift: float = 0.0) -> "Factor":
        """Return the factor that also solves for the passive scalars of some `couplings`."""
        passive = PassiveSolver(couplings, shift)
        return replace(self, passive=passive) if passive.groups else self

    def solve(self, residual: Array, *, adjoint: bool = False) -> Array:
        """Nearly solve [[F, B^T], [B, 0]] state = `residual`, or its transpose, for one vector or for each row."""
        if self.passive is None:
            return self._solve_together(residual, adjoint=adjoint)
        if not adjoint:
            return self.passive.following(self._solve_together(residual, adjoint=False), residual)
        of_passive, left = self.passive.preceding(residual)
        return of_passive + self._solve_together(left, adjoint=True)

    def refined(self, residual: Callable[[Array], Array], states: Array, rounding: float = 0.0) -> Array:
        """Return the zeros of a linear `residual`, to rounding, by iterating from some `states` (B, size).

        A step of the velocity whose norm is below `rounding` ends the iteration.
        """
        layout = self.equations.layout
        mixer = Anderson(np, depth=20)
        last_size = np.inf
        for _ in range(_MOST_REFINEMENTS):
            steps = self.solve(residual(states))
            corrected = states - steps
            velocity_steps = layout.velocity(steps)
            speeds = norm(layout.velocity(corrected), axis=1) + np.finfo(float).tiny
            size = np.max(norm(velocity_steps, axis=1) / speeds, initial=0)
            if not size > _ROUNDED or norm(velocity_steps) <= rounding or last_size < size < _NEARLY_ROUNDED:
                break
            # Mostly each pass gains five digits. A narrow gap leaves a few slow modes, which mixing removes.
            slow = size > 1e-2 * last_size
            states = mixer.step(velocity_steps, corrected) if slow else corrected
            last_size = size
        return corrected
