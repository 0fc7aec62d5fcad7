"""Small vectors and matrices at many points: (dimension, ...) and (dimension, dimension, ...). The rest broadcasts."""

from typing import Any

import numpy as np

from .._types import AnyArray, Array


def namespace(array: AnyArray) -> Any:
    """Return the array API namespace of an array."""
    if isinstance(array, np.ndarray):
        return np
    from array_api_compat import array_namespace

    return array_namespace(array)


def row_norms(rows: Array) -> Array:
    """Return the Euclidean norms along the last axis, more quickly than `numpy.linalg.norm` does."""
    return np.sqrt(np.vecdot(rows, rows))


def transposed(matrix: AnyArray) -> AnyArray:
    """Return the matrix with its first two axes exchanged."""
    return namespace(matrix).permute_dims(matrix, (1, 0, *range(2, matrix.ndim)))


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return the scalar product of two vectors."""
    if isinstance(a, np.ndarray):
        return np.einsum("d...,d...->...", a, b)
    return namespace(a).sum(a * b, axis=0)


def double_dot(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return the sum of the products of two matrices' entries, a : b."""
    if isinstance(a, np.ndarray):
        return np.einsum("ad...,ad...->...", a, b)
    return namespace(a).sum(a * b, axis=(0, 1))


def applied(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    """Return the product of a matrix and a vector."""
    if isinstance(matrix, np.ndarray):
        return np.einsum("d...,ad...->a...", vector, matrix)
    return namespace(matrix).sum(matrix * vector, axis=1)


def product(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return the product of two matrices."""
    if isinstance(a, np.ndarray):
        return np.einsum("ar...,rd...->ad...", a, b)
    return namespace(a).sum(a[:, :, None, ...] * b, axis=1)


def cross(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return the vector product of two vectors in 3-D."""
    pairs = ((1, 2), (2, 0), (0, 1))
    return namespace(a).stack([a[i, ...] * b[j, ...] - a[j, ...] * b[i, ...] for i, j in pairs])


def trace(matrix: AnyArray) -> AnyArray:
    """Return the sum of a matrix's diagonal."""
    total = matrix[0, 0, ...]
    for axis in range(1, matrix.shape[0]):
        total = total + matrix[axis, axis, ...]
    return total


def plus_diagonal(matrix: AnyArray, number: AnyArray) -> AnyArray:
    """Return the matrix, plus `number` (...) times the identity."""
    axes = range(matrix.shape[0])
    rows = [[matrix[row, column, ...] for column in axes] for row in axes]
    for axis in axes:
        rows[axis][axis] = rows[axis][axis] + number
    return matrix_of(rows)


def vector_of(entries: list[AnyArray]) -> AnyArray:
    """Return the vector with these `entries`, which are broadcast against each other."""
    xp = namespace(entries[0])
    return xp.stack(xp.broadcast_arrays(*entries))


def matrix_of(rows: list[list[AnyArray]]) -> AnyArray:
    """Return the matrix with these `rows` of entries, which are broadcast against each other."""
    xp = namespace(rows[0][0])
    d = len(rows)
    parts = [entry for row in rows for entry in row]
    is_even = len({part.shape for part in parts}) == 1
    if is_even and type(parts[0]) is np.ndarray:  # NumPy's own way of stacking costs more than small arrays do.
        return np.array(parts).reshape(d, d, *parts[0].shape)
    entries = vector_of(parts)
    return xp.reshape(entries, (d, d, *entries.shape[1:]))


def cofactors(matrix: AnyArray) -> AnyArray:
    """Return the matrix of cofactors, which is the determinant times the inverse's transpose."""
    if matrix.shape[0] == 2:
        return matrix_of([[matrix[1, 1, ...], -matrix[1, 0, ...]], [-matrix[0, 1, ...], matrix[0, 0, ...]]])

    def minor(row: int, column: int) -> AnyArray:
        a = (row + 1) % 3
        b = (row + 2) % 3
        c = (column + 1) % 3
        d = (column + 2) % 3
        return matrix[a, c, ...] * matrix[b, d, ...] - matrix[a, d, ...] * matrix[b, c, ...]

    return matrix_of([[minor(row, column) for column in range(3)] for row in range(3)])


def determinant(matrix: AnyArray) -> AnyArray:
    """Return a matrix's determinant."""
    return dot(matrix[0, ...], cofactors(matrix)[0, ...])


def inverse(matrix: AnyArray) -> AnyArray:
    """Return the inverse. A singular matrix gives infinities, and does not stop the others."""
    minors = cofactors(matrix)
    return transposed(minors) / dot(matrix[0, ...], minors[0, ...])


def turning(arms: AnyArray, axis: int) -> AnyArray:
    """Return the velocities at the `arms` of a unit rotation about an `axis`. In 2-D it is anticlockwise."""
    xp = namespace(arms)
    parts = [0 * arms[0, ...]] * arms.shape[0]
    first, second = (0, 1) if len(parts) == 2 else ((axis + 1) % 3, (axis + 2) % 3)
    parts[first] = -arms[second, ...]
    parts[second] = arms[first, ...]
    return xp.stack(parts)
