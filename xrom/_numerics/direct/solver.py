"""Factorising a sum of cell matrices, and solving with it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from ..._errors import XromError
from ..._runtime.memory import check_fits, keep_freed_memory
from ..._runtime.threads import briefly_shared, every_thread, serial_blas, threads_at_hand
from ..._types import Array
from .schedule import Schedule, schedule
from .tree import Tree

_THREADED_FACTOR = 5e7  # the flops of a whole tree from which threads pay
_THREADED_BLAS = 1e9  # the flops of one front from which threads pay
_THREADED_SOLVE = 4e6  # the entries of the factors from which threads pay in a solve
_SMALL_FRONT = 300  # unknowns in a typical front, up to which BLAS's calls cost more than its arithmetic
_FEW_COLUMNS = 4  # right-hand sides, up to which BLAS's copying of a front costs more than its arithmetic
_LINE = 64  # bytes
_SINGULAR = (
    "A matrix of the full model is singular, or not finite. The viscosity may vanish or be boundless somewhere, "
    "or the flow may be at a bifurcation: bound the viscosity, or narrow the parameters' ranges."
)


class SingularError(XromError):
    """A matrix cannot be factorised.

    Callers that can go on without the factorisation catch this. Otherwise it reaches the user as it is.
    """

    def __init__(self, message: str = _SINGULAR) -> None:
        super().__init__(message)


class StalledError(SingularError):
    """The iterative solver did not reach the accuracy that was asked of it. The message says what may be at fault."""


@cache
def _routines() -> Array:
    """Return the addresses of the BLAS and LAPACK routines that the compiled kernels call."""
    from .lapack import addresses

    return addresses()


_schedule = lru_cache(16)(schedule)


def _plan(tree: Tree, threaded: bool) -> Schedule:
    return _schedule(tree, threads_at_hand() if threaded else 1)


def peak_bytes(tree: Tree, cell_entries: int, threads: int) -> int:
    """Return the most memory that an LU factorisation takes, with the `cell_entries` numbers that it is made from."""
    return 8 * (tree.entries(symmetric=False) + schedule(tree, threads).workspace + cell_entries)


def _on_threads(work: Callable[[int], Any], plan: Schedule) -> None:
    """Call `work` with the number of each of the plan's shares, each on a thread of its own."""
    briefly_shared(work, range(len(plan.shares)))


def _aligned_zeros(rows: int, columns: int) -> Array:
    """Return a table of zeros that begins on a line of the cache."""
    room = np.zeros(rows * columns + _LINE // 8)
    start = -room.ctypes.data % _LINE // 8
    return room[start : start + rows * columns].reshape(rows, columns)


class Factorization:
    """The Cholesky or LU factors of a sum of cell matrices.

    The unknowns are ordered by node, with those of each node side by side.
    """

    def __init__(self, tree: Tree, local: Array, *, symmetric: bool = False) -> None:
        """Factorise the sum of the cell matrices `local` (cells, unknowns, unknowns), or raise a `SingularError`.

        A cell's matrix has the first unknown of each of its nodes, then the second of each, and so on.

        A `symmetric` matrix gets Cholesky's method if it is positive definite. In LU, a front with a bad pivot leaves
        its unknowns to its parent, which has more rows to choose from. The last front has no parent, and gives up.
        """
        keep_freed_memory()
        self.tree = tree
        self.symmetric = symmetric
        local = np.ascontiguousarray(local, dtype=float)
        while len(bad_fronts := self._eliminate(local)):
            # The failed factors must be freed before the next attempt.
            self._lowers = np.zeros(0)
            self._uppers = np.zeros(0)
            last_front = len(tree.pivots) - 1
            if not np.isfinite(local).all():
                raise SingularError
            if self.symmetric:
                self.symmetric = False  # It is not positive definite: try LU on the same tree.
            elif bad_fronts[-1] == last_front:
                raise SingularError
            else:
                self.tree = self.tree.delayed(bad_fronts)
            check_fits("Recovering from a bad pivot", peak_bytes(self.tree, local.size, threads_at_hand()))

    def _eliminate(self, local: Array) -> Array:
        """Factorise every front, and return the numbers of those that have a bad pivot."""
        from .elimination import BAD_PIVOT, eliminate

        tree = self.tree
        fronts = tree.fronts
        worth_threads = tree.flops.sum() > _THREADED_FACTOR
        plan = _plan(tree, worth_threads)
        self._lowers = np.zeros(fronts.lower_starts[-1])
        self._uppers = np.zeros(0 if self.symmetric else fronts.upper_starts[-1])
        self._swaps = np.zeros(tree.pivots.sum(), dtype=np.int32)
        verdicts = np.zeros(len(tree.pivots), dtype=np.int8)
        arrays = self._lowers, self._uppers, self._swaps, np.empty(plan.workspace), plan.update_starts, verdicts

        def run(parts: list[range]) -> None:
            for some in parts:
                eliminate(_routines(), fronts, some.start, some.stop, local, self.symmetric, *arrays)

        _on_threads(lambda share: run(plan.shares[share]), plan)
        for front in plan.top.tolist():
            with every_thread() if tree.flops[front] > _THREADED_BLAS else serial_blas():
                run([range(front, front + 1)])
        return np.flatnonzero(verdicts == BAD_PIVOT)

    def solve(self, rhs: Array, *, transposed: bool = False) -> Array:
        """Return the solution for the right-hand sides `rhs`, which are (unknowns,) or (unknowns, count)."""
        from ..._runtime.vectors import DOUBLE_LANES
        from . import small_fronts, substitution

        if not rhs.size:
            return np.zeros(rhs.shape)
        tree = self.tree
        count = rhs.size // len(rhs)
        in_order = np.asarray(rhs, dtype=float).reshape(len(tree.order), -1).take(tree.order, axis=0)
        kind = substitution.TRANSPOSED_LU if transposed else substitution.LU
        if self.symmetric:
            kind = substitution.CHOLESKY
        plan = _plan(tree, threaded=len(self._lowers) * count**0.5 > _THREADED_SOLVE)
        if count > 1 and (tree.typical_front <= _SMALL_FRONT or count <= _FEW_COLUMNS):
            x = _aligned_zeros(len(rhs), DOUBLE_LANES * math.ceil(count / DOUBLE_LANES))
            x[:, :count] = in_order.reshape(-1, count)
            self._substitute(small_fronts.substitute, kind, plan, x)
        else:
            x = in_order.reshape(-1, count)
            self._substitute(partial(substitution.substitute, _routines()), kind, plan, x)
        by_node = np.ascontiguousarray(x[:, :count]).reshape(len(tree.order), -1)
        return by_node.take(tree.ranks, axis=0).reshape(rhs.shape)

    def _substitute(self, kernel: Callable[..., None], kind: int, plan: Schedule, table: Array) -> None:
        """Solve in place for a `table` (unknowns, right-hand sides) that is in the order of elimination."""
        x = table.ravel()
        # Threads would race to update the fronts above their own, so each but the first adds into its own copy.
        spills = [x, *(np.zeros(x.shape) for _ in plan.shares[1:])]
        panels = self._lowers, self._uppers, self._swaps

        def run(parts: list[range], backwards: bool, spill: Array) -> None:
            for some in parts:
                kernel(self.tree.fronts, some.start, some.stop, kind, backwards, *panels, x, spill, table.shape[1])

        top = [range(front, front + 1) for front in plan.top.tolist()]
        _on_threads(lambda share: run(plan.shares[share], False, spills[share]), plan)
        for spill in spills[1:]:
            x += spill
        with serial_blas() if top else nullcontext():
            run(top, False, x)
            run(top[::-1], True, x)
        _on_threads(lambda share: run(plan.shares[share], True, x), plan)

    def determinant_sign(self) -> int:
        """Return the sign of the matrix's determinant, 1 or -1."""
        if self.symmetric:
            return 1
        tree = self.tree
        front = np.repeat(np.arange(len(tree.pivots)), tree.pivots)
        pivot = np.arange(len(front)) - tree.width * tree.fronts.pivot_starts[front]
        diagonal_stride = (tree.pivots + tree.borders + 1)[front]
        diagonal = self._lowers[tree.fronts.lower_starts[front] + pivot * diagonal_stride]
        negative_pivots = np.count_nonzero(diagonal < 0)
        row_exchanges = np.count_nonzero(self._swaps != pivot + 1)  # LAPACK counts rows from 1.
        return -1 if (negative_pivots + row_exchanges) % 2 else 1
