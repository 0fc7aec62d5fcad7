"""The cells' share of the residual for a batch of flows, each on its own shape.

No mesh is built for a sample. Every cell has the same small table of the basis on the reference cell, so the fields at
the points are matrix products, and the physics between those is one compiled pass.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._case.case import Case
from .._case.unknowns import VELOCITY, Unknown
from .._physics import integrands
from .._physics.integrands import Factors, LinearizedResidual
from .._physics.points import Device, Displacement, Setting
from .._physics.term import Field, Transported, Values
from .._runtime.threads import slices
from .._types import Array
from .assembly import CellMatrices
from .gathering import gather, scatter
from .quadrature import Quadrature
from .space import Space

_BYTES_AT_ONCE = 2**17  # in one component of a temporary, so that those stay in cache


class Sweep:
    """Every quadrature point of a mesh's cells, in the order of `Space.volume`."""

    def __init__(self, case: Case, space: Space, host: Device) -> None:
        """Tabulate a case on its unmoved `space`. The `host` keeps arrays in NumPy, and decides their precision."""
        self._case = case
        self._layout = case.layout
        self._host = host
        self.at_points = Quadrature.on_reference_cell(space, stabilized=bool(case.transported)).tabulate(case, host)
        self._connectivity = space.connectivity.astype(np.int32)
        self._dimension = space.dimension
        self._points_in_a_cell = len(space.values)
        self._values = host.upload(space.values)
        self._gradients = host.upload(space.gradients.reshape(-1, len(space.connectivity)))
        self._inverse_half_widths = host.upload(np.tile(1 / space.half_widths.T, self._points_in_a_cell))

        # The values, the gradients, the rises from the centre, and the curvatures if any field needs those.
        more = space.element.stabilizing if case.transported else space.element.stabilizing[:1]
        self._basis = np.concatenate([space.values[None], space.gradients, more])
        table = self._basis.copy()  # for what `gather` gives
        table[:, :, -1] = 0
        table[0, :, -1] = 1
        self._whole_table = host.upload(table.reshape(-1, table.shape[-1]))
        self._field_table = self._whole_table[: (1 + space.dimension) * self._points_in_a_cell]

    def _at_every_point(self, vectors: Array, components: int, table: Array) -> Array:
        """Return a `table` applied in each cell to rows of nodal `vectors`: (components, table's parts, B, points)."""
        count = len(vectors)
        local = np.empty((count, components, *self._connectivity.shape), table.dtype)
        gather(self._host.upload(vectors).reshape(count, components, -1), self._connectivity, local)
        return (table @ local).reshape(count, components, -1, self.at_points.size).transpose(1, 2, 0, 3)

    @cached_property
    def _unmoved(self) -> Setting:
        return self.at_points.geometry(self._case.parameters.center[None], None)

    def setting(self, values: Array, displacements: Array | None) -> Setting:
        """Return some samples' geometry and data. `displacements` give their shapes, if the mesh moves."""
        if displacements is None:
            parameters = self._host.upload(values.T[..., None])
            return self.at_points.with_data(values, self._unmoved._replace(parameters=parameters))
        found = self._at_every_point(displacements, self._dimension, self._whole_table)
        rise = 1 + self._dimension
        offsets = found[:, rise] * self._inverse_half_widths[:, None]
        curvature = found[:, rise + 1 :] if self._case.transported else None
        return self.at_points.setting(values, Displacement(found[:, 0], found[:, 1:rise], offsets, curvature))

    def _from_table(self, unknown: Unknown, table: Array) -> Field | Transported:
        """Return an unknown from a `table` (components, the basis's parts, B, points)."""
        rise = 1 + self._dimension
        if unknown.transported:
            return Transported(table[:, 0], table[:, 1:rise], table[0, rise], table[0, rise + 1 :])
        return Field(table[:, 0], table[:, 1:])

    def _field(self, unknown: Unknown, vectors: Array) -> Any:
        """Return one unknown at the points, from rows of its `vectors`."""
        if unknown.nodal:
            table = self._whole_table if unknown.transported else self._field_table
            return self._from_table(unknown, self._at_every_point(vectors, unknown.components, table))
        by_cell = vectors.reshape(len(vectors), unknown.places, unknown.width).transpose(2, 0, 1)
        return self._from_table(unknown, np.tile(self._host.upload(by_cell), self._points_in_a_cell)[None])

    def flow(self, states: Array, names: Iterable[str] | None = None) -> Values:
        """Return some unknowns of a few flows at every point, or all of them."""
        layout = self._layout
        wanted = layout.names if names is None else names
        return {name: self._field(layout.unknowns[name], layout.part(states, name)) for name in wanted}

    def _assembled(self, unknown: Unknown, factors: Field) -> Array:
        """Return one unknown's rows (B, its size) of a residual that has these `factors`."""
        count = factors.value.shape[1]
        cells = self._connectivity.shape[1]
        sources = factors.value.swapaxes(0, 1).reshape(count, unknown.components, -1, cells)
        if factors.gradient is not None:
            fluxes = factors.gradient.transpose(2, 0, 1, 3).reshape(count, unknown.components, -1, cells)
        if not unknown.nodal:
            by_cell = np.concatenate([sources, fluxes.reshape(count, self._dimension, -1, cells)], axis=1).sum(axis=2)
            return by_cell.mT.reshape(count, -1)
        local = self._values.T @ sources
        if factors.gradient is not None:
            local += self._gradients.T @ fluxes
        nodal = np.zeros((count, unknown.components, unknown.places), sources.dtype)
        scatter(local, self._connectivity, nodal)
        return nodal.reshape(count, -1)

    def _chunks(self, count: int) -> list[slice]:
        return slices(count, _BYTES_AT_ONCE // (self._values.itemsize * self.at_points.size)) if count else []

    def integrand(self, values: Array, displacements: Array | None, states: Array) -> Factors:
        """Return the residual's factors at every point, for a few flows. The arguments are as for `rows`."""
        with np.errstate(all="ignore"):
            return integrands.residual(self.at_points, self.setting(values, displacements), self.flow(states))

    def rows(self, values: Array, displacements: Array | None, states: Array) -> Array:
        """Return the cells' share (B, size) of some flows' residuals, on every row, even those that are fixed.

        `displacements` (B, velocity unknowns) give each sample's shape, if the mesh moves.
        """
        result = np.empty(states.shape, self._values.dtype)
        for chunk in self._chunks(len(values)):
            moves = None if displacements is None else displacements[chunk]
            factors = self.integrand(values[chunk], moves, states[chunk])
            for name, unknown in self._layout.unknowns.items():
                self._layout.part(result[chunk], name)[...] = self._assembled(unknown, factors[name])
        return result

    def some_rows(self, setting: Setting, state: Array, names: Sequence[str]) -> Array:
        """Return the same for one flow in its `setting`, but zero for any unknown that is not among some `names`."""
        layout = self._layout
        with np.errstate(all="ignore"):
            factors = integrands.residual(self.at_points, setting, self.flow(state[None]), names)
        return layout.joined({name: self._assembled(layout.unknowns[name], factors[name])[0] for name in names})

    def _parts(self, unknown: Unknown) -> int:
        """Return how many parts of the basis an unknown has at a point."""
        return len(self._basis) if unknown.transported else 1 + self._dimension

    def _unit_changes(self, column: str) -> Values:
        """Return changes of a flow, in each of which one number of one unknown is 1 at every point."""
        changes = Values()
        for name, unknown in self._layout.unknowns.items():
            shape = (unknown.components, self._parts(unknown))
            table = np.eye(shape[0] * shape[1]).reshape(*shape, -1, 1) if name == column else np.zeros((*shape, 1, 1))
            changes[name] = self._from_table(unknown, table)
        return changes

    def cell_matrices(
        self, linearized: LinearizedResidual, rows: Sequence[str], column: str
    ) -> dict[str, CellMatrices]:
        """Return the derivatives of some nodal unknowns' `rows` by one nodal unknown, as cell matrices."""
        unknown = self._layout.unknowns[column]
        with np.errstate(all="ignore"):
            factors = linearized.along(self._unit_changes(column), rows)
        result = {}
        for name, (value, gradient) in factors.items():
            shape = (len(value), -1, unknown.components, self._parts(unknown), self.at_points.size)
            table = np.concatenate([value[:, None], gradient], axis=1).reshape(shape)
            pairs = np.ndindex(len(value), unknown.components)
            blocks = {(row, own): self._contracted(table[row, :, own]) for row, own in pairs}
            result[name] = {pair: block for pair, block in blocks.items() if block is not None}
        return result

    def _contracted(self, factors: Array) -> Array | None:
        """Return the cell matrices of `factors` (parts of a test, parts of a change, points), unless all vanish."""
        tests, trials = np.nonzero(factors.any(axis=2))
        if not len(tests):
            return None
        products = self._basis[tests][..., :, None] * self._basis[trials][..., None, :]
        by_cell = factors[tests, trials].reshape(-1, self._connectivity.shape[1])
        return (by_cell.T @ products.reshape(len(by_cell), -1)).reshape(-1, *products.shape[2:])

    def momentum(self, velocities: Array, viscosities: Sequence[Array] | None = None) -> Array:
        """Return the convection of some `velocities` on the unmoved mesh, on every row: (B, velocity unknowns).

        With each one's `viscosities` (points, cells), their viscous terms are added.
        """
        unknown = self._layout.unknowns[VELOCITY]
        find = self._host.pointwise(integrands.momentum_alone)
        result = np.empty(velocities.shape, self._values.dtype)
        for chunk in self._chunks(len(velocities)):
            setting = self._unmoved._replace(parameters=None)
            if viscosities is not None:
                table = self._host.upload(np.array(viscosities[chunk]))
                setting = setting._replace(viscosity=table.reshape(len(table), -1))
            factors = find(setting, self._field(unknown, velocities[chunk]), self._case.symmetric_stress)
            result[chunk] = self._assembled(unknown, factors)
        return result
