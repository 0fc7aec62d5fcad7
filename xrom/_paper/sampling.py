"""Algorithm 5, random sampling, and the greedy sampling that the paper compares it with.

Both solve the reduced model at trial samples, and take a snapshot wherever its indicator is above the tolerance. They
differ in which trials they test next, and which of those that fail they take. Each call here is one round, which may
take several snapshots, so that the trials can be solved in batches.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array

_MOST_AT_ONCE = 256
_LEAST_AT_ONCE = 32

Test = Callable[[Array], Array]
"""Solves the reduced model at some of the pending trials, by their rows, and returns their errors.

If time is short it does so only for the first few.
"""


class Round(NamedTuple):
    """What one round found. Its arrays run over the trials that it tested, in that order."""

    rows: Array  # among the pending trials
    errors: Array
    chosen: Array  # the places in those of the trials that are to become snapshots


class RandomSampling:
    """Algorithm 5: test the trials in the order that they were drawn, and take the first that fail."""

    def __init__(self) -> None:
        self._failing = 1.0  # the share of the latest trials that failed

    def round(self, test: Test, pending: int, tol: float, room: int) -> Round:
        """Test about as many of the `pending` trials as will give `room` snapshots."""
        wanted = int(1.2 * room / max(self._failing, 1e-3)) + 1
        errors = test(np.arange(min(wanted, pending, _MOST_AT_ONCE)))
        self._failing = (self._failing + float(np.mean(errors > tol))) / 2
        return Round(np.arange(len(errors)), errors, chosen=np.flatnonzero(errors > tol)[:room])


def greedy_round(test: Test, earlier_errors: Array, tol: float, room: int, in_time: Callable[[], bool]) -> Round:
    """Test again the pending trials that may be the worst, and take up to `room` of the worst that fail.

    Errors fall as the basis grows. So once `room` fresh errors beat all the `earlier_errors` of the rest, they are the
    worst. A trial that has not been tested has an infinite one.
    """
    order = np.argsort(-earlier_errors, kind="stable")
    never_tested = np.count_nonzero(np.isinf(earlier_errors))
    errors = np.zeros(0)
    while True:
        count = len(errors)
        more = max(_LEAST_AT_ONCE, 2 * room, min(count or never_tested, _MOST_AT_ONCE))
        errors = np.append(errors, test(order[count : count + more]))
        untested = order[len(errors) :]
        worst = np.argsort(-errors, kind="stable")[:room]
        has_the_worst = not len(untested) or errors[worst[-1]] >= earlier_errors[untested[0]]
        if has_the_worst or not in_time():
            return Round(order[: len(errors)], errors, chosen=worst[errors[worst] > tol])
