"""Probes in a batch of moved meshes. A probe moves with them if it is attached, and otherwise is found in each."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._backends.generic import Backend
from .._case.outputs import Output
from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.probe import locate, reference_points, touching
from .._fem.space import Space
from .._numerics.tensors import namespace
from .._types import AnyArray, Array

_MARGIN = 0.2  # of a cell's extent, as a curved side bulges beyond its nodes
_FEW_PAIRS = 100  # of a probe and a cell. It is quicker to try so few than to sift them.


class _Touches(NamedTuple):
    """Some cells that may touch the probes, with a row for each: in which sample, and which pair of probe and cell."""

    samples: Array
    pairs: Array

    def at(self, chosen: Array) -> "_Touches":
        return _Touches(self.samples[chosen], self.pairs[chosen])


class Touching(NamedTuple):
    """The cells that hold the probes in a batch of meshes, with a row for each."""

    samples: Array
    probes: Array
    cells: Array
    values: Array  # (rows, nodes): the cell's basis functions at the probe, over the number of cells that hold it
    of_pressure: Array  # the same for the pressure's basis
    is_inside: Array  # (samples, probes)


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
        self,
        backend: Backend,
        space: Space,
        outputs: Sequence[Output],
        moves: bool,
        sought_in: Callable[[Output], Array] | None = None,
    ) -> None:
        """Prepare to find probes. One that stays put in a mesh that `moves` is `sought_in` some cells, or in all.

        The cells' geometry is worked out on a `backend` in float64. The host keeps the lists of what touches what.
        """
        self.backend = backend
        self._space = space
        self._points = np.array([output.point for output in outputs], dtype=float)
        self._is_velocity = np.array([output.kind == VELOCITY for output in outputs])
        self._components = np.array([output.component if output.kind == VELOCITY else 0 for output in outputs])
        self._roams = np.array([moves and not output.attached for output in outputs])

        cells_of = list[Array]()  # each probe
        fixed_values = []  # the basis functions at a probe that does not roam, in each of its cells
        for number, output in enumerate(outputs):
            if self._roams[number]:
                cells = np.arange(space.n_cells) if sought_in is None else sought_in(output)
                values = np.zeros((len(cells), space.mesh.cells.shape[1]))
            else:
                _, cells, values = locate(space, self._points[[number]])
            cells_of.append(cells)
            fixed_values.append(values)

        # A *pair* is a probe and a cell that may touch it.
        self._probe_of_pair = np.repeat(np.arange(len(outputs)), [len(cells) for cells in cells_of])
        self._cell_of_pair = np.concatenate(cells_of)
        self._fixed_values = np.vstack(fixed_values)
        self._pair_roams = self._roams[self._probe_of_pair]
        cells, rows = np.unique(self._cell_of_pair, return_inverse=True)
        self.nodes, local = np.unique(space.mesh.cells[cells], return_inverse=True)
        self._nodes_of_cells = backend.indices(local.reshape(len(cells), -1).T.ravel())
        self._row_of_pair = rows  # among those cells
        self._rows_on_backend = backend.indices(rows)
        self._unmoved = backend.upload(space.mesh.nodes[self.nodes].T[None])
        self._targets = backend.upload(self._points[self._probe_of_pair].T[:, None])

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
        probes = self._probe_of_pair
        cells = self._cell_of_pair
        return {
            name: np.unique(self._entries(name, probes[mask], cells[mask]))
            for name, mask in self._by_field(probes).items()
        }

    def _cell_nodes(self, count: int, displacement: AnyArray | None) -> AnyArray:
        """Return where the cells' nodes lie in each of `count` samples: (a cell's nodes, dimension, B, cells)."""
        xp = self.backend.xp
        places = self._unmoved if displacement is None else self._unmoved + displacement
        places = xp.take(xp.broadcast_to(places, (count, *places.shape[1:])), self._nodes_of_cells, axis=2)
        by_cell = xp.reshape(places, (count, self._space.dimension, self._fixed_values.shape[1], -1))
        return xp.permute_dims(by_cell, (2, 1, 0, 3))

    def _candidates(self, nodes: AnyArray) -> _Touches:
        """Return each probe's own cells if it does not roam, and otherwise at least those that hold its point."""
        backend = self.backend
        is_near = np.ones((nodes.shape[2], len(self._pair_roams)), dtype=bool)
        if is_near.size > _FEW_PAIRS and self._roams.any():
            boxes = backend.xp.take(backend.pointwise(_boxes)(nodes), self._rows_on_backend, axis=3)
            is_near = ~self._pair_roams | (backend.download(backend.pointwise(_gaps)(boxes, self._targets)) <= 0)
        return _Touches(*np.nonzero(is_near))

    def _tabulated(self, nodes: AnyArray, touches: _Touches) -> tuple[Array, Array, Array]:
        """Return each cell's basis functions at its probe, that probe's offset from its centre, and how far outside."""
        backend = self.backend
        xp = backend.xp
        element = self._space.element
        width, dimension, _, cells = nodes.shape
        rows = backend.indices(touches.samples * cells + self._row_of_pair[touches.pairs])
        own = xp.take(xp.reshape(nodes, (width, dimension, -1)), rows, axis=2)
        values = self._fixed_values[touches.pairs]
        distances = np.zeros(len(values))
        roaming = np.flatnonzero(self._pair_roams[touches.pairs])
        if len(roaming):
            targets = backend.upload(self._points[self._probe_of_pair[touches.pairs[roaming]]].T)
            offsets = xp.take(own, backend.indices(roaming), axis=2) - targets
            reference, distances[roaming] = reference_points(element, offsets, backend)
            values[roaming] = element.tabulate(reference)[0]
        from_centers = xp.sum((own - own[-1, ...]) * backend.upload(values.T[:, None]), axis=0)
        return values, backend.download(from_centers).T, distances

    def _groups(self, touches: _Touches) -> Array:
        """Return one number for each pair of a sample and a probe."""
        return touches.samples * len(self._points) + self._probe_of_pair[touches.pairs]

    def _nearest(self, touches: _Touches, distances: Array, groups: int) -> Array:
        """Return which of some cells truly touch their probes."""
        is_fluid = self._space.is_fluid[self._cell_of_pair[touches.pairs]]
        return touching(self._groups(touches), distances, groups, is_fluid)

    def _as_the_first(self, nodes: AnyArray) -> _Touches:
        """Return, for every sample, the cells that touch the probes in the first."""
        count = nodes.shape[2]
        first = self._candidates(nodes[:, :, :1, :])
        _, _, distances = self._tabulated(nodes, first)
        pairs = first.pairs[self._nearest(first, distances, len(self._points))]
        return _Touches(np.repeat(np.arange(count), len(pairs)), np.tile(pairs, count))

    @property
    def cells(self) -> Array:
        """All the cells in which the probes are sought."""
        return np.unique(self._cell_of_pair)

    def touching(self, count: int, displacement: AnyArray | None, *, like_first: bool = False) -> Touching:
        """Return where the probes are in `count` meshes, whose `displacement` is (count, dimension, nodes).

        With `like_first` every sample takes the first one's cells, as a derivative needs.
        """
        nodes = self._cell_nodes(count, displacement)
        touches = self._as_the_first(nodes) if like_first else self._candidates(nodes)
        values, offsets, distances = self._tabulated(nodes, touches)
        size = count * len(self._points)
        keep = np.ones(len(values), dtype=bool) if like_first else self._nearest(touches, distances, size)

        touches = touches.at(keep)
        groups = self._groups(touches)
        cells_of_group = np.bincount(groups, minlength=size)
        cells = self._cell_of_pair[touches.pairs]
        probes = self._probe_of_pair[touches.pairs]
        shares = 1 / cells_of_group[groups, None]
        of_pressure = np.column_stack([np.ones(len(cells)), offsets[keep] / self._space.half_widths[cells]])
        is_inside = (cells_of_group > 0).reshape(count, len(self._points))
        return Touching(touches.samples, probes, cells, shares * values[keep], shares * of_pressure, is_inside)

    def located(self, count: int, displacement: AnyArray | None, *, like_first: bool = False) -> Located:
        """Return how the probes read the velocity and the pressure there. The arguments are as for `touching`."""
        found = self.touching(count, displacement, like_first=like_first)
        weights = {VELOCITY: found.values, PRESSURE: found.of_pressure}
        readings = {}
        for name, mask in self._by_field(found.probes).items():
            entries = self._entries(name, found.probes[mask], found.cells[mask])
            readings[name] = Reading(found.samples[mask], found.probes[mask], entries, weights[name][mask])
        return Located(readings, found.is_inside)


def _boxes(nodes: AnyArray) -> AnyArray:
    """Return the middles and the half widths (2, dimension, ...) of boxes that hold the cells with these `nodes`."""
    xp = namespace(nodes)
    each = [nodes[number, ...] for number in range(nodes.shape[0])]
    low = reduce(xp.minimum, each)
    high = reduce(xp.maximum, each)
    return xp.stack([(low + high) / 2, (0.5 + _MARGIN) * (high - low)])


def _gaps(boxes: AnyArray, targets: AnyArray) -> AnyArray:
    """Return how far some `targets` are outside their `boxes`. It is negative inside."""
    xp = namespace(boxes)
    gaps = xp.abs(boxes[0, ...] - targets) - boxes[1, ...]
    return reduce(xp.maximum, [gaps[axis, ...] for axis in range(gaps.shape[0])])
