"""Probes in a batch of moved meshes. A probe moves with them if it is attached, and otherwise is found in each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._case.case import Output
from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.probe import locate, reference_points, touching
from .._fem.space import Space
from .._types import Array

_MARGIN = 0.2  # of a cell's extent, as a curved side bulges beyond its nodes


class _Touches(NamedTuple):
    """Some cells that may touch the probes, with a row for each: of which sample, for which probe, and which cell."""

    samples: Array
    probes: Array
    rows: Array  # of `MovingProbes.cells`

    def at(self, chosen: Array) -> "_Touches":
        return _Touches(*(part[chosen] for part in self))


class Reading(NamedTuple):
    """How the probes read one field, with a row for each cell that touches a probe in a sample."""

    samples: Array
    probes: Array
    entries: Array  # (rows, entries of the field in a cell)
    weights: Array  # of those entries


class Located(NamedTuple):
    """Where the probes are in a batch of meshes."""

    readings: dict[str, Reading]  # by field
    is_inside: Array  # (samples, probes)

    def values(self, read: Callable[[str, Reading], Array]) -> Array:
        """Return the probes' values (samples, probes), or NaN outside. `read` gives a field at a reading's entries."""
        totals = np.zeros(self.is_inside.shape)
        for name, reading in self.readings.items():
            shares = np.vecdot(read(name, reading), reading.weights)
            np.add.at(totals, (reading.samples, reading.probes), shares)
        return np.where(self.is_inside, totals, np.nan)


class MovingProbes:
    """One or more probes, which are all found in one pass."""

    def __init__(
        self, space: Space, outputs: Sequence[Output], moves: bool, sought_in: Callable[[Output], Array] | None = None
    ) -> None:
        """Prepare to find probes. One that stays put in a mesh that `moves` is `sought_in` some cells, or in all."""
        self._space = space
        self._points = np.array([output.point for output in outputs], dtype=float)
        self._is_velocity = np.array([output.kind == VELOCITY for output in outputs])
        self._components = np.array([output.component if output.kind == VELOCITY else 0 for output in outputs])
        self._roams = np.array([moves and not output.attached for output in outputs])

        self._cells_of = list[Array]()  # each probe
        self._fixed_values = dict[int, Array]()  # the basis functions at a probe that does not roam, in its cells
        for number, output in enumerate(outputs):
            if self._roams[number]:
                cells = np.arange(space.n_cells) if sought_in is None else sought_in(output)
            else:
                _, cells, self._fixed_values[number] = locate(space, self._points[[number]])
            self._cells_of.append(cells)
        self.cells = np.unique(np.concatenate(self._cells_of))
        self._rows_of = [np.searchsorted(self.cells, cells) for cells in self._cells_of]
        self.nodes, local = np.unique(space.mesh.cells[self.cells], return_inverse=True)
        self._local = local.reshape(len(self.cells), space.mesh.cells.shape[1])

    def _entries(self, name: str, probes: Array, cells: Array) -> Array:
        """Return the entries of a field that each of some `probes` reads in the cell that is in the same row."""
        space = self._space
        if name == VELOCITY:
            return space.n_nodes * self._components[probes, None] + space.mesh.cells[cells]
        width = 1 + space.dimension
        return width * cells[:, None] + np.arange(width)

    def _by_field(self, probes: Array) -> dict[str, Array]:
        """Return which of some `probes` read each field that any of them does."""
        masks = {VELOCITY: self._is_velocity[probes], PRESSURE: ~self._is_velocity[probes]}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def all_entries(self) -> dict[str, Array]:
        """Return the entries of each field that the probes may ever read, in order."""
        probes = np.repeat(np.arange(len(self._points)), [len(cells) for cells in self._cells_of])
        cells = np.concatenate(self._cells_of)
        return {
            name: np.unique(self._entries(name, probes[mask], cells[mask]))
            for name, mask in self._by_field(probes).items()
        }

    def _candidates(self, places: Array) -> _Touches:
        """Return each probe's own cells if it does not roam, and otherwise those whose boxes hold its point."""
        if self._roams.any():
            of_cells = places[:, :, self._local.T]
            low = of_cells.min(axis=2)
            high = of_cells.max(axis=2)
            middle = (low + high) / 2
            reach = (0.5 + _MARGIN) * (high - low)
        found = []
        for number, rows in enumerate(self._rows_of):
            is_near = np.ones((len(places), len(rows)), dtype=bool)
            if self._roams[number]:
                own = slice(None) if len(rows) == len(self.cells) else rows
                is_near = (abs(middle[..., own] - self._points[number, :, None]) <= reach[..., own]).all(axis=1)
            samples, chosen = np.nonzero(is_near)
            found.append((samples, np.full(len(samples), number), rows[chosen]))
        return _Touches(*map(np.concatenate, zip(*found, strict=True)))

    def _tabulated(self, places: Array, touches: _Touches) -> tuple[Array, Array, Array]:
        """Return each cell's basis functions at its probe, that probe's offset from its centre, and how far outside."""
        element = self._space.element
        nodes = places.mT[touches.samples[:, None], self._local[touches.rows]]
        centers = nodes[:, -1]
        nodes = nodes - centers[:, None]
        offsets = self._points[touches.probes] - centers
        values = np.zeros(nodes.shape[:2])
        distances = np.zeros(len(nodes))

        roams = self._roams[touches.probes]
        if roams.any():
            reference, distances[roams] = reference_points(element, nodes[roams], offsets[roams])
            values[roams] = element.tabulate(reference)[0]
        for number, fixed in self._fixed_values.items():
            values[touches.probes == number] = np.tile(fixed, (len(places), 1))
        offsets[~roams] = np.einsum("pn,pnd->pd", values[~roams], nodes[~roams])
        return values, offsets, distances

    def _groups(self, touches: _Touches) -> Array:
        """Return one number for each pair of a sample and a probe."""
        return touches.samples * len(self._points) + touches.probes

    def _as_the_first(self, places: Array) -> _Touches:
        """Return, for every sample, the cells that touch the probes in the first."""
        first = self._candidates(places[:1])
        _, _, distances = self._tabulated(places[:1], first)
        first = first.at(touching(first.probes, distances, len(self._points)))
        samples = np.repeat(np.arange(len(places)), len(first.rows))
        return _Touches(samples, np.tile(first.probes, len(places)), np.tile(first.rows, len(places)))

    def located(self, count: int, displacement: Array | None, *, like_first: bool = False) -> Located:
        """Return where the probes are in `count` meshes, whose `displacement` is (count, dimension, nodes).

        With `like_first` every sample takes the first one's cells, as a derivative needs.
        """
        space = self._space
        places = space.mesh.nodes[self.nodes].T[None]
        places = np.broadcast_to(places, (count, *places.shape[1:])) if displacement is None else places + displacement
        touches = self._as_the_first(places) if like_first else self._candidates(places)
        values, offsets, distances = self._tabulated(places, touches)
        size = count * len(self._points)
        keep = np.ones(len(values), dtype=bool) if like_first else touching(self._groups(touches), distances, size)

        touches = touches.at(keep)
        groups = self._groups(touches)
        cells_of_group = np.bincount(groups, minlength=size)
        cells = self.cells[touches.rows]
        shares = 1 / cells_of_group[groups, None]
        of_pressure = np.column_stack([np.ones(len(cells)), offsets[keep] / space.half_widths[cells]])
        weights = {VELOCITY: shares * values[keep], PRESSURE: shares * of_pressure}
        readings = {}
        for name, mask in self._by_field(touches.probes).items():
            probes = touches.probes[mask]
            entries = self._entries(name, probes, cells[mask])
            readings[name] = Reading(touches.samples[mask], probes, entries, weights[name][mask])
        return Located(readings, (cells_of_group > 0).reshape(count, len(self._points)))
