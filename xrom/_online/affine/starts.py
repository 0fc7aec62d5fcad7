"""Newton's method from the snapshots. They lie on the right branch, which a solve from Stokes flow may leave."""

from typing import NamedTuple

import numpy as np

from ..._expressions.parameters import Parameters
from ..._records.arrays import Bases
from ..._types import Array, DeviceArray
from ..batch import Outcome, amend, take
from .dense import Dense, iterate, matrix
from .system import System

_NEAREST = 4
_SPREAD = 4
_NEWTON_STEPS = 12
_SAME = 5e-3  # Solutions closer than this, relative to their size, are one.
_RIVALS_SIDE = 0.75  # of the way to a rival. A symmetric flow lies half way to the mirror image.


class Starts(NamedTuple):
    """The snapshots, as starting points for the solves of one batch."""

    parameters: Parameters
    bases: Bases
    values: Array  # (B, m)
    first: bool  # whether to begin with them, rather than keep them for samples that stall

    def at(self, rows: slice | Array) -> "Starts":
        return self._replace(values=self.values[rows])

    def nearest(self) -> Array:
        """Return the numbers of the few snapshots that are nearest to each sample: (B, a few)."""
        distances = self.parameters.distances(self.values, self.bases.parameters)
        return np.argsort(distances, axis=1, kind="stable")[:, :_NEAREST]

    def most_unlike(self) -> list[int]:
        """Return the numbers of a few snapshots whose flows are far from each other."""
        snapshots = self.bases.snapshots
        gaps = np.linalg.norm(snapshots - snapshots.mean(axis=0), axis=1)
        chosen = []
        for _ in range(min(_SPREAD, len(snapshots))):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(snapshots - snapshots[chosen[-1]], axis=1))
        return chosen

    def coefficients(self, system: System, numbers: Array) -> Array:
        return self.bases.snapshots[numbers, system.lifts :]


def _regular(system: System, dense: Dense, x: DeviceArray) -> Array:
    """Return whether Newton's determinant has the sign that it has in Stokes flow. It is taken on the host."""
    return np.linalg.slogdet(system.backend.download(matrix(system, dense, x, newton=True)))[0] > 0


def _newton(system: System, dense: Dense, start: Array, tol: float, limit: int) -> Outcome:
    return iterate(system, dense, True, tol, min(limit, _NEWTON_STEPS), start=system.backend.upload(start))


def solve_from_snapshots(system: System, dense: Dense, starts: Starts, tol: float, limit: int) -> Outcome:
    """Solve from the nearest snapshot that leads to a regular solution, or else the nearest that leads to any."""
    backend = system.backend
    nearest = starts.nearest()
    outcome = _newton(system, dense, starts.coefficients(system, nearest[:, 0]), tol, limit)
    settled = outcome.converged & _regular(system, dense, outcome.x)
    for numbers in nearest.T[1:]:
        rows = np.flatnonzero(~settled & (outcome.iterations < limit))
        if not len(rows):
            break
        part = take(backend, dense, backend.indices(rows))
        left = limit - int(outcome.iterations[rows].max())
        retry = _newton(system, part, starts.coefficients(system, numbers[rows]), tol, left)
        settled[rows] = retry.converged & _regular(system, part, retry.x)
        better = np.flatnonzero(settled[rows] | ~outcome.converged[rows])
        x = system.xp.take(retry.x, backend.indices(better), axis=0)
        outcome = amend(backend, outcome, rows[better], Outcome(x, *(counts[better] for counts in retry[1:])))
    return outcome


def doubtful_branch(system: System, dense: Dense, starts: Starts, x: Array) -> Array:
    """Return whether each solution is irregular, or has a rival: a regular one with a snapshot on its side.

    This runs on the host.
    """
    norm = np.linalg.norm
    doubtful = ~_regular(system, dense, x)
    size = norm(system.with_lifts(dense.boundary, x), axis=1)
    for numbers in (*starts.nearest().T, *(np.full(len(x), number) for number in starts.most_unlike())):
        start = starts.coefficients(system, numbers)
        other = _newton(system, dense, start, 1e-7, _NEWTON_STEPS)
        gap = other.x - x
        distinct = other.converged & (norm(gap, axis=1) > _SAME * size)
        on_its_side = np.vecdot(start - x, gap) > _RIVALS_SIDE * np.vecdot(gap, gap)
        doubtful |= distinct & on_its_side & _regular(system, dense, other.x)
    return doubtful
