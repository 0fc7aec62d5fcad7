"""The time budget, shared out among the stages of training."""

import time
from collections.abc import Iterator

import numpy as np

from .._runtime.threads import slices

# The part of the budget by which each stage ends.
REFINING = 0.2  # It is a part of the set-up.
SEARCH = 0.5
SURVEY = 0.65
CUBATURE = 0.7
NONLINEAR_SNAPSHOTS = 0.75
ANCHORS = 0.8
POINTS = 0.85
VALIDATION = 0.95
PATCHES = 1.0
MESH_SURVEY = 1.0
END = 1.05  # for timing the model, and comparing it with an earlier one
_LARGEST_BATCH = 1024


class Clock:
    def __init__(self, seconds: float | None) -> None:
        self._start = time.monotonic()
        self._budget = seconds or np.inf
        self._set_up = 0.0

    def elapsed(self) -> float:
        """Return the seconds since training began."""
        return time.monotonic() - self._start

    def end_set_up(self) -> None:
        """Share only the time that is left among the stages, so that a slow set-up does not take the search's part."""
        self._set_up = min(self.elapsed(), self._budget)

    def left(self, stage: float) -> float:
        """Return the seconds until a `stage` must end."""
        return self._set_up + stage * (self._budget - self._set_up) - self.elapsed()

    def affordable(self, wanted: int, seconds_each: float, stage: float) -> int:
        """Return how many tasks fit before a `stage` must end, from 0 to the number `wanted`."""
        return int(np.clip(self.left(stage) / (seconds_each + 1e-9), 0, wanted))

    def batches(self, count: int, stage: float, least: int = 4) -> Iterator[slice]:
        """Yield `range(count)` in pieces, for as long as they fit. The first, of `least`, is given in any case."""
        if self._budget == np.inf:
            yield from slices(count, _LARGEST_BATCH)
            return
        done = 0
        size = least
        while done < count and size > 0:
            started = time.monotonic()
            yield slice(done, min(done + size, count))
            each = (time.monotonic() - started) / size + 1e-9
            done = done + size
            size = int(min(4 * size, _LARGEST_BATCH, 0.7 * self.left(stage) / each))
