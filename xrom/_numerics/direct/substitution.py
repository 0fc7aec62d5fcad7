"""Forward and backward substitution through some fronts, compiled.

The unknowns x are (unknowns, right-hand sides), so BLAS sees their transpose. With P F11 = L U, the transposed system
takes the same steps as the plain one, with the roles of the two triangles and of the two panels exchanged.
"""

import numpy as np

from ..._runtime.compiling import compiled
from ..._types import Array
from .lapack import GEMM, GEMV, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, TRSM, TRSV, UNIT, UPPER, call
from .tree import Fronts

CHOLESKY, LU, TRANSPOSED_LU = range(3)


@compiled
def exchange(x: Array, k: int, swaps: Array, p: int, backwards: bool) -> None:
    """Exchange the first `p` rows of `x` as LAPACK's `swaps` say, or undo that if it goes `backwards`."""
    for step in range(p):
        i = p - 1 - step if backwards else step
        other = swaps[i] - 1
        for j in range(k if other != i else 0):
            x[i * k + j], x[other * k + j] = x[other * k + j], x[i * k + j]


@compiled
def substitute(
    routines: Array,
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
    """Both `x` and `spill` are flat. Going forwards, what belongs to later fronts than these is taken from `spill`."""
    d = tree.width
    end = tree.pivot_starts[last]
    widest = 0
    for front in range(first, last):
        widest = max(widest, tree.border_starts[front + 1] - tree.border_starts[front])
    buffer = np.empty(widest * d * k)
    size = d * k
    of_upper = kind != CHOLESKY and backwards == (kind == LU)
    triangle = UPPER if of_upper else LOWER
    diagonal = NON_UNIT if of_upper or kind == CHOLESKY else UNIT
    transposed = backwards != of_upper
    for step in range(last - first):
        front = last - 1 - step if backwards else first + step
        border = tree.border[tree.border_starts[front] : tree.border_starts[front + 1]]
        p = d * (tree.pivot_starts[front + 1] - tree.pivot_starts[front])
        b = d * len(border)
        if p == 0:
            continue
        own = x[size * tree.pivot_starts[front] :]
        lower = lowers[tree.lower_starts[front] :]
        panel, lead = (uppers[tree.upper_starts[front] :], b) if of_upper else (lower[p:], p + b)

        if backwards and b > 0:
            for i in range(len(border)):
                for j in range(size):
                    buffer[np.uint64(i * size + j)] = x[np.uint64(border[i] * size + j)]
            if k == 1:
                call(routines[GEMV], (TRANSPOSED, b, p, -1.0, panel, lead, buffer, 1, 1.0, own, 1))
            else:
                call(routines[GEMM], (PLAIN, PLAIN, k, p, b, -1.0, buffer, k, panel, lead, 1.0, own, k))
        if kind == LU and not backwards:
            exchange(own, k, swaps[d * tree.pivot_starts[front] :], p, backwards)
        if k == 1:
            call(routines[TRSV], (triangle, TRANSPOSED if transposed else PLAIN, diagonal, p, lower, p + b, own, 1))
        else:
            operation = PLAIN if transposed else TRANSPOSED
            call(routines[TRSM], (RIGHT, triangle, operation, diagonal, k, p, 1.0, lower, p + b, own, k))
        if kind == TRANSPOSED_LU and backwards:
            exchange(own, k, swaps[d * tree.pivot_starts[front] :], p, backwards)
        if not backwards and b > 0:
            if k == 1:
                call(routines[GEMV], (PLAIN, b, p, 1.0, panel, lead, own, 1, 0.0, buffer, 1))
            else:
                call(routines[GEMM], (PLAIN, TRANSPOSED, k, b, p, 1.0, own, k, panel, lead, 0.0, buffer, k))
            for i in range(len(border)):
                target = x if border[i] < end else spill
                for j in range(size):
                    target[np.uint64(border[i] * size + j)] -= buffer[np.uint64(i * size + j)]
