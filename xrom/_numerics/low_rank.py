"""Solving with a matrix that differs from a factorised one by a few outer products (Sherman, Morrison and Woodbury)."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from .direct.solver import SingularError


class LowRankUpdate:
    """What turns solutions of A x = b into those of (A + V^T diag(d) V) x = b."""

    def __init__(self, solve: Callable[[Array], Array], vectors: Array, factors: Array) -> None:
        """Prepare with the `solve` of A, which takes columns; the `vectors` V (count, n); and their `factors` d."""
        self._responses = solve(vectors.T)
        self._weighted = factors[:, None] * vectors
        self._capacitance = np.eye(len(vectors)) + self._weighted @ self._responses
        if self.determinant_sign() == 0:
            raise SingularError

    def corrected(self, solutions: Array) -> Array:
        """Return the updated matrix's solutions, from A's `solutions` for the same right-hand sides in columns."""
        return solutions - self._responses @ np.linalg.solve(self._capacitance, self._weighted @ solutions)

    def determinant_sign(self) -> int:
        """Return the sign of the updated matrix's determinant over A's. It is 0 if that has no value."""
        return int(np.nan_to_num(np.linalg.slogdet(self._capacitance).sign))
