"""Proper orthogonal decomposition, with one vector in each row."""

import numpy as np
from scipy import linalg

from .._types import Array

_RANK = 1e-14  # of the largest singular value


def principal(rows: Array) -> tuple[Array, Array]:
    """The modes, and each row's remainder after none of them, one, two and so on: (rows, modes + 1)."""
    if not rows.size:
        return rows[:0], np.zeros((len(rows), 1))
    left, sizes, modes = linalg.svd(rows, full_matrices=False)
    rank = np.count_nonzero(sizes > _RANK * sizes[0])
    squares = np.pad((left[:, :rank] * sizes[:rank]) ** 2, ((0, 0), (0, 1)))
    return modes[:rank], np.sqrt(np.cumsum(squares[:, ::-1], axis=1)[:, ::-1])


def spanning(rows: Array, limit: float) -> Array:
    """The fewest modes that leave no row a remainder above `limit`."""
    modes, remainders = principal(rows)
    return modes[: np.count_nonzero(remainders.max(axis=0, initial=0) > limit)]


def dominant(rows: Array, limit: float) -> Array:
    """The same, for the remainders' root mean square."""
    modes, remainders = principal(rows)
    return modes[: np.count_nonzero(np.mean(remainders**2, axis=0) > limit**2)]


def unit_rows(rows: Array) -> Array:
    """Those that are not finite are left out."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny)
