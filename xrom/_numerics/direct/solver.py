"""Factorising a sum of cell matrices, and solving with it."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..._errors import XromError
from ..._runtime.memory import check_fits
from ..._runtime.threads import every_thread, serial_blas, thread_map, threads_at_hand
from ..._types import Array
from .schedule import Schedule, schedule
from .tree import Tree

_THREADED_FACTOR = 5e7  # the flops of a whole tree from which threads pay
_THREADED_BLAS = 1e9  # the flops of one front from which threads pay
_THREADED_SOLVE = 4e6  # entries
_SINGULAR = (
    "A matrix of the full model is singular, or not finite. The viscosity may vanish or be boundless somewhere, "
    "or the flow may be at a bifurcation: bound the viscosity, or narrow the parameters' ranges."
)


class SingularError(XromError):
    """Callers that can go on without the factorisation catch this. Otherwise it reaches the user as it is."""

    def __init__(self, message: str = _SINGULAR) -> None:
        super().__init__(message)


@cache
def _routines() -> Array:
    from .lapack import addresses

    return addresses()


_schedule = lru_cache(16)(schedule)


def _plan(tree: Tree, threaded: bool) -> Schedule:
    return _schedule(tree, threads_at_hand() if threaded else 1)


def peak_bytes(tree: Tree, cell_entries: int, threads: int) -> int:
    """Of an LU factorisation, with the cell matrices that it is made from."""
    return 8 * (tree.entries(symmetric=False) + schedule(tree, threads).workspace + cell_entries)


def _on_threads(work: Callable[[int], Any], plan: Schedule) -> None:
    """`work` takes the number of a share."""
    with every_thread() if len(plan.shares) > 1 else serial_blas():
        thread_map(work, range(len(plan.shares)))


class Factorization:
    """Its unknowns are the nodes', in the order of their numbers, with each node's side by side."""

    def __init__(self, tree: Tree, local: Array, *, symmetric: bool = False) -> None:
        """`local` is (cells, unknowns, unknowns), with a cell's first unknown of every node first, and so on.

        A `symmetric` matrix gets Cholesky's method if it is positive definite. In LU, a front with a bad pivot leaves
        its unknowns to its parent, which has more rows to choose from. The last front has none, and gives up.
        """
        self.tree = tree
        self.symmetric = symmetric
        local = np.ascontiguousarray(local, dtype=float)
        while len(bad := self._eliminate(local)):
            self._lowers = self._uppers = np.zeros(0)
            if not np.isfinite(local).all() or (not self.symmetric and bad[-1] == len(tree.pivots) - 1):
                raise SingularError
            self.tree = self.tree if self.symmetric else self.tree.delayed(bad)
            self.symmetric = False
            check_fits("Recovering from a bad pivot", peak_bytes(self.tree, local.size, threads_at_hand()))

    def _eliminate(self, local: Array) -> Array:
        """Returns the fronts that have a bad pivot."""
        from .elimination import BAD_PIVOT, eliminate

        tree = self.tree
        fronts = self.tree.fronts
        plan = _plan(self.tree, self.tree.flops.sum() > _THREADED_FACTOR)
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
        """For (unknowns,) or (unknowns, count)."""
        from .substitution import CHOLESKY, LU, TRANSPOSED_LU, substitute

        if not rhs.size:
            return np.zeros(rhs.shape)
        tree = self.tree
        count = rhs.size // len(rhs)
        x = np.asarray(rhs, dtype=float).reshape(len(tree.order), -1).take(tree.order, axis=0).ravel()
        kind = CHOLESKY if self.symmetric else TRANSPOSED_LU if transposed else LU
        plan = _plan(tree, len(self._lowers) * count**0.5 > _THREADED_SOLVE)
        spills = [x, *(np.zeros(x.shape) for _ in plan.shares[1:])]
        panels = self._lowers, self._uppers, self._swaps

        def run(parts: list[range], backwards: bool, spill: Array) -> None:
            for some in parts:
                substitute(_routines(), tree.fronts, some.start, some.stop, kind, backwards, *panels, x, spill, count)

        top = [range(front, front + 1) for front in plan.top.tolist()]
        _on_threads(lambda share: run(plan.shares[share], False, spills[share]), plan)
        for spill in spills[1:]:
            x += spill
        with serial_blas() if top else nullcontext():
            run(top, False, x)
            run(top[::-1], True, x)
        _on_threads(lambda share: run(plan.shares[share], True, x), plan)
        return x.reshape(len(tree.order), -1).take(tree.ranks, axis=0).reshape(rhs.shape)

    def determinant_sign(self) -> int:
        if self.symmetric:
            return 1
        tree = self.tree
        front = np.repeat(np.arange(len(tree.pivots)), tree.pivots)
        pivot = np.arange(len(front)) - tree.width * tree.fronts.pivot_starts[front]
        diagonal = self._lowers[tree.fronts.lower_starts[front] + pivot * (tree.pivots + tree.borders + 1)[front]]
        return -1 if (np.count_nonzero(diagonal < 0) + np.count_nonzero(self._swaps != pivot + 1)) % 2 else 1
