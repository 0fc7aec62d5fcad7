"""A probe in a batch of moved meshes. It moves with them if it is attached, and otherwise is found in each."""

from typing import NamedTuple

import numpy as np

from .._case.case import Output
from .._fem.probe import locate, reference_points, touching
from .._fem.space import Space
from .._types import Array

_MARGIN = 0.2  # of a cell's extent, as a curved side bulges beyond its nodes


class Located(NamedTuple):
    """Where a probe is in a batch of meshes, with a row for each pair of a sample and a cell that touches it."""

    samples: Array
    cells: Array
    velocity: Array  # (pairs, nodes): the weights of the cell's unknowns, as are the next
    pressure: Array  # (pairs, 1 + dimension)

    def totals(self, shares: Array, count: int) -> Array:
        """Return the sum of the pairs' `shares` for each of `count` samples. It is NaN if the probe is outside."""
        found = np.bincount(self.samples, minlength=count) > 0
        return np.where(found, np.bincount(self.samples, shares, count), np.nan)


class MovingProbe:
    def __init__(self, space: Space, output: Output, moves: bool, cells: Array | None = None) -> None:
        """Prepare to find a probe. If it stays put in a mesh that `moves`, it is sought in these `cells`, or all."""
        self._space = space
        self._point = np.array(output.point)
        self.roams = moves and not output.attached
        if self.roams:
            self.cells = np.arange(space.n_cells) if cells is None else cells
        else:
            _, self.cells, self._values = locate(space, self._point[None])
        self.nodes, local = np.unique(space.mesh.cells[self.cells], return_inverse=True)
        self._local = local.reshape(len(self.cells), -1)

    def located(self, count: int, displacement: Array | None, *, like_first: bool = False) -> Located:
        """Return where the probe is in `count` meshes, whose `displacement` is (count, dimension, nodes).

        With `like_first` every sample takes the first one's cells, as a derivative needs.
        """
        space = self._space
        places = self._space.mesh.nodes[self.nodes].T[None]
        places = np.broadcast_to(places, (count, *places.shape[1:])) if displacement is None else places + displacement
        if like_first:
            first = self.located(1, None if displacement is None else displacement[:1]).cells
            samples = np.repeat(np.arange(count), len(first))
            rows = np.tile(np.searchsorted(self.cells, first), count)
        elif self.roams:
            of_cells = places[:, :, self._local.T] - self._point[:, None, None]
            low = of_cells.min(axis=2)
            high = of_cells.max(axis=2)
            samples, rows = np.nonzero((np.maximum(low, -high) <= _MARGIN * (high - low)).all(axis=1))
        else:
            samples, rows = np.divmod(np.arange(count * len(self.cells)), len(self.cells))
        nodes = places.mT[samples[:, None], self._local[rows]]
        centers = nodes[:, -1]
        nodes = nodes - centers[:, None]
        if self.roams:
            reference, distance = reference_points(space.element, nodes, self._point - centers)
            keep = np.ones(len(rows), dtype=bool) if like_first else touching(samples, distance, count)
            samples = samples[keep]
            rows = rows[keep]
            offsets = (self._point - centers)[keep]
            values = space.element.tabulate(reference[:, keep])[0]
        else:
            values = self._values[rows]
            offsets = np.einsum("pn,pnd->pd", values, nodes)
        cells = self.cells[rows]
        shares = 1 / np.bincount(samples)[samples, None]
        pressure = np.column_stack([np.ones(len(cells)), offsets / space.half_widths[cells]])
        return Located(samples, cells, shares * values, shares * pressure)
