"""Restarted GMRES (Saad and Schultz, 1986), preconditioned on the right.

Its basis is kept in single precision. Each restart begins from the true residual in double precision, and only that
residual can end a solve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from ..._runtime.threads import serial_blas, shared_out
from ..._types import Array
from ..direct.solver import SingularError, StalledError

RESTART = 150  # steps
_MOST_STEPS = 1500
_GAIN_OF_A_CYCLE = 1e-5  # about the most that a basis in single precision allows
_SLOWEST = 0.7  # A cycle that leaves more than this share of the residual has stalled.
_ROUNDED = 1e-9  # of the right-hand side. A residual that stalls below this is rounding.
_CANCELLED = 0.1  # A vector that keeps less than this share of its length is made orthogonal once more.
_SURE = 0.3  # of a Ritz value: the residual below which its sign counts


class _Cycle(NamedTuple):
    """The steps between two restarts."""

    combination: Array  # of the basis, whose image is nearest to the residual
    hessenberg: Array  # (steps + 1, steps)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSystem:
    """A matrix that is known by its products, with a preconditioner."""

    product: Callable[[Array], Array]
    preconditioner: Callable[[Array], Array]  # a linear map that is near the inverse
    both: Callable[[Array], Array] | None = None  # the product after the preconditioner, if that can be found sooner
    weights: Array  # by which the entries of a residual are multiplied, so that they are of one size
    advice: Callable[[], str]  # says what is likely to be at fault if it stalls
    on_step: Callable[[], None] = lambda: None

    def solve(self, rhs: Array, accuracy: float) -> Array:
        """Return a solution whose residual is `accuracy` times the right-hand side, or raise a `StalledError`.

        A right-hand side that is not finite gives NaN.
        """
        solution = np.zeros(len(rhs))
        residual = self.weights * rhs
        first_size = size = float(norm(residual))
        if not np.isfinite(size):
            return np.full(len(rhs), np.nan)
        steps = 0
        while size > accuracy * first_size:
            cycle = self._cycle(residual / size, max(0.9 * accuracy * first_size / size, _GAIN_OF_A_CYCLE))
            steps += cycle.hessenberg.shape[1]
            solution += size * self.preconditioner(cycle.combination / self.weights)
            residual = self.weights * (rhs - self.product(solution))
            last_size = size
            size = float(norm(residual))
            if size <= accuracy * first_size or _SLOWEST * last_size < size <= _ROUNDED * first_size:
                break
            if not size <= _SLOWEST * last_size or steps >= _MOST_STEPS:
                raise StalledError(
                    f"The iterative solver stalled: after {steps} steps the residual was {size / first_size:.1e} of "
                    f"the first, where {accuracy:.0e} was wanted. {self.advice()}"
                )
        return solution

    def solve_each(self, rows: Array, accuracy: float) -> Array:
        """Return the same for each of some `rows`, which share the threads."""
        with serial_blas():
            return np.array(shared_out(lambda rhs: self.solve(rhs, accuracy), list(rows))).reshape(rows.shape)

    def determinant_sign(self, start: Array, accuracy: float) -> int:
        """Return the sign of the determinant of the matrix times its preconditioner, as far as one cycle shows it.

        GMRES cannot converge before it has found each eigenvalue on the negative axis that a `start` holds enough of.
        """
        weighted = self.weights * start
        hessenberg = self._cycle(weighted / norm(weighted), accuracy).hessenberg
        if not np.isfinite(hessenberg).all():
            raise SingularError
        values, vectors = linalg.eig(hessenberg[:-1])
        is_sure = abs(hessenberg[-1, -1] * vectors[-1]) <= _SURE * abs(values)
        return -1 if np.count_nonzero(is_sure & (values.imag == 0) & (values.real < 0)) % 2 else 1

    def _cycle(self, start: Array, gain: float) -> _Cycle:
        """Take steps from a weighted residual of length 1, until it has fallen to `gain` or the basis is full."""
        basis = np.empty((RESTART + 1, len(start)), dtype=np.float32)  # Untouched rows take no memory.
        basis[0] = start
        hessenberg = np.zeros((RESTART + 1, RESTART))
        # The least residual is one over the length of the vector that begins with 1 and annuls the Hessenberg matrix.
        annulling = np.ones(RESTART + 1)
        for steps in range(1, RESTART + 1):
            residual = basis[steps - 1] / self.weights
            image = self.both(residual) if self.both else self.product(self.preconditioner(residual))
            np.multiply(image, self.weights, out=basis[steps], casting="same_kind")
            self.on_step()
            column = hessenberg[: steps + 1, steps - 1]
            column[:] = _orthonormalize_last(basis[: steps + 1])
            if not column[-1] > 0:
                break
            annulling[steps] = -(annulling[:steps] @ column[:-1]) / column[-1]
            if gain * norm(annulling[: steps + 1]) >= 1:
                break
        hessenberg = hessenberg[: steps + 1, :steps]
        shares = np.full(steps, np.nan)
        if np.isfinite(hessenberg).all():
            shares = linalg.lstsq(hessenberg, np.eye(steps + 1)[0], lapack_driver="gelsy")[0]
        return _Cycle(shares.astype(np.float32) @ basis[:steps], hessenberg)


def _orthonormalize_last(basis: Array) -> Array:
    """Make the last row of a `basis` orthonormal to the others, and return its shares of all the rows."""
    vector = basis[-1]
    shares = np.zeros(len(basis))
    length = norm(vector)
    for _ in range(2):
        found = basis[:-1] @ vector
        vector -= found @ basis[:-1]
        shares[:-1] += found
        length_before = length
        length = norm(vector)
        if not length < _CANCELLED * length_before:
            break
    shares[-1] = length
    if length > 0:
        vector /= length
    return shares
