"""Rounding to single precision, so that a model's file can hold an array in half the bytes."""

import numpy as np

from .._types import Array

SINGLE_PRECISION_TOL = 1e-4
"""The least tolerance of a model beside which that rounding does not matter."""


def fits_single_precision(rows: Array) -> bool:
    """Return whether each row's largest entry is zero, or well within the range of single precision."""
    sizes = abs(rows).max(axis=tuple(range(1, rows.ndim)), initial=0)
    return bool(((sizes == 0) | ((sizes > 1e-25) & (sizes < 1e25))).all())


def rounded(rows: Array, tol: float) -> Array:
    """Return `rows` with only single precision's digits, or as they are if a model with this `tol` needs more."""
    if tol < SINGLE_PRECISION_TOL or not fits_single_precision(rows):
        return rows
    return rows.astype(np.float32).astype(float)
