"""The cells' share of the residual for a batch of flows, each on its own shape.

No mesh is built for a sample. Every cell has the same small table of the basis on the reference cell, so the fields at
the points are matrix products, and the physics between those is one compiled pass.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._case.case import Case
from .._case.unknowns import VELOCITY, Unknown
from .._physics import integrands
from .._physics.integrands import Values
from .._physics.points import Device, Displacement, Setting
from .._physics.term import Field
from .._runtime.threads import slices
from .._types import Array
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
        self._at_points = Quadrature.on_reference_cell(space).tabulate(case, host)
        self._connectivity = space.connectivity.astype(np.int32)
        self._dimension = space.dimension
        self._points_in_a_cell = len(space.values)
        self._values = host.upload(space.values)
        self._gradients = host.upload(space.gradients.reshape(-1, len(space.connectivity)))
        self._inverse_half_widths = host.upload(np.tile(1 / space.half_widths.T, self._points_in_a_cell))

        # For what `gather` gives, this has the values, the gradients, and the values less the centre's.
        table = np.concatenate([space.values[None], space.gradients, space.values[None]])
        table[:, :, -1] = 0
        table[0, :, -1] = 1
        self._displacement_table = host.upload(table.reshape(-1, table.shape[-1]))
        self._field_table = self._displacement_table[: -self._points_in_a_cell]

    def _at_every_point(self, vectors: Array, components: int, table: Array) -> Array:
        """Return a `table` applied in each cell to rows of nodal `vectors`: (components, table's parts, B, points)."""
        count = len(vectors)
        local = np.empty((count, components, *self._connectivity.shape), table.dtype)
        gather(self._host.upload(vectors).reshape(count, components, -1), self._connectivity, local)
        return (table @ local).reshape(count, components, -1, self._at_points.size).transpose(1, 2, 0, 3)

    @cached_property
    def _unmoved(self) -> Setting:
        return self._at_points.geometry(self._case.parameters.center[None], None)

    def _setting(self, values: Array, displacements: Array | None) -> Setting:
        if displacements is None:
            parameters = self._host.upload(values.T[..., None])
            return self._at_points.with_data(values, self._unmoved._replace(parameters=parameters))
        found = self._at_every_point(displacements, self._dimension, self._displacement_table)
        offsets = found[:, -1] * self._inverse_half_widths[:, None]
        return self._at_points.setting(values, Displacement(found[:, 0], found[:, 1:-1], offsets))

    def _field(self, unknown: Unknown, vectors: Array) -> Field:
        """Return one unknown at the points, from rows of its `vectors`."""
        if unknown.nodal:
            found = self._at_every_point(vectors, unknown.components, self._field_table)
        else:
            by_cell = vectors.reshape(len(vectors), unknown.places, unknown.width).transpose(2, 0, 1)
            found = np.tile(self._host.upload(by_cell), self._points_in_a_cell)[None]
        return Field(found[:, 0], found[:, 1:])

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
        return slices(count, _BYTES_AT_ONCE // (self._values.itemsize * self._at_points.size)) if count else []

    def integrand(self, values: Array, displacements: Array | None, states: Array) -> Values:
        """Return the residual's factors at every point, for a few flows. The arguments are as for `rows`."""
        layout = self._layout
        flow = {name: self._field(unknown, layout.part(states, name)) for name, unknown in layout.unknowns.items()}
        with np.errstate(all="ignore"):
            return integrands.residual(self._at_points, self._setting(values, displacements), flow)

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
