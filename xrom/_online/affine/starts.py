"""Newton's method from the snapshots. They lie on the right branch, which a solve from Stokes flow may leave."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._case.anchors import Anchors
from ..._expressions.parameters import Parameters
from ..._records.arrays import Bases
from ..._types import Array, DeviceArray
from ..batch import Outcome, amend
from ..newton import iterate
from .dense import DenseEquations

_NEAREST = 4  # snapshots that a sample may start from
_UNLIKE = 4  # further snapshots from which a rival is sought
_NEWTON_STEPS = 12
_RIVAL_TOL = 1e-7
_SAME = 5e-3  # Solutions closer than this, relative to their size, are one.
_RIVALS_SIDE = 0.75  # of the way to a rival. A symmetric flow lies half way to the mirror image.


class Starts(NamedTuple):
    """The snapshots, as starting points for the solves of one batch."""

    parameters: Parameters
    bases: Bases
    values: Array  # (B, m)
    first: bool  # whether to begin with them, rather than keep them for samples that stall

    def at(self, rows: slice | Array) -> "Starts":
        """Return the starts of some of the samples."""
        return self._replace(values=self.values[rows])

    def nearest(self) -> Array:
        """Return the numbers of the few snapshots that are nearest to each sample: (B, a few)."""
        return Anchors(self.parameters, self.bases.parameters).by_distance(self.values)[:, :_NEAREST]

    def most_unlike(self) -> list[int]:
        """Return the numbers of a few snapshots whose flows are far from each other."""
        snapshots = self.bases.snapshots
        gaps = norm(snapshots - snapshots.mean(axis=0), axis=1)
        chosen = []
        for _ in range(min(_UNLIKE, len(snapshots))):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, norm(snapshots - snapshots[chosen[-1]], axis=1))
        return chosen

    def unknowns(self, equations: DenseEquations, numbers: Array) -> Array:
        """Return the unknowns of the snapshots with these `numbers`."""
        return self.bases.snapshots[numbers, equations.system.lifts :]


def _regular(equations: DenseEquations, x: DeviceArray) -> Array:
    """Return whether Newton's determinant has the sign that it has in Stokes flow. It is taken on the host."""
    matrices = equations.backend.download(equations.newton_matrices(x))
    return np.linalg.slogdet(matrices).sign > 0


def _newton(equations: DenseEquations, start: Array, tol: float, limit: int = _NEWTON_STEPS) -> Outcome:
    return iterate(equations, equations.backend.upload(start), tol, min(limit, _NEWTON_STEPS))


def from_snapshots(equations: DenseEquations, starts: Starts, tol: float, limit: int) -> Outcome:
    """Solve from the nearest snapshot that leads to a regular solution, or else the nearest that leads to any."""
    backend = equations.backend
    nearest = starts.nearest()
    outcome = _newton(equations, starts.unknowns(equations, nearest[:, 0]), tol, limit)
    settled = outcome.converged & _regular(equations, outcome.x)
    for numbers in nearest.T[1:]:
        rows = np.flatnonzero(~settled & (outcome.iterations < limit))
        if not len(rows):
            break
        unsettled = equations.take(backend.indices(rows))
        steps_left = limit - int(outcome.iterations[rows].max())
        retry = _newton(unsettled, starts.unknowns(equations, numbers[rows]), tol, steps_left)
        settled[rows] = retry.converged & _regular(unsettled, retry.x)
        better = np.flatnonzero(settled[rows] | ~outcome.converged[rows])
        outcome = amend(backend, outcome, rows[better], retry.at(backend, better))
    return outcome


def doubtful_branch(equations: DenseEquations, starts: Starts, x: Array) -> Array:
    """Return whether each solution is irregular, or has a rival: a regular one with a snapshot on its side."""
    backend = equations.backend
    doubtful = ~_regular(equations, backend.upload(x))
    size = np.hypot(norm(backend.download(equations.boundary), axis=1), norm(x, axis=1))
    unlike = [np.full(len(x), number) for number in starts.most_unlike()]
    candidates = [*starts.nearest().T, *unlike]
    for numbers in candidates:
        start = starts.unknowns(equations, numbers)
        other = _newton(equations, start, _RIVAL_TOL)
        gap = backend.download(other.x) - x
        distinct = other.converged & (norm(gap, axis=1) > _SAME * size)
        on_its_side = np.vecdot(start - x, gap) > _RIVALS_SIDE * np.vecdot(gap, gap)
        doubtful |= distinct & on_its_side & _regular(equations, other.x)
    return doubtful
