"""The online stage's inner loops, compiled by Numba, with the samples across the vector lanes."""

import numpy as np

from .._runtime.compiling import compiled
from .._runtime.vectors import SINGLE_LANES as LANES
from .._runtime.vectors import load, minus_product, quotient, spread, store
from .._types import Array


@compiled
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


@compiled
def _into_lanes(rows: Array, start: int, lanes: Array) -> None:
    """Copy a block of `rows`, from `start` on, across the `lanes`. A last, short block repeats its last sample."""
    for lane in range(LANES):
        row = min(start + lane, len(rows) - 1)
        for i in range(len(lanes)):
            lanes[i, lane] = rows[row, i]


@compiled
def _out_of_lanes(lanes: Array, start: int, rows: Array) -> None:
    for lane in range(min(LANES, len(rows) - start)):
        for i in range(len(lanes)):
            rows[start + lane, i] = lanes[i, lane]


@compiled
def solve_sums(terms: Array, weights: Array, rhs: Array) -> Array:
    """Solve the sums of float32 `terms` (n * n, count), with `weights` (B, count), against `rhs` (B, n)."""
    samples, n = rhs.shape
    factors = np.empty((weights.shape[1], LANES), np.float32)
    vector = np.empty((n, LANES), np.float32)
    matrix = np.empty((n * n, LANES), np.float32)
    result = np.empty((samples, n))
    for start in range(0, samples, LANES):
        _into_lanes(weights, start, factors)
        _into_lanes(rhs, start, vector)
        np.dot(terms, factors, matrix)
        _eliminate(matrix, vector)
        _out_of_lanes(vector, start, result)
    return result


@compiled
def quadratic_forms(forms: Array, c: Array) -> Array:
    """Return `forms` (rows, pairs) applied to the products c[i] c[j], i >= j, of each row of `c`: (B, rows)."""
    samples, n = c.shape
    lanes = np.empty((n, LANES), forms.dtype)
    products = np.empty((forms.shape[1], LANES), forms.dtype)
    values = np.empty((len(forms), LANES), forms.dtype)
    result = np.empty((samples, len(forms)))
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


@compiled
def _finish_row(matrix: Array, i: int, first: int) -> None:
    """Compute row i of Cholesky's factor in place, from the column `first` on."""
    row = i * (i + 1) // 2
    for j in range(first, i + 1):
        other = j * (j + 1) // 2
        total = load(matrix, row + j)
        for k in range(j):
            total = minus_product(total, load(matrix, row + k), load(matrix, other + k))
        store(matrix, row + j, quotient(total, load(matrix, other + j)) if j < i else total)
    for lane in range(LANES):
        matrix[row + i, lane] = np.sqrt(matrix[row + i, lane])


@compiled
def cholesky(matrices: Array, n: int) -> None:
    """Factorise lower triangles (blocks, pairs, LANES) in place. Three rows at a time share their loads."""
    for block in range(len(matrices)):
        matrix = matrices[block]
        for i in range(0, n, 3):
            shared = i if i + 3 <= n else 0
            first = i * (i + 1) // 2
            second = (i + 1) * (i + 2) // 2
            third = (i + 2) * (i + 3) // 2
            for j in range(shared):
                other = j * (j + 1) // 2
                a = load(matrix, first + j)
                b = load(matrix, second + j)
                c = load(matrix, third + j)
                for k in range(j):
                    factor = load(matrix, other + k)
                    a = minus_product(a, load(matrix, first + k), factor)
                    b = minus_product(b, load(matrix, second + k), factor)
                    c = minus_product(c, load(matrix, third + k), factor)
                pivot = load(matrix, other + j)
                store(matrix, first + j, quotient(a, pivot))
                store(matrix, second + j, quotient(b, pivot))
                store(matrix, third + j, quotient(c, pivot))
            for row in range(i, min(i + 3, n)):
                _finish_row(matrix, row, shared)


@compiled
def cholesky_solve(factors: Array, vectors: Array, blocks: Array) -> None:
    """Solve in place, in these `blocks` of `vectors` (all blocks, n, LANES)."""
    n = vectors.shape[1]
    for block in blocks:
        matrix = factors[block]
        vector = vectors[block]
        for i in range(n):
            row = i * (i + 1) // 2
            total = load(vector, i)
            for k in range(i):
                total = minus_product(total, load(matrix, row + k), load(vector, k))
            store(vector, i, quotient(total, load(matrix, row + i)))
        for i in range(n - 1, -1, -1):
            row = i * (i + 1) // 2
            known = quotient(load(vector, i), load(matrix, row + i))
            store(vector, i, known)
            for k in range(i - 1, -1, -1):
                store(vector, k, minus_product(load(vector, k), load(matrix, row + k), known))


@compiled
def sampled_rows(nodal: Array, unknowns: Array, tensor: Array, points: Array, rows: Array) -> None:
    """Add the sample mesh's entries to their `rows` (points, LANES), for the velocity `nodal` (unknowns, LANES)."""
    entries, width, nodes = tensor.shape
    for entry in range(entries):
        numbers = unknowns[entry]
        total = load(rows, points[entry])
        for i in range(0, width - 1, 2):  # Two at a time share their loads.
            first = spread(np.float32(0))
            second = spread(np.float32(0))
            for j in range(nodes):
                carried = load(nodal, numbers[j])
                first = minus_product(first, spread(tensor[entry, i, j]), carried)
                second = minus_product(second, spread(tensor[entry, i + 1, j]), carried)
            total = minus_product(total, first, load(nodal, numbers[i]))
            total = minus_product(total, second, load(nodal, numbers[i + 1]))
        if width % 2:
            last = spread(np.float32(0))
            for j in range(nodes):
                last = minus_product(last, spread(tensor[entry, width - 1, j]), load(nodal, numbers[j]))
            total = minus_product(total, last, load(nodal, numbers[width - 1]))
        store(rows, points[entry], total)


@compiled
def entry_values(nodal: Array, unknowns: Array, tensor: Array, values: Array) -> None:
    """Add the sample mesh's entries to `values` (entries, B), from the velocity `nodal` (unknowns, B)."""
    entries, width, nodes = tensor.shape
    count = nodal.shape[1]
    slopes = np.empty(count, nodal.dtype)
    for entry in range(entries):
        numbers = unknowns[entry]
        result = values[entry]
        for i in range(width):
            row = tensor[entry, i]
            wind = nodal[numbers[i]]
            slopes[:] = 0
            for j in range(0, nodes - 2, 3):  # Three at a time, as the stores would limit it.
                a = row[j]
                b = row[j + 1]
                c = row[j + 2]
                u = nodal[numbers[j]]
                v = nodal[numbers[j + 1]]
                w = nodal[numbers[j + 2]]
                for sample in range(count):
                    slopes[sample] += a * u[sample] + b * v[sample] + c * w[sample]
            for j in range(nodes - nodes % 3, nodes):
                a = row[j]
                u = nodal[numbers[j]]
                for sample in range(count):
                    slopes[sample] += a * u[sample]
            for sample in range(count):
                result[sample] += wind[sample] * slopes[sample]
