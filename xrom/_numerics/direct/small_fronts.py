"""Substitution for several right-hand sides, through fronts that are too small for BLAS, as a plane mesh's are.

The right-hand sides lie across the lanes of a vector register, so x is (unknowns, a multiple of `LANES`). Each entry of
a factor is then one multiplication of a whole register.
"""

from typing import Any

import numpy as np

from ..._runtime.compiling import compiled
from ..._runtime.vectors import DOUBLE_LANES as LANES
from ..._runtime.vectors import load, minus_product, prefetch, product, spread, store
from ..._types import Array
from .substitution import CHOLESKY, LU, TRANSPOSED_LU, exchange
from .tree import Fronts


@compiled
def _subtract_products(
    factor: Array, start: int, down: int, across: int, source: Any, columns: Array, target: Any, rows: Array, k: int
) -> None:
    """Take a block of a `factor`, times some rows of `source`, from some rows of `target`.

    The block begins at `start`, and has the strides `down` and `across`. `columns` and `rows` say where each of those
    rows begins. Four rows at a time share their loads.
    """
    whole = len(rows) - len(rows) % 4
    for lane in range(0, k, LANES):
        for i in range(0, whole, 4):
            a = load(target, rows[i] + lane)
            b = load(target, rows[i + 1] + lane)
            c = load(target, rows[i + 2] + lane)
            d = load(target, rows[i + 3] + lane)
            for j in range(len(columns)):
                known = load(source, columns[j] + lane)
                entry = start + i * down + j * across
                a = minus_product(a, spread(factor[np.uint64(entry)]), known)
                b = minus_product(b, spread(factor[np.uint64(entry + down)]), known)
                c = minus_product(c, spread(factor[np.uint64(entry + 2 * down)]), known)
                d = minus_product(d, spread(factor[np.uint64(entry + 3 * down)]), known)
            store(target, rows[i] + lane, a)
            store(target, rows[i + 1] + lane, b)
            store(target, rows[i + 2] + lane, c)
            store(target, rows[i + 3] + lane, d)
        for i in range(whole, len(rows)):
            a = load(target, rows[i] + lane)
            for j in range(len(columns)):
                known = load(source, columns[j] + lane)
                a = minus_product(a, spread(factor[np.uint64(start + i * down + j * across)]), known)
            store(target, rows[i] + lane, a)


@compiled
def _solve_triangle(
    factor: Array, start: int, down: int, across: int, is_unit: bool, x: Array, rows: Array, k: int
) -> None:
    """Solve with a lower triangle of a `factor`, in place. With strides and `rows` reversed it is an upper one."""
    for lane in range(0, k, LANES):
        for j in range(len(rows)):
            known = load(x, rows[j] + lane)
            if not is_unit:
                known = product(spread(1 / factor[np.uint64(start + j * (down + across))]), known)
                store(x, rows[j] + lane, known)
            for i in range(j + 1, len(rows)):
                entry = factor[np.uint64(start + i * down + j * across)]
                store(x, rows[i] + lane, minus_product(load(x, rows[i] + lane), spread(entry), known))


@compiled
def substitute(
    tree: Fronts,
    first: int,
    last: int,
    kind: int,
    backwards: bool,
    lowers: Array,
    uppers: Array,
    swaps: Array,
    x: Array,
    spill: Array,
    k: int,
) -> None:
    """Do what the function of this name in `substitution` does, for `k` right-hand sides that fill their registers."""
    d = tree.width
    end = tree.pivot_starts[last]
    of_upper = kind != CHOLESKY and backwards == (kind == LU)
    is_unit = not of_upper and kind != CHOLESKY
    transposed = backwards != of_upper
    panels = uppers if of_upper else lowers
    places = np.empty(len(swaps), np.int64)
    for step in range(last - first):
        front = last - 1 - step if backwards else first + step
        p = d * (tree.pivot_starts[front + 1] - tree.pivot_starts[front])
        b = d * (tree.border_starts[front + 1] - tree.border_starts[front])
        if p == 0:
            continue
        first_pivot = d * tree.pivot_starts[front]
        lower = tree.lower_starts[front]
        panel, lead = (tree.upper_starts[front], b) if of_upper else (lower + p, p + b)
        down, across = (p + b, 1) if transposed else (1, p + b)

        # The processor would not foresee the strides below.
        for entry in range(lower, lower + p * (p + b), LANES):
            prefetch(lowers, entry)
        for entry in range(panel, panel + p * b if of_upper else panel, LANES):
            prefetch(uppers, entry)

        # Find where the rows of the pivots and of the border begin. Those of this thread's own fronts come first.
        own = places[:p]
        border = places[p : p + b]
        inside = 0
        for i in range(p):
            own[i] = (first_pivot + i) * k
        for node in range(b // d):
            rank = tree.border[tree.border_starts[front] + node]
            inside += d if rank < end else 0
            for component in range(d):
                border[d * node + component] = (d * rank + component) * k

        if backwards:
            _subtract_products(panels, panel, lead, 1, x, border, x, own, k)
            for i in range(p):
                own[i] = (first_pivot + p - 1 - i) * k
            _solve_triangle(lowers, lower + (p - 1) * (p + b + 1), -down, -across, is_unit, x, own, k)
            if kind == TRANSPOSED_LU:
                exchange(x[first_pivot * k :], k, swaps[first_pivot:], p, backwards)
        else:
            if kind == LU:
                exchange(x[first_pivot * k :], k, swaps[first_pivot:], p, backwards)
            _solve_triangle(lowers, lower, down, across, is_unit, x, own, k)
            _subtract_products(panels, panel, 1, lead, x, own, x, border[:inside], k)
            if inside < b:
                _subtract_products(panels, panel + inside, 1, lead, x, own, spill, border[inside:], k)
