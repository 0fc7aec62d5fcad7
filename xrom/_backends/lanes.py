"""The patches' inner loops, compiled by Numba, with the samples across the vector lanes."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .._types import Array
from .simd import LANES, load, minus_product, quotient, store


def _compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache takes files.
        return numba.njit(**options)(function)


@_compiled
def _eliminate(matrix: Array, vector: Array) -> None:
    """Solve (n * n, LANES) against (n, LANES), in place and with no pivoting. A bad pivot spoils its own lane only."""
    n = len(vector)
    for i in range(n):
        for j in range(n):
            total = load(matrix, i * n + j)
            for k in range(min(i, j)):
                total = minus_product(total, load(matrix, i * n + k), load(matrix, k * n + j))
            if j < i:
                total = quotient(total, load(matrix, j * n + j))
            store(matrix, i * n + j, total)
        total = load(vector, i)
        for k in range(i):
            total = minus_product(total, load(matrix, i * n + k), load(vector, k))
        store(vector, i, total)
    for i in range(n - 1, -1, -1):
        total = load(vector, i)
        for j in range(i + 1, n):
            total = minus_product(total, load(matrix, i * n + j), load(vector, j))
        store(vector, i, quotient(total, load(matrix, i * n + i)))


@_compiled
def _into_lanes(rows: Array, start: int, lanes: Array) -> None:
    """A last, short block repeats its last sample."""
    for lane in range(LANES):
        row = min(start + lane, len(rows) - 1)
        for i in range(len(lanes)):
            lanes[i, lane] = rows[row, i]


@_compiled
def _out_of_lanes(lanes: Array, start: int, rows: Array) -> None:
    for lane in range(min(LANES, len(rows) - start)):
        for i in range(len(lanes)):
            rows[start + lane, i] = lanes[i, lane]


@_compiled
def solve_sums(terms: Array, weights: Array, rhs: Array) -> Array:
    """Solve the sums of float32 `terms` (n * n, count), with `weights` (B, count), against `rhs` (B, n)."""
    samples, n = rhs.shape
    factors, vector = np.empty((weights.shape[1], LANES), np.float32), np.empty((n, LANES), np.float32)
    matrix, result = np.empty((n * n, LANES), np.float32), np.empty((samples, n))
    for start in range(0, samples, LANES):
        _into_lanes(weights, start, factors)
        _into_lanes(rhs, start, vector)
        np.dot(terms, factors, matrix)
        _eliminate(matrix, vector)
        _out_of_lanes(vector, start, result)
    return result


@_compiled
def quadratic_forms(forms: Array, c: Array) -> Array:
    """`forms` (rows, pairs) against the products c[i] c[j], with i >= j, of each row of `c`: (B, rows)."""
    samples, n = c.shape
    lanes, products = np.empty((n, LANES)), np.empty((forms.shape[1], LANES))
    values, result = np.empty((len(forms), LANES)), np.empty((samples, len(forms)))
    for start in range(0, samples, LANES):
        _into_lanes(c, start, lanes)
        pair = 0
        for i in range(n):
            for j in range(i + 1):
                for lane in range(lanes.shape[1]):
                    products[pair, lane] = lanes[i, lane] * lanes[j, lane]
                pair += 1
        np.dot(forms, products, values)
        _out_of_lanes(values, start, result)
    return result
