"""Algorithm 2: Picard's iteration on the full model, with a factorisation for every step.

With Newton's matrix in place of Picard's, the same loop is Newton's method.
"""

from typing import Protocol

import numpy as np

from .._types import Array


class FullProblem(Protocol):
    """What the algorithm needs of one sample's full model."""

    @property
    def target(self) -> float:
        """The norm of the residual at which a flow counts as solved: the paper's delta |b|."""

    @property
    def exhausted(self) -> bool:
        """Whether the steps or the time have run out."""

    def stokes_start(self) -> Array:
        """Return the Stokes flow."""

    def residual(self, state: Array) -> Array:
        """Return the nonlinear residual of a flow."""

    def correction(self, state: Array, residual: Array, *, newton: bool) -> Array:
        """Return the solution for a `residual` of Picard's linear system at a flow, or of Newton's."""


def solve_by_picard(problem: FullProblem, *, newton: bool = False) -> Array | None:
    """Return the flow that the iteration converges to from Stokes flow, or None if it does not."""
    state = problem.stokes_start()
    while True:
        residual = problem.residual(state)
        size = np.linalg.norm(residual)
        if size <= problem.target:
            return state
        if problem.exhausted or not np.isfinite(size):
            return None
        state = state - problem.correction(state, residual, newton=newton)
