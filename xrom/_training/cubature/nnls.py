"""Empirical cubature: a few columns with positive weights that match the sum of all, by greedy least squares."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from ..._records.cubature import Rule
from ..._types import Array

_HELD_OUT = 192  # rows
_ROWS_FOR_EACH_POINT = 2.6
_CANDIDATES = 4  # for each point that a round adds
_LEAST_BLOCK = 8  # the fewest points that a round adds
_MOST_SHARE = 0.6  # of the points. Beyond this, all of them are hardly slower.
_RIDGE = 1e-14
_BOLD_ROUNDS = 2
_MOST_IDLE_ROUNDS = 12

Rows = Callable[[int], Array]
"""Gives so many fresh examples of the integrand: (count, points)."""


def every_point(count: int) -> Rule:
    """Return the rule that has all `count` points."""
    return Rule(np.arange(count), np.ones(count))


class _Fit:
    """A non-negative least-squares fit that grows by a few points at a time. Its columns are scaled to unit length."""

    def __init__(self, rows: Array, points: Array) -> None:
        self.rows = rows
        self._target = rows.sum(axis=1, dtype=float)
        self._lengths = np.sqrt(np.einsum("rp,rp->p", rows, rows, dtype=float))
        self._lengths[self._lengths == 0] = np.inf
        self.points = points
        self._columns = self._take(points)
        self._gram = self._columns @ self._columns.T
        self._solve()

    def _take(self, points: Array) -> Array:
        return self.rows.take(points, axis=1).T / self._lengths[points, None]

    @property
    def factors(self) -> Array:
        """What the chosen points' own weights are multiplied by."""
        return self._weights / self._lengths[self.points]

    def _solve(self) -> None:
        """Fit the weights by least squares, again and again without the points whose weights are not positive."""
        kept = np.arange(len(self.points))
        products = self._columns @ self._target
        while True:
            gram = self._gram[np.ix_(kept, kept)]
            self._root = linalg.cholesky(gram + _RIDGE * len(kept) * np.eye(len(kept)), lower=True, check_finite=False)
            self._weights = linalg.cho_solve((self._root, True), products[kept], check_finite=False)
            if (self._weights > 0).all():
                break
            # The worst go first, as the others may then recover.
            negative = np.count_nonzero(self._weights <= 0)
            kept = np.delete(kept, np.argsort(self._weights)[: max(1, math.ceil(2 * negative / 3))])
        self.points = self.points[kept]
        self._columns = self._columns[kept]
        self._gram = gram
        self.misfit = self._target - self._weights @ self._columns

    def grow(self, count: int, rng: np.random.Generator) -> None:
        """Add up to `count` points. Neighbours promise the same gain, so each is chosen by what it adds to the rest."""
        # Take the points that line up best with the misfit as candidates.
        scores = (self.misfit / np.linalg.norm(self.misfit)).astype(self.rows.dtype) @ self.rows / self._lengths
        scores[self.points] = 0
        promising = np.argsort(-scores)[: min(3 * _CANDIDATES * count, np.count_nonzero(scores > 0))]
        candidates = np.union1d(promising[:count], rng.permutation(promising)[: _CANDIDATES * count])

        # Find the Gram matrix of what the candidates add to the span of the points so far.
        columns = self._take(candidates)
        across = self._columns @ columns.T
        among = columns @ columns.T
        shares = linalg.solve_triangular(self._root, across, lower=True, check_finite=False)
        rest = among - shares.T @ shares

        # Choose among them by a Cholesky factorisation that pivots on the gain.
        gains = columns @ self.misfit
        squares = rest.diagonal().copy()
        vectors = np.zeros((count, len(candidates)))
        chosen = []
        for number in range(min(count, len(candidates))):
            merits = np.where(squares > 1e-11, gains / np.sqrt(squares.clip(1e-11)), 0)
            best = int(merits.argmax())
            if not merits[best] > 0:
                break
            already_spanned = vectors[:number, best] @ vectors[:number]
            vectors[number] = (rest[best] - already_spanned) / np.sqrt(squares[best])
            gains = gains - merits[best] * vectors[number]
            squares = squares - vectors[number] ** 2
            squares[best] = 0
            chosen.append(best)
        self.points = np.append(self.points, candidates[chosen])
        self._columns = np.vstack([self._columns, columns[chosen]])
        self._gram = np.block([[self._gram, across[:, chosen]], [across[:, chosen].T, among[np.ix_(chosen, chosen)]]])
        self._solve()


def fit_rule(examples: Rows, error: float, in_time: Callable[[int], bool]) -> Rule:
    """Return a rule whose root mean square error on fresh rows is about `error`, or else one with every point.

    `in_time` is told how many points it has so far.
    """
    held_out = examples(_HELD_OUT)
    rng = np.random.default_rng(0)
    size = held_out.shape[1]
    sums = held_out.sum(axis=1, dtype=float)
    fit = _Fit(examples(2 * _HELD_OUT), np.zeros(0, dtype=np.int64))
    least = np.inf
    idle = 0  # rounds since the misfit last fell below the `least`
    while len(fit.points) <= _MOST_SHARE * size and idle < _MOST_IDLE_ROUNDS and in_time(len(fit.points)):
        held_out_errors = held_out[:, fit.points] @ fit.factors - sums
        if len(fit.points) and np.mean(held_out_errors**2) <= error**2:
            return Rule(fit.points, fit.factors)
        misfit = float(np.sqrt(np.mean(fit.misfit**2)))
        if not misfit > 0 and not len(fit.points):  # The integrand vanishes.
            return Rule(np.zeros(1, dtype=np.int64), np.ones(1))
        overfitted = misfit < error / 5
        if overfitted or _ROWS_FOR_EACH_POINT * len(fit.points) > len(fit.rows):
            fit = _Fit(np.vstack([fit.rows, examples(len(fit.rows) // 2)]), fit.points)
            least = np.inf
            idle += overfitted
            continue
        if misfit < 0.98 * least:
            idle = 0
            least = misfit
        else:
            idle += 1
        # Many new points at once can drive good ones out. Where that gains nothing, it takes fewer.
        bold_count = max(_LEAST_BLOCK, len(fit.points) // 8)
        halvings = max(0, idle - _BOLD_ROUNDS)
        fit.grow(max(1, bold_count // 2**halvings), rng)
    return every_point(size)
