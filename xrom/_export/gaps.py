"""The parts of the box that an export does not vouch for, as balls around the samples that were bad."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from .._types import Array

MOST_BALLS = 400
_ROWS = 4096
_TRIES = 16  # for each point of the rim. Most points on one ball lie within another.


class Gaps(NamedTuple):
    """Balls in the unit box."""

    centers: Array  # (balls, m)
    radii: Array  # (balls,)

    @staticmethod
    def everywhere(m: int) -> "Gaps":
        """Return one ball that holds the whole box of `m` parameters."""
        return Gaps(np.full((1, m), 0.5), np.array([float(m)]))

    def hold(self, units: Array) -> Array:
        """Return whether each point (B, m) of the unit box lies in a ball."""
        parts = np.array_split(units, 1 + len(units) // _ROWS)
        return np.concatenate([(cdist(part, self.centers) < self.radii).any(axis=1) for part in parts])

    def rim(self, count: int, random: np.random.Generator) -> Array:
        """Return up to `count` random points of the unit box that lie just outside the balls."""
        balls = random.integers(len(self.radii), size=_TRIES * count)
        directions = random.standard_normal((len(balls), self.centers.shape[1]))
        lengths = (1 + 1e-9) * self.radii[balls] / np.linalg.norm(directions, axis=1)
        units = self.centers[balls] + lengths[:, None] * directions
        units = 1 - abs(1 - abs(units))  # Mirrored in a face that the centre lies on, a point keeps its distance.
        units = units[(units >= 0).all(axis=1)]
        return np.unique(units[~self.hold(units)][:count], axis=0)

    def share_outside(self) -> float:
        """Return the part of the unit box's volume that lies in no ball."""
        units = qmc.Sobol(self.centers.shape[1], rng=np.random.default_rng(0)).random(_ROWS)
        return float(1 - self.hold(units).mean())


def gaps_around(units: Array, is_bad: Array, neighbours: int) -> Gaps:
    """Return balls that hold each bad one of some samples (B, m), and reach past so many good `neighbours`.

    The edge of a bad region lies somewhere between its samples and the good ones, so the balls err on the safe side.
    """
    good = np.unique(units[~is_bad], axis=0)
    bad = units[is_bad]
    if not len(good):
        return Gaps.everywhere(units.shape[1])
    reaches = KDTree(good).query(bad, k=[min(neighbours, len(good))])[0][:, 0]
    clearances = KDTree(good).query(bad)[0]
    margins = reaches - clearances  # A bad sample is covered once a ball holds it with so much to spare.
    while True:
        chosen = list[int]()
        uncovered = np.argsort(-reaches)
        while len(uncovered) and len(chosen) < MOST_BALLS:
            chosen.append(uncovered[0])
            distances = np.linalg.norm(bad[uncovered] - bad[uncovered[0]], axis=1)
            uncovered = uncovered[1:][(distances + margins[uncovered] / 2 > reaches[uncovered[0]])[1:]]
        if not len(uncovered):
            return Gaps(bad[chosen], reaches[chosen])
        reaches = reaches + np.median(margins) / 2 + 1e-3
