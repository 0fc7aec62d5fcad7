"""Anchors: a few samples spread over the box, each of which stands in for the samples that are nearest to it.

Something costly is worked out once at each anchor: a factorisation, an inverse, some adjoints, or a patch.
"""

import numpy as np

from .._expressions.parameters import Parameters
from .._types import Array


class Anchors:
    """Some samples, and which of them is nearest to any other."""

    def __init__(self, parameters: Parameters, points: Array, stretch: Array | float = 1.0) -> None:
        """Keep the `points` (anchors, m). Distances are in the unit box, with its axes multiplied by the `stretch`."""
        self.points = points
        self._parameters = parameters
        self._unit_points = parameters.spread(points)
        # A squared distance is |sample|^2 + |anchor|^2 - 2 sample . anchor, and the first term decides nothing.
        self._squares = np.sum((stretch * self._unit_points) ** 2, axis=1)
        self._doubled = (2 * stretch**2 * self._unit_points).T

    @staticmethod
    def among(parameters: Parameters, samples: Array, most: int, stretch: Array | float = 1.0) -> "Anchors":
        """Return up to the `most` anchors, at the centres of clusters of some `samples`."""
        return Anchors(parameters, parameters.cluster_centers(samples, most, stretch), stretch)

    def __len__(self) -> int:
        return len(self.points)

    def _remoteness(self, unit_values: Array) -> Array:
        return self._squares - unit_values @ self._doubled

    def remoteness(self, values: Array) -> Array:
        """Return numbers (B, anchors) that rise with each anchor's distance from each of `values` (B, m)."""
        return self._remoteness(self._parameters.spread(values))

    def by_distance(self, values: Array) -> Array:
        """Return the anchors' numbers for each of `values` (B, m), from the nearest to the farthest: (B, anchors)."""
        return np.argsort(self.remoteness(values), axis=1, kind="stable")

    def nearest(self, values: Array) -> Array:
        """Return the number of the anchor that is nearest to each of `values` (B, m)."""
        return self.remoteness(values).argmin(axis=1)

    def locate(self, values: Array, rank: int = 0) -> tuple[Array, Array]:
        """Return each sample's anchor, and its offset (B, m) from it in the unit box. Rank 1 is the next nearest."""
        unit_values = self._parameters.spread(values)
        numbers = self._remoteness(unit_values).argmin(axis=1) if rank == 0 else self.by_distance(values)[:, rank]
        return numbers, unit_values - self._unit_points[numbers]

    def share_out(self, values: Array, rows: Array) -> list[tuple[int, Array]]:
        """Return each anchor's number with those `rows` of `values` that are nearest to it, if there are any."""
        numbers = self.nearest(values[rows])
        return [(int(numbers[group[0]]), rows[group]) for group in groups_of(numbers)]


def groups_of(numbers: Array) -> list[Array]:
    """Return the rows that have each of the `numbers` (B,), in ascending order of those."""
    if not len(numbers):
        return []
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
