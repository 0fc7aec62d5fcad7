"""Reduced flows whose residuals on the whole mesh are known. The weights and the estimate are fitted to them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._backends.generic import Backend
from ..._case.blocks import block_spans
from ..._case.case import Case
from ..._numerics.ridge import Ridge, row_scales
from ..._online.cubature.equations import CubatureSystem
from ..._online.cubature.tables import Inputs
from ..._records.cubature import component_layout, features_at_a_point
from ..._reduced.cubature.projection import Projection
from ..._runtime.threads import serial_blas, slices, thread_map
from ..._types import Array

_CHUNK = 256
_RIDGES = {"float32": 1e-11, "float64": 1e-15}


@dataclass(frozen=True, eq=False)
class Examples:
    """Some reduced flows, one in each row, and what the mesh gives for them."""

    inputs: Inputs
    x: Array
    rows: Array  # as in `Exact`
    tested: Array  # (B, blocks, tests): against all the screen's tests
    distances: Array  # (B,): about how far each is from the full model's flow, relative to that

    def __len__(self) -> int:
        return len(self.x)

    def at(self, rows: Array | slice) -> "Examples":
        """Return some of the examples."""
        return Examples(self.inputs.at(rows), self.x[rows], self.rows[rows], self.tested[rows], self.distances[rows])

    @staticmethod
    def joined(parts: "list[Examples]") -> "Examples":
        """Return several batches of examples as one."""
        return Examples(
            inputs=Inputs(*map(np.concatenate, zip(*(part.inputs for part in parts), strict=True))),
            x=np.vstack([part.x for part in parts]),
            rows=np.vstack([part.rows for part in parts]),
            tested=np.vstack([part.tested for part in parts]),
            distances=np.concatenate([part.distances for part in parts]),
        )


def features_of(system: CubatureSystem, inputs: Inputs, x: Array) -> Array:
    """Return the features (B, components * points) of some flows, at the points of a `system` on NumPy."""

    def run(chunk: slice) -> Array:
        with serial_blas(), np.errstate(all="ignore"):
            return np.asarray(system.features_of(inputs.at(chunk), system.backend.upload(x[chunk])))

    return np.vstack(thread_map(run, slices(len(x), _CHUNK)))


def telling_components(case: Case) -> Array:
    """Return whether each component of the integrand tells something new.

    The fluxes of an unknown that is linear on each cell are only its source, times the point's place in the cell.
    """
    telling = list[bool]()
    for unknown in case.layout.unknowns.values():
        telling += [True] * unknown.components + [unknown.nodal] * unknown.components * case.dimension
    return np.array(telling)


def block_components(case: Case) -> list[Array]:
    """Return, for each block of unknowns, the components of the integrand that are its own and tell something."""
    telling = np.flatnonzero(telling_components(case))
    return [
        telling[(telling >= span.start) & (telling < span.stop)] for span in block_spans(case, component_layout(case))
    ]


class _BlockFit:
    """A least-squares fit to the features of one block of unknowns."""

    def __init__(self, components: Array, precision: str) -> None:
        self.components = components
        self.ridge = Ridge(_RIDGES[precision])
        self.columns = 0
        self.others = 0  # of those columns, which follow the points' features
        self._first_columns = 0  # over which the norm of an example's row is taken

    def _own(self, table: Array) -> Array:
        """Return its own features point by point, from a `table` (B, components, points) of all."""
        return table[:, self.components].mT.reshape(len(table), table.shape[2] * len(self.components))

    def grow(self, at_new_points: Array, of_new_examples: Array, closeness: Array, others: Array | None) -> None:
        """Add the earlier examples' features at new points, and all those of new examples, with their `closeness`."""
        columns = self._own(at_new_points)
        rows = self._own(of_new_examples)
        self._first_columns = self._first_columns or rows.shape[1]
        # An example in which nothing drives the block has only the noise of its disturbance.
        weights = closeness * row_scales(rows[:, : self._first_columns]) * rows.any(axis=1)
        if others is not None:
            self.others = others.shape[1]
            columns = np.hstack([columns, others[: len(columns)]])
            rows = np.hstack([rows, others[len(columns) :]])
        self.columns = rows.shape[1]
        of_points = np.arange(self.columns - self.others) % len(self.components)
        kinds = np.append(of_points, len(self.components) + np.arange(self.others))
        self.ridge.grow(columns, rows, weights, kinds)


class FeatureFit:
    """A least-squares fit to some examples' features at a few points. Both the points and the examples can grow.

    Each block of unknowns has a fit of its own, to its own features.
    """

    def __init__(self, projection: Projection, backend: Backend) -> None:
        self._projection = projection
        self._backend = backend
        self._components = features_at_a_point(projection.case)
        self._blocks = [_BlockFit(own, backend.precision) for own in block_components(projection.case)]
        self.points = np.zeros(0, dtype=int)
        self._closeness = np.zeros(0)  # of each example: its weight, for a row of features whose norm is 1

    def _table(self, points: Array, examples: Examples) -> Array:
        """Return some examples' features: (B, components, points)."""
        shape = (len(examples), self._components, len(points))
        if not all(shape):
            return np.zeros(shape, self._backend.precision)
        system = self._projection.integrand_at(self._backend, self._projection.model.domain.weighted(points))
        return features_of(system, examples.inputs, examples.x).reshape(shape)

    def grow(self, new_points: Array, examples: Examples, near: float, others: Sequence[Array] | None = None) -> None:
        """Add some points, and those `examples` that follow the ones that it has.

        An example whose distance is far beyond `near` needs to be met less closely. The last growth may add some
        `others` (B, count) of every example for each block, which follow the points' features in all the maps.
        """
        known = len(self._closeness)
        closeness = 1 / np.hypot(1, examples.distances / near)
        if known:  # If `near` has changed, the earlier examples can only follow it all together.
            fading = float(np.median(closeness[:known] / self._closeness))
            for block in self._blocks:
                block.ridge.fade(fading)
            closeness[:known] = fading * self._closeness
        self._closeness = closeness
        self.points = np.concatenate([self.points, new_points])
        at_new_points = self._table(new_points, examples.at(slice(known)))
        of_new_examples = self._table(self.points, examples.at(slice(known, None)))
        for number, block in enumerate(self._blocks):
            block.grow(at_new_points, of_new_examples, closeness[known:], None if others is None else others[number])

    def _of_all_features(self, number: int, found: Array) -> Array:
        """Return a map of one block's own columns as one of all the features."""
        block = self._blocks[number]
        of_points, of_others = np.split(found, [block.columns - block.others])
        whole = np.zeros((self._components, len(self.points), found.shape[1]))
        whole[block.components] = of_points.reshape(len(self.points), len(block.components), found.shape[1]).swapaxes(
            0, 1
        )
        others = [of_others if one is block else np.zeros((one.others, found.shape[1])) for one in self._blocks]
        return np.vstack([whole.reshape(self._components * len(self.points), found.shape[1]), *others])

    def map_to(self, number: int, targets: Array) -> Array:
        """Return the map (features, columns) by which one block best gives the examples' `targets` (B, columns)."""
        return self._of_all_features(number, self._blocks[number].ridge.fit(targets))

    def novelty_map(self, columns: int) -> Array:
        """Return a map (features, blocks * columns) whose results grow as a flow gets less like the examples."""
        rng = np.random.default_rng(0)
        maps = [block.ridge.leverage_map(rng.standard_normal((block.columns, columns))) for block in self._blocks]
        return np.hstack([self._of_all_features(number, found) for number, found in enumerate(maps)])


def by_block(case: Case, table: Array) -> list[Array]:
    """Return each block's part of a `table` (B, components * points) of features, as a view."""
    points = table.shape[1] // features_at_a_point(case)
    return [table[:, span.start * points : span.stop * points] for span in block_spans(case, component_layout(case))]
