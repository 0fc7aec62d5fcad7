"""Choosing the rows at which a basis is sampled: Elman and Forstall's Algorithms 1 and 6, and Q-DEIM.

A basis has one vector in each column.
"""

import numpy as np
from scipy import linalg

from .._types import Array

METHODS = ("deim", "qdeim", "gappy")


def deim(basis: Array) -> Array:
    """Return the rows that DEIM chooses, as in Algorithm 1.

    Its residuals are the columns of Gaussian elimination, so its choices are the row pivots of an LU factorisation.
    """
    rows = np.arange(len(basis))
    for step, pivot in enumerate(linalg.lu_factor(basis, check_finite=False)[1]):
        rows[[step, pivot]] = rows[[pivot, step]]
    return rows[: basis.shape[1]]


def qdeim(basis: Array) -> Array:
    """Return the rows of Q-DEIM (Drmac and Gugercin, 2016): the pivots of a QR factorisation of the transpose."""
    return linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1][: basis.shape[1]].astype(np.int64)


def gappy(basis: Array, count: int) -> Array:
    """Return `count` distinct rows for gappy POD, as in Algorithm 6. They may be more or fewer than the vectors."""
    vectors = basis.shape[1]
    rounds = min(vectors, count)
    rows: list[int] = []
    for columns, share in zip(
        np.array_split(np.arange(vectors), rounds), np.array_split(np.arange(count), rounds), strict=True
    ):
        known = basis[:, : columns[0]]
        new = basis[:, columns]
        for _ in share:
            misfit = new
            if columns[0]:
                misfit = new - known @ linalg.lstsq(known[rows], new[rows], lapack_driver="gelsy")[0]
            score = (misfit**2).sum(axis=1)
            score[rows] = -1
            rows.append(int(score.argmax()))
    return np.array(rows)


def select(method: str, basis: Array, count: int) -> Array:
    """Return `count` rows by a `method`. Only gappy POD can give a number other than the basis's."""
    return gappy(basis, count) if method == "gappy" else {"deim": deim, "qdeim": qdeim}[method](basis)
