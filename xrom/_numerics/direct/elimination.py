"""The numerical factorisation of some fronts, compiled.

A front is [[F11, F12], [F21, F22]], with its pivots first. Its `lower` panel has F11 and F21, its `upper` one the
transpose of F12, and its update F22, each by columns. In a symmetric one only the lower triangle counts.
"""

import numpy as np

from ..._runtime.compiling import compiled
from ..._types import Array
from .lapack import GEMM, GETRF, LOWER, NON_UNIT, PLAIN, POTRF, RIGHT, SYRK, TRANSPOSED, TRSM, UNIT, UPPER, call
from .tree import Fronts

SOUND = 0
BAD_PIVOT = 1
SKIPPED = 2
_LARGEST_MULTIPLIER = 1e7
_LEAST_PIVOT = 1e-15  # of its entry before the front was eliminated


@compiled
def _add(column: Array, places: Array, first: int, last: int, target: Array, offset: int) -> None:
    for row in range(first, last):
        target[np.uint64(offset + places[np.uint64(row)])] += column[np.uint64(row)]


@compiled
def _add_update(
    child: Array, places: Array, p: int, b: int, lower: Array, upper: Array, update: Array, symmetric: bool
) -> None:
    """The `places` of its unknowns rise."""
    count = len(places)
    split = 0
    while split < count and places[split] < p:
        split += 1
    for j in range(count):
        column = child[j * count :]
        place = places[j]
        if j < split:
            _add(column, places, j if symmetric else 0, count, lower, place * (p + b))
            continue
        _add(column, places, j if symmetric else split, count, update, (place - p) * b - p)
        for i in range(0 if symmetric else split):
            upper[np.uint64(places[i] * b + place - p)] += column[i]


@compiled
def _add_cell(
    matrix: Array, places: Array, p: int, b: int, lower: Array, upper: Array, update: Array, symmetric: bool
) -> None:
    """Add one cell's `matrix` to a front's three blocks, at the `places` of its unknowns."""
    for i in range(len(places)):
        row = places[i]
        for j in range(len(places) if row >= 0 else 0):
            column = places[j]
            if column < 0:
                continue
            if column < p:
                lower[np.uint64(column * (p + b) + row)] += matrix[i, j]
            elif row >= p:
                update[np.uint64((column - p) * b + row - p)] += matrix[i, j]
            elif not symmetric:
                upper[np.uint64(row * b + column - p)] += matrix[i, j]


@compiled
def _cholesky(routines: Array, p: int, b: int, lower: Array, update: Array, info: Array) -> bool:
    call(routines[POTRF], (LOWER, p, lower, p + b, info))
    if info[0] == 0 and b > 0:
        call(routines[TRSM], (RIGHT, LOWER, TRANSPOSED, NON_UNIT, b, p, 1.0, lower, p + b, lower[p:], p + b))
        call(routines[SYRK], (LOWER, PLAIN, b, p, -1.0, lower[p:], p + b, 1.0, update, b))
    return bool(info[0] == 0)


@compiled
def _lu(routines: Array, p: int, b: int, lower: Array, upper: Array, update: Array, swaps: Array, info: Array) -> bool:
    """Rows are exchanged among the pivots alone. Large multipliers show where that is not enough."""
    call(routines[GETRF], (p, p, lower, p + b, swaps, info))
    if info[0] != 0 or b == 0:
        return bool(info[0] == 0)
    for i in range(p):
        other = swaps[i] - 1
        for j in range(b if other != i else 0):
            upper[i * b + j], upper[other * b + j] = upper[other * b + j], upper[i * b + j]
    call(routines[TRSM], (RIGHT, UPPER, PLAIN, NON_UNIT, b, p, 1.0, lower, p + b, lower[p:], p + b))
    large = 0
    for j in range(p):
        column = lower[j * (p + b) + p :]
        for i in range(b):
            large += not abs(column[i]) <= _LARGEST_MULTIPLIER
    call(routines[TRSM], (RIGHT, LOWER, TRANSPOSED, UNIT, b, p, 1.0, lower, p + b, upper, b))
    call(routines[GEMM], (PLAIN, TRANSPOSED, b, b, p, -1.0, lower[p:], p + b, upper, b, 1.0, update, b))
    return large == 0


@compiled
def eliminate(
    routines: Array,
    tree: Fronts,
    first: int,
    last: int,
    local: Array,
    symmetric: bool,
    lowers: Array,
    uppers: Array,
    swaps: Array,
    workspace: Array,
    update_starts: Array,
    verdicts: Array,
) -> None:
    """The panels must be zero, and each front's children done. `swaps` gets LAPACK's exchanges of rows."""
    d = tree.width
    nodes = tree.in_leaf.shape[1]
    info = np.zeros(1, np.int32)
    places = np.empty(max(len(swaps), d * nodes), np.int64)
    diagonal = np.empty(len(swaps))
    for front in range(first, last):
        p = d * (tree.pivot_starts[front + 1] - tree.pivot_starts[front])
        b = d * (tree.border_starts[front + 1] - tree.border_starts[front])
        lower = lowers[tree.lower_starts[front] :]
        upper = uppers[0 if symmetric else tree.upper_starts[front] :]
        update = workspace[update_starts[front] :]
        for i in range(b * b):
            update[i] = 0.0
        for number in range(tree.cell_starts[front], tree.cell_starts[front + 1]):
            cell = tree.cells[number]
            for i in range(d * nodes):
                place = tree.in_leaf[cell, i % nodes]
                places[i] = d * place + i // nodes if place >= 0 else -1
            _add_cell(local[cell], places[: d * nodes], p, b, lower, upper, update, symmetric)
        for side in range(2 if tree.heights[front] else 0):
            child = front - (1 << (side * tree.heights[front]))
            if verdicts[child] != SOUND:
                verdicts[front] = SKIPPED
            start = tree.border_starts[child]
            count = d * (tree.border_starts[child + 1] - start)
            for i in range(count):
                places[i] = d * tree.in_parent[start + i // d] + i % d
            _add_update(workspace[update_starts[child] :], places[:count], p, b, lower, upper, update, symmetric)
        if p == 0 or verdicts[front] == SKIPPED:
            continue

        for i in range(p):
            diagonal[i] = abs(lower[i * (p + b + 1)])
        if symmetric:
            sound = _cholesky(routines, p, b, lower, update, info)
        else:
            sound = _lu(routines, p, b, lower, upper, update, swaps[d * tree.pivot_starts[front] :], info)
        for i in range(p):
            pivot = abs(lower[i * (p + b + 1)])
            sound &= _LEAST_PIVOT * diagonal[i] < (pivot * pivot if symmetric else pivot) < np.inf
        if not sound:
            verdicts[front] = BAD_PIVOT
