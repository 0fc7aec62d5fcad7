"""Estimators with 95% confidence intervals.

The intervals treat the samples as independent. For scrambled Sobol' points they are therefore conservative.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._types import Array

CONFIDENCE = 0.95
QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
_Z = float(stats.norm.ppf(0.5 + CONFIDENCE / 2))


class Estimate(NamedTuple):
    """A statistic with its 95% confidence interval. It unpacks as (value, low, high).

    Attributes:
        value: The statistic of the samples.
        low: The lower end of the interval.
        high: The upper end of the interval.
    """

    value: float
    low: float
    high: float


def _around(value: float, influence: Array) -> Estimate:
    """Return a `value` with its interval by the delta method: it varies as the mean of its samples' `influence`."""
    half = _Z * influence.std(ddof=1) / np.sqrt(len(influence))
    return Estimate(float(value), float(value - half), float(value + half))


def mean(values: Array) -> Estimate:
    """Return the mean of some `values`, with its confidence interval."""
    return _around(values.mean(), values)


def deviation(values: Array) -> Estimate:
    """Return the standard deviation of some `values`, with its confidence interval."""
    variance = _around(values.var(ddof=1), (values - values.mean()) ** 2)
    return Estimate(*np.sqrt(np.maximum(variance, 0)).tolist())


def quantile(values: Array, level: float) -> Estimate:
    """Return a quantile, with an interval between order statistics.

    An end of the interval that the sample is too small to place is infinite.
    """
    ordered = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    low, high = stats.binom.interval(CONFIDENCE, len(values), level)
    estimate = float(np.quantile(values, level))
    return Estimate(estimate, float(ordered[int(low)]), float(ordered[int(high) + 1]))


def sobol_indices(a: Array, b: Array, mixed: Array) -> tuple[Estimate, Estimate]:
    """Return one parameter's first-order index, by Saltelli's estimator, and its total index, by Jansen's.

    `a` and `b` are an output on two independent samples; `mixed` is on the first, with this parameter from the second.
    """
    center = (a.mean() + b.mean()) / 2
    squares = ((a - center) ** 2 + (b - center) ** 2) / 2
    variance = squares.mean()
    if variance <= (1e-12 * center) ** 2:  # A constant output has no variance to apportion.
        return Estimate(0.0, 0.0, 0.0), Estimate(0.0, 0.0, 0.0)

    def share(terms: Array) -> Estimate:
        index = terms.mean() / variance
        return _around(index, (terms - index * squares) / variance)

    return share((b - center) * (mixed - a)), share((a - mixed) ** 2 / 2)


class Moments:
    """The running mean and scatter of coefficient vectors, which give those of any field that is linear in them."""

    def __init__(self, vectors: Array) -> None:
        self.count = len(vectors)
        self.mean = vectors.sum(axis=0) / max(1, self.count)
        self.scatter = (vectors - self.mean).T @ (vectors - self.mean)

    def merge(self, other: "Moments") -> None:
        """Take in the samples of an `other`."""
        total = max(1, self.count + other.count)
        gap = other.mean - self.mean
        self.scatter = self.scatter + other.scatter + np.outer(gap, gap) * (self.count * other.count / total)
        self.mean = self.mean + gap * (other.count / total)
        self.count += other.count

    def fields(self, basis: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the field coefficients @ `basis`."""
        variance = np.vecdot(basis.T, basis.T @ self.scatter) / (self.count - 1)
        return self.mean @ basis, np.sqrt(variance.clip(0))
