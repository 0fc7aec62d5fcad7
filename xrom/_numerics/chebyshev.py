"""Sparse Chebyshev series in several variables, grown greedily and fitted by least squares."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._types import Array

_MOST_DEGREES = (400, 100, 40)  # with one variable, with two, and with more
_ROWS = 1024  # of the basis, at a time
_GROWTH = 0.5  # of the terms, in each step
_MOST_CANDIDATES = 5000
_RIDGE = 1e-11  # It matters where the samples leave a part of the box empty.


def polynomials(units: Array, degree: int) -> Array:
    """Return T_0 to T_degree of each variable, at points (B, m) of the unit box: (m, degree + 1, B)."""
    angles = np.arccos((2 * units.T - 1).clip(-1, 1))
    return np.cos(np.arange(degree + 1)[:, None] * angles[:, None, :])


def basis(degrees: Array, units: Array) -> Array:
    """Return the terms that have these `degrees` (terms, m), at points (B, m) of the unit box: (terms, B)."""
    table = polynomials(units, int(degrees.max(initial=0)))
    terms = np.ones((len(degrees), len(units)))
    for own, column in zip(table, degrees.T, strict=True):
        rows = np.flatnonzero(column)
        terms[rows] *= own[column[rows]]
    return terms


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _ROWS) for start in range(0, max(count, 1), _ROWS))


def chebyshev_points(uniform: Array) -> Array:
    """Return `uniform` points of the unit box, crowded towards its faces so that the terms are orthogonal on them."""
    return (1 - np.cos(np.pi * uniform)) / 2


@dataclass(frozen=True)
class Series:
    """Several functions on the unit box, as sums of the same products of Chebyshev polynomials."""

    degrees: Array  # (terms, m)
    coefficients: Array  # (terms, functions)
    signs: Array  # (functions,): 0 for the sum itself; 1 or -1 where the function is that times exp(sum)

    def __call__(self, units: Array) -> Array:
        """Return the functions (B, functions) at points (B, m) of the unit box."""
        sums = np.vstack([basis(self.degrees, units[rows]).T @ self.coefficients for rows in _blocks(len(units))])
        return _undone(sums, self.signs)


def _undone(sums: Array, signs: Array) -> Array:
    return np.where(signs == 0, sums, signs * np.exp(sums.clip(max=700)))


class _LeastSquares:
    """The normal equations of a growing set of terms, for some `targets` (B, columns)."""

    def __init__(self, units: Array, targets: Array) -> None:
        self._units = units
        self._targets = targets
        self.degrees = np.zeros((0, units.shape[1]), dtype=np.int64)
        self._gram = np.zeros((0, 0))
        self._products = np.zeros((0, targets.shape[1]))

    def add(self, degrees: Array) -> None:
        """Take in the terms with these `degrees`."""
        old = len(self.degrees)
        self.degrees = np.vstack([self.degrees, degrees])
        self._gram = np.pad(self._gram, (0, len(degrees)))
        self._products = np.pad(self._products, ((0, len(degrees)), (0, 0)))
        for rows in _blocks(len(self._units)):
            terms = basis(self.degrees, self._units[rows])
            self._gram[old:, :old] += terms[old:] @ terms[:old].T
            self._gram[old:, old:] += terms[old:] @ terms[old:].T
            self._products[old:] += terms[old:] @ self._targets[rows]

    def solve(self) -> Array:
        """Return the coefficients (terms, columns)."""
        ridge = _RIDGE * len(self._units) * np.eye(len(self._gram))
        return linalg.cho_solve(linalg.cho_factor(self._gram + ridge, lower=True), self._products)


def _neighbours(degrees: Array, importance: Array) -> Array:
    """Return the new terms that are one or two degrees above the most important `degrees`, in one variable."""
    m = degrees.shape[1]
    steps = np.vstack([np.eye(m, dtype=np.int64), 2 * np.eye(m, dtype=np.int64)])
    raised = (degrees[np.argsort(-importance), None] + steps).reshape(-1, m)
    most = _MOST_DEGREES[min(m, len(_MOST_DEGREES)) - 1]
    both = np.vstack([degrees, raised[raised.max(axis=1) <= most]])
    firsts = np.sort(np.unique(both, axis=0, return_index=True)[1])
    return both[firsts[firsts >= len(degrees)][:_MOST_CANDIDATES]]


def _most_useful(candidates: Array, units: Array, residuals: Array, count: int) -> Array:
    """Return the `count` candidate terms that are most nearly parallel to the `residuals` (B, functions)."""
    products = np.zeros((len(candidates), residuals.shape[1]))
    squares = np.zeros(len(candidates))
    for rows in _blocks(len(units)):
        terms = basis(candidates, units[rows])
        products += terms @ residuals[rows]
        squares += np.vecdot(terms, terms)
    return candidates[np.argsort(-np.vecdot(products, products) / (squares + 1e-300))[:count]]


def fit_series(
    units: Array,
    values: Array,
    allowed: Array,
    most_terms: int,
    start: Series | None = None,
    *,
    logarithmic: bool = False,
) -> tuple[Series, Array]:
    """Return a series for finite `values` (B, functions) at points of the unit box, and its residuals there.

    Terms are added until each function's errors are within what is `allowed` it (functions,), or there are the
    `most_terms`. The first terms are those of `start`. A function that keeps its sign is fitted by its logarithm if
    that does better, as it does for a power law, or if all are to be `logarithmic`.
    """
    count = values.shape[1]
    signs = np.sign(values[0]) * (np.sign(values) == np.sign(values[0])).all(axis=0)
    with np.errstate(divide="ignore"):
        logarithms = np.where(signs != 0, np.log(abs(values)), values)
    targets = np.hstack([values, logarithms])
    levels = targets.mean(axis=0)  # Taken out, a large level is safe from the ridge and from rounding.
    equations = _LeastSquares(units, targets - levels)
    equations.add(np.zeros((1, units.shape[1]), dtype=np.int64) if start is None else start.degrees)
    both_signs = np.append(np.zeros(count), signs)
    while True:
        coefficients = equations.solve()
        coefficients[0] += levels
        errors = np.hstack([values, values]) - Series(equations.degrees, coefficients, both_signs)(units)
        worst = abs(errors).max(axis=0)
        better = np.arange(count) + count * ((worst[count:] < worst[:count]) | logarithmic)
        series = Series(equations.degrees, coefficients[:, better], both_signs[better])
        residuals = errors[:, better]
        lacking = worst[better] > allowed
        room = most_terms - len(series.degrees)
        if room <= 0 or not lacking.any():
            return series, residuals
        sizes = np.where(series.signs != 0, abs(values).mean(axis=0), 1)
        importance = abs(series.coefficients * sizes / allowed)[:, lacking].max(axis=1)
        candidates = _neighbours(series.degrees, importance)
        if not len(candidates):
            return series, residuals
        wanted = min(room, 4 + int(_GROWTH * len(series.degrees)))
        equations.add(_most_useful(candidates, units, (residuals / allowed)[:, lacking], wanted))
