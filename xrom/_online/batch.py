"""Bookkeeping for a batch whose samples finish at different times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._backends.generic import Backend
from .._types import Array, DeviceArray

Group = TypeVar("Group", bound=tuple[Any, ...])


class Outcome(NamedTuple):
    """What a solver made of a batch. All but `x` is on the host."""

    x: DeviceArray  # (B, unknowns)
    converged: Array  # (B,), as are the rest
    iterations: Array
    linear_iterations: Array

    @staticmethod
    def untried(x: DeviceArray) -> "Outcome":
        """Return the outcome of samples that are still at their first guesses `x`."""
        count = x.shape[0]
        return Outcome(x, np.zeros(count, dtype=bool), np.zeros(count, dtype=np.int64), np.zeros(count, dtype=np.int64))

    def at(self, backend: Backend, rows: Array) -> "Outcome":
        """Return the outcome of some samples."""
        x = backend.take_rows(self.x, rows)
        return Outcome(x, self.converged[rows], self.iterations[rows], self.linear_iterations[rows])

    def with_failures_blank(self, backend: Backend) -> "Outcome":
        """Return the outcome with NaN for the unknowns of each sample that did not converge."""
        if self.converged.all():
            return self
        return self._replace(x=self.x * backend.upload(np.where(self.converged, 1, np.nan)[:, None]))


def take(backend: Backend, group: Group, rows: DeviceArray) -> Group:
    """Return a named tuple of arrays like `group`, for the samples `rows` only."""
    kind: Any = type(group)
    return kind(*(part if part is None else backend.xp.take(part, rows, axis=0) for part in group))


def replace_rows(backend: Backend, array: DeviceArray, rows: Array, values: DeviceArray) -> DeviceArray:
    """Return `array` with `values` in its `rows`. It gathers, as not every namespace can assign."""
    source = np.arange(array.shape[0])
    source[rows] = array.shape[0] + np.arange(len(rows))
    return backend.take_rows(backend.xp.concat([array, values]), source)


def join(backend: Backend, parts: Sequence[Group], rows: Sequence[Array] | None = None) -> Group:
    """Return the results of some pieces of a batch as those of the whole.

    Each of the `parts` is a named tuple whose first array is on the device, and whose others are on the host. `rows`
    has each piece's places in the batch, unless the pieces follow each other.
    """
    if len(parts) == 1 and rows is None:
        return parts[0]
    kind: Any = type(parts[0])
    device_parts, *host_parts = zip(*parts, strict=True)
    on_device = backend.xp.concat(device_parts)
    on_host = [np.concatenate(column) for column in host_parts]
    if rows is None:
        return kind(on_device, *on_host)
    order = np.argsort(np.concatenate(rows))
    return kind(backend.take_rows(on_device, order), *(column[order] for column in on_host))


def amend(backend: Backend, outcome: Outcome, rows: Array, retry: Outcome) -> Outcome:
    """Return an `outcome` with a further attempt at some `rows` put in. Its arrays on the host are changed."""
    outcome.converged[rows] = retry.converged
    outcome.iterations[rows] += retry.iterations
    outcome.linear_iterations[rows] += retry.linear_iterations
    return outcome._replace(x=replace_rows(backend, outcome.x, rows, retry.x))


def retried(
    backend: Backend,
    outcome: Outcome,
    limit: int,
    attempt: Callable[[Array, int], Outcome],
    chunks: Callable[[int], list[slice]],
    hopeful: Array | bool = True,
) -> Outcome:
    """Return an `outcome` after a further `attempt` at the samples that failed, are `hopeful`, and have steps left.

    `attempt` takes some rows and the steps that are left to them of the `limit`. `chunks` says how many go at once.
    """
    stalled = np.flatnonzero(hopeful & ~outcome.converged & (outcome.iterations < limit))
    if not len(stalled):
        return outcome
    for chunk in chunks(len(stalled)):
        rows = stalled[chunk]
        steps_left = limit - int(outcome.iterations[rows].max())
        outcome = amend(backend, outcome, rows, attempt(rows, steps_left))
    return outcome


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
        """Keep the `results` of the samples that are `leaving`. Return the rows that stay, if any do."""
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
