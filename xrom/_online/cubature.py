"""The reduced equations of a case that is not affine: two matrix products around the pointwise physics."""

from typing import NamedTuple

import numpy as np

from .._backends.generic import Backend
from .._physics import integrands
from .._physics.integrands import Values
from .._physics.points import CaseAtPoints, Displacement, Setting, take_samples
from .._runtime.threads import slices
from .._types import Array, DeviceArray

_SLOPES_AT_ONCE = 2**16  # points, times directions


class Inputs(NamedTuple):
    """What the parameters decide, on the host. One sample in each row."""

    values: Array
    motion: Array  # the displacements' coefficients
    lifts: Array
    turns: Array  # (B, turning nodes, dimension, dimension): their projectors, less the identity
    described: Array  # whether the model is known to represent the sample's shape and data

    def at(self, rows: Array | slice) -> "Inputs":
        return Inputs(*(part[rows] for part in self))


class Modes:
    """Rows of a velocity basis and of a pressure basis, at some points."""

    def __init__(self, backend: Backend, values: Values) -> None:
        self._xp = backend.xp
        self._values = Values(*map(backend.upload, values))

    def combined(self, velocity: DeviceArray, pressure: DeviceArray) -> Values:
        table = self._values
        return Values(velocity @ table.value, velocity @ table.gradient, pressure @ table.pressure)

    def flattened(self) -> tuple[DeviceArray, DeviceArray]:
        """Return the velocity's table with its gradient's, and the pressure's. Each is (modes, components * points)."""
        xp = self._xp
        value, gradient, pressure = self._values
        d, *shape = value.shape
        tables = xp.concat([value, xp.reshape(gradient, (d * d, *shape))]), pressure
        first, second = (
            xp.reshape(xp.permute_dims(t, (1, 0, 2)), (t.shape[1], t.shape[0] * t.shape[2])) for t in tables
        )
        return first, second

    def velocity(self, coefficients: DeviceArray) -> DeviceArray:
        return coefficients @ self._values.value

    def tested_source(self, source: DeviceArray) -> DeviceArray:
        return self._xp.sum(source @ self._values.value.mT, axis=0)

    def tested_momentum(self, factors: Values) -> DeviceArray:
        return self.tested_source(factors.value) + self._xp.sum(
            factors.gradient @ self._values.gradient.mT, axis=(0, 1)
        )

    def tested_continuity(self, factors: Values) -> DeviceArray:
        return self._xp.sum(factors.pressure @ self._values.pressure.mT, axis=0)


class Tables(NamedTuple):
    """The case, the bases and the motion at some quadrature points, on the device."""

    at_points: CaseAtPoints
    modes: Modes
    reactions: Modes  # the tests that give forces and moments
    motion: Displacement | None  # each term's

    def setting(self, inputs: Inputs) -> Setting:
        if self.motion is None:
            return self.at_points.setting(inputs.values, None)
        weights = self.at_points.device.upload(inputs.motion)
        return self.at_points.setting(inputs.values, Displacement(*(weights @ part for part in self.motion)))


class Unknowns:
    """The map between the reduced unknowns x and the coefficients of the bases.

    The velocity at a node whose wall turns is projected on the directions that each sample allows there.
    """

    def __init__(self, backend: Backend, lifts: int, at_turning: Array, gram: Array, pressure_gram: Array) -> None:
        """Upload the basis `at_turning` (lifts + modes, turning unknowns), and the Gram matrices that give norms."""
        self._xp = backend.xp
        self.lifts = lifts
        self._turning = at_turning.shape[1]
        self.modes = len(at_turning) - lifts
        self.count = len(at_turning) - lifts + len(pressure_gram)
        self._at_turning, self._gram, self._pressure_gram = map(backend.upload, (at_turning, gram, pressure_gram))

    def _turned(self, turns: DeviceArray, nodal: DeviceArray) -> DeviceArray:
        xp = self._xp
        vectors = xp.reshape(nodal, (nodal.shape[0], turns.shape[1], 1, turns.shape[2]))
        return xp.reshape(xp.sum(turns * vectors, axis=3), nodal.shape)

    def expanded(self, lifts: DeviceArray, turns: DeviceArray, x: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Return the coefficients of the velocity's whole basis, and those of the pressure's modes."""
        xp = self._xp
        modes = x[:, : self.modes]
        velocity = xp.concat([lifts, modes], axis=1)
        if self._turning:
            velocity = xp.concat([lifts, self._turned(turns, velocity @ self._at_turning), modes], axis=1)
        return velocity, x[:, self.modes :]

    def contracted(self, turns: DeviceArray, momentum: DeviceArray, continuity: DeviceArray) -> DeviceArray:
        """Return the equations for x, by the transpose of `expanded`'s derivative: (B, unknowns)."""
        start = self.lifts + self._turning
        rows = momentum[:, start:]
        if self._turning:
            rows = rows + self._turned(turns, momentum[:, self.lifts : start]) @ self._at_turning[self.lifts :, :].T
        return self._xp.concat([rows, continuity], axis=1)

    def squares(self, velocity: DeviceArray, pressure: DeviceArray) -> DeviceArray:
        """Return the squared norms of the velocity over the nodes, and of the pressure over the centres: (B, 2)."""
        xp = self._xp
        parts = [xp.vecdot(velocity @ self._gram, velocity), xp.vecdot(pressure @ self._pressure_gram, pressure)]
        return xp.stack(parts, axis=1)


class Batch(NamedTuple):
    """What does not change while some samples are solved, on the device."""

    setting: Setting
    lifts: DeviceArray
    turns: DeviceArray
    load: DeviceArray  # the given pressures' share of the momentum rows, or None

    def take(self, backend: Backend, rows: DeviceArray) -> "Batch":
        rest = (None if part is None else backend.xp.take(part, rows, axis=0) for part in self[1:])
        return Batch(take_samples(backend.xp, self.setting, rows), *rest)


class CubatureSystem:
    def __init__(self, backend: Backend, unknowns: Unknowns, cells: Tables, openings: Tables | None) -> None:
        """Keep the tables of the points in the `cells`, and of those on any `openings`.

        The latter are on the host, in float64, as their gauge pressure may be a tiny part of the given one.
        """
        self.backend = backend
        self.unknowns = unknowns
        self.cells = cells
        self._openings = openings

    def batch(self, inputs: Inputs) -> Batch:
        upload = self.backend.upload
        load = None
        if self._openings is not None:
            pushes = integrands.weighted_load(self._openings.setting(inputs))
            load = upload(self._openings.modes.tested_source(pushes))
        return Batch(self.cells.setting(inputs), upload(inputs.lifts), upload(inputs.turns), load)

    def driven(self, batch: Batch) -> DeviceArray:
        """Return 1 for each sample, but 0 where nothing moves the fluid: (B, 1)."""
        xp = self.backend.xp
        total = xp.sum(xp.abs(batch.lifts), axis=1)
        if batch.load is not None:
            total = total + xp.sum(xp.abs(batch.load), axis=1)
        if batch.setting.load is not None:
            total = total + xp.sum(xp.abs(batch.setting.load), axis=(0, 2))
        return xp.astype(total > 0, self.backend.dtype)[:, None]

    def flow(self, batch: Batch, x: DeviceArray) -> Values:
        return self.cells.modes.combined(*self.unknowns.expanded(batch.lifts, batch.turns, x))

    def change(self, batch: Batch, direction: DeviceArray) -> Values:
        """Return the change of the flow at the points, along each `direction` in x."""
        lifts = self.backend.zeros(direction.shape[0], self.unknowns.lifts)
        return self.cells.modes.combined(*self.unknowns.expanded(lifts, batch.turns, direction))

    def integrand(self, batch: Batch, x: DeviceArray) -> Values:
        return integrands.residual(self.cells.at_points, batch.setting, self.flow(batch, x))

    def _tested(self, batch: Batch, factors: Values, load: DeviceArray) -> DeviceArray:
        momentum = self.cells.modes.tested_momentum(factors)
        continuity = self.cells.modes.tested_continuity(factors)
        return self.unknowns.contracted(batch.turns, momentum if load is None else momentum - load, continuity)

    def residual(self, batch: Batch, x: DeviceArray) -> DeviceArray:
        return self._tested(batch, self.integrand(batch, x), batch.load)

    def jacobian(
        self, batch: Batch, x: DeviceArray, *, frozen_viscosity: bool = False
    ) -> tuple[DeviceArray, DeviceArray]:
        """Return one sample's derivatives by x: of its residual, and of that in the cells against the forces' tests."""
        xp = self.backend.xp
        cells = self.cells
        count = self.unknowns.count
        flow = self.flow(batch, x)
        identity = self.backend.upload(np.eye(count))
        equations = []
        reactions = []
        for some in slices(count, _SLOPES_AT_ONCE // cells.at_points.size):
            change = self.change(batch, identity[some, :])
            factors = integrands.residual_slope(
                cells.at_points, batch.setting, flow, change, frozen_viscosity=frozen_viscosity
            )
            equations.append(self._tested(batch, factors, None))
            reactions.append(cells.reactions.tested_momentum(factors))
        return xp.concat(equations).T, xp.concat(reactions).T
