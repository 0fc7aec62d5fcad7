"""Bookkeeping for a batch whose samples finish at different times."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backends.generic import Backend
from .._types import Array, DeviceArray

Group = TypeVar("Group", bound=tuple[Any, ...])


class Outcome(NamedTuple):
    x: DeviceArray  # (B, unknowns)
    converged: Array
    iterations: Array
    linear_iterations: Array


def take(backend: Backend, group: Group, rows: DeviceArray) -> Group:
    """Return a named tuple of arrays like `group`, for the samples `rows` only."""
    kind: Any = type(group)
    return kind(*(part if part is None else backend.xp.take(part, rows, axis=0) for part in group))


def replace_rows(backend: Backend, array: DeviceArray, rows: Array, values: DeviceArray) -> DeviceArray:
    """Return `array` with `values` in its `rows`. It gathers, as not every namespace can assign."""
    source = np.arange(array.shape[0])
    source[rows] = array.shape[0] + np.arange(len(rows))
    return backend.xp.take(backend.xp.concat([array, values]), backend.indices(source), axis=0)


def join(backend: Backend, parts: list[Outcome]) -> Outcome:
    if len(parts) == 1:
        return parts[0]
    x, *counts = zip(*parts, strict=True)
    return Outcome(backend.xp.concat(x), *(np.concatenate(part) for part in counts))


def amend(backend: Backend, outcome: Outcome, rows: Array, retry: Outcome) -> Outcome:
    """Return an `outcome` with a further attempt at some `rows` put in. Its arrays on the host are changed."""
    outcome.converged[rows] = retry.converged
    outcome.iterations[rows] += retry.iterations
    outcome.linear_iterations[rows] += retry.linear_iterations
    return outcome._replace(x=replace_rows(backend, outcome.x, rows, retry.x))


class ActiveSet:
    """Which samples are still at work, and the results of those that have left."""

    def __init__(self, backend: Backend, count: int) -> None:
        self._backend = backend
        self.samples = np.arange(count)
        self.converged = np.zeros(count, dtype=bool)
        self.iterations = np.zeros(count, dtype=np.int64)
        self._order: list[Array] = []
        self._results: list[tuple[DeviceArray, ...]] = []

    def mark(self, leaving: Array, converged: Array, step: int) -> None:
        """Record that some samples are `leaving`, for a solver that keeps their results itself."""
        numbers = self.samples[leaving]
        self.converged[numbers] = converged[leaving]
        self.iterations[numbers] = step
        self._order.append(numbers)
        self.samples = self.samples[~leaving]

    def retire(self, leaving: Array, converged: Array, step: int, *results: DeviceArray) -> DeviceArray | None:
        """Keep the `results` of the samples that are `leaving`. Returns the rows that stay, if any do."""
        backend = self._backend
        self.mark(leaving, converged, step)
        if not len(self.samples):
            self._results.append(results)
            return None
        rows = backend.indices(leaving.nonzero()[0])
        self._results.append(tuple(backend.xp.take(result, rows, axis=0) for result in results))
        return backend.indices((~leaving).nonzero()[0])

    def results(self) -> tuple[DeviceArray, ...]:
        """Return every sample's results, in the original order."""
        if len(self._results) == 1:
            return self._results[0]
        xp = self._backend.xp
        rows = self._backend.indices(np.argsort(np.concatenate(self._order)))
        return tuple(xp.take(xp.concat(parts), rows, axis=0) for parts in zip(*self._results, strict=True))
