"""The reduced equations whose integrals are sums over a few weighted points."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._backends.generic import Backend
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._physics import integrands
from ..._physics.integrands import Values
from ..._physics.points import Setting
from ..._physics.resistance import Resistances
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..batch import take
from ..equations import Progress, ReducedEquations
from .tables import ByUnknown, FittedTests, Inputs, Tables, Tests, features
from .unknowns import ReducedUnknowns

_SLOPES_AT_ONCE = 2**16  # points, times directions
_ROUNDING = 100  # machine epsilons
_FITTED_ROUNDING = 1e-9
_TINY = float(np.finfo(np.float32).tiny)


class Openings(NamedTuple):
    """The tables of all the points on some openings. They are on the host, in float64.

    A gauge pressure may be a tiny part of the given one, and a flux is cheap to find exactly.
    """

    loaded: Tables | None = None  # those whose pressure is not the ambient one
    resisting: tuple[Tables, ...] = ()  # each one that has a resistance


class CubatureSystem:
    """What a cubature model's equations need on one backend, whatever the samples."""

    def __init__(
        self,
        backend: Backend,
        unknowns: ReducedUnknowns,
        cells: Tables,
        tests: Tests,
        openings: Openings,
        stress: float,
    ) -> None:
        """Keep the tables of the points in the `cells` with their `tests`, and those of the `openings`.

        `stress` is the norm of a typical stress for each unit of the velocity's, by which steps are judged.
        """
        self.backend = backend
        self.unknowns = unknowns
        self.cells = cells
        self.tests = tests
        self._openings = openings
        self.units = unknowns.layout.table({VELOCITY: 1.0, PRESSURE: stress})
        self.epsilon = float(np.finfo(backend.precision).eps)
        self.rounding = _ROUNDING * self.epsilon  # a relative step
        if isinstance(tests.equations, FittedTests):  # Its weights have either sign, so their sums lose more digits.
            self.rounding = max(4 * self.rounding, _FITTED_ROUNDING)

    def equations(self, inputs: Inputs) -> "CubatureEquations":
        """Return the equations of some samples."""
        return CubatureEquations(
            system=self,
            setting=self.cells.setting(inputs),
            lifts=self.backend.upload(inputs.lifts),
            turns=self.backend.upload(inputs.turns),
            load=self._load(inputs),
            resistances=self._resistances(inputs),
        )

    def _load(self, inputs: Inputs) -> DeviceArray | None:
        """Return the given pressures' share of the momentum rows, if there are any."""
        tables = self._openings.loaded
        if tables is None:
            return None
        pushes = integrands.weighted_load(tables.setting(inputs))
        return self.backend.upload(np.asarray(tables.modes.tested_source(VELOCITY, pushes)))

    def _resistances(self, inputs: Inputs) -> Resistances | None:
        """Return the resistances, with the flux of each row of the velocity's basis, if there are any."""
        if not self._openings.resisting:
            return None
        fluxes = []
        for tables in self._openings.resisting:
            setting = tables.geometry(inputs)
            of_rows = np.asarray(tables.modes.tested_source(VELOCITY, setting.normals * setting.weights))
            fluxes.append(np.broadcast_to(of_rows, (len(inputs.values), of_rows.shape[1])))
        values = self.cells.at_points.case.resistances(inputs.values)
        return Resistances(self.backend.upload(np.stack(fluxes, axis=1)), self.backend.upload(values))

    def coefficients(self, inputs: Inputs, x: DeviceArray) -> ByUnknown:
        """Return the coefficients of each field's basis, in some samples whose unknowns are `x`."""
        return self.unknowns.expanded(self.backend.upload(inputs.lifts), self.backend.upload(inputs.turns), x)

    def features_of(self, inputs: Inputs, x: DeviceArray) -> DeviceArray:
        """Return the `features` of some samples whose unknowns are `x`."""
        return self.features(self.cells.setting(inputs), self.coefficients(inputs, x))

    def integrand(self, setting: Setting, coefficients: ByUnknown) -> Values:
        """Return the residual's factors at the points, for the fields that have these `coefficients`."""
        return integrands.residual(self.cells.at_points, setting, self.cells.modes.combined(coefficients))

    def cell_rows(self, setting: Setting, coefficients: ByUnknown) -> ByUnknown:
        """Return the cells' share of that residual, tested with each row of the bases."""
        return self.tests.equations.tested(self.integrand(setting, coefficients))

    def features(self, setting: Setting, coefficients: ByUnknown) -> DeviceArray:
        """Return every component of that residual's factors: (B, components * points)."""
        return features(self.backend.xp, self.unknowns.layout.names, self.integrand(setting, coefficients))


class StepSizes(NamedTuple):
    """How large the steps of a batch are, on the host."""

    relative: Array  # (B,): the largest of any field, over that field's own size
    overall: Array  # (B,): the same, over the size of all the fields together
    is_rounding: Array  # (B,): whether a step may be no more than that
    field_sizes: Array  # (B, fields): what each field's step is relative to


@dataclass(frozen=True, eq=False, kw_only=True)
class CubatureEquations(ReducedEquations):
    """A batch's cubature equations. They are judged by their steps, as their rows are in different units."""

    system: CubatureSystem
    setting: Setting
    lifts: DeviceArray
    turns: DeviceArray
    load: DeviceArray | None  # the given pressures' share of the momentum rows
    resistances: Resistances | None
    frozen_viscosity: bool = False  # whether Newton's matrix leaves out its response to the shear rate

    @property
    def backend(self) -> Backend:
        return self.system.backend

    def take(self, rows: DeviceArray) -> Self:
        xp = self.backend.xp
        return replace(
            self,
            setting=self.setting.take(xp, rows),
            lifts=xp.take(self.lifts, rows, axis=0),
            turns=xp.take(self.turns, rows, axis=0),
            load=None if self.load is None else xp.take(self.load, rows, axis=0),
            resistances=None if self.resistances is None else take(self.backend, self.resistances, rows),
        )

    def start(self, guess: DeviceArray) -> DeviceArray:
        """Return a `guess`, but zero wherever nothing moves the fluid. Steps would never reach that exactly."""
        xp = self.backend.xp
        drive = xp.sum(xp.abs(self.lifts), axis=1)
        if self.load is not None:
            drive = drive + xp.sum(xp.abs(self.load), axis=1)
        if self.setting.load is not None:
            drive = drive + xp.sum(xp.abs(self.setting.load), axis=(0, 2))
        return guess * xp.astype(drive > 0, self.backend.dtype)[:, None]

    def coefficients(self, x: DeviceArray) -> ByUnknown:
        """Return the coefficients of each field's basis."""
        return self.system.unknowns.expanded(self.lifts, self.turns, x)

    def changes(self, directions: DeviceArray) -> ByUnknown:
        """Return the changes of those coefficients along some `directions` in x."""
        no_lifts = self.backend.zeros(directions.shape[0], self.system.unknowns.lifts)
        return self.system.unknowns.expanded(no_lifts, self.turns, directions)

    def integrand(self, x: DeviceArray) -> Values:
        """Return the residual's factors at the points in the cells."""
        return self.system.integrand(self.setting, self.coefficients(x))

    def _with_resistances(self, rows: ByUnknown, coefficients: ByUnknown) -> ByUnknown:
        """Return the cells' `rows`, with the resistances' share for these `coefficients` added."""
        if self.resistances is None:
            return rows
        return rows | {VELOCITY: rows[VELOCITY] + self.resistances.rows(coefficients[VELOCITY])}

    def residual(self, x: DeviceArray) -> DeviceArray:
        coefficients = self.coefficients(x)
        return self.completed(self.system.cell_rows(self.setting, coefficients), coefficients)

    def completed(self, cell_rows: ByUnknown, coefficients: ByUnknown) -> DeviceArray:
        """Return the residuals (B, n) of the flows with these `coefficients`, from the cells' share of their rows."""
        rows = self._with_resistances(cell_rows, coefficients)
        if self.load is not None:
            rows = rows | {VELOCITY: rows[VELOCITY] - self.load}
        return self.system.unknowns.contracted(self.turns, rows)

    def newton_matrices(self, x: DeviceArray) -> DeviceArray:
        count = x.shape[0]
        if count == 1:
            return self._newton_matrix(x)[None, ...]
        singles = [self.take(self.backend.indices(np.array([row]))) for row in range(count)]
        parts = [single.newton_matrices(x[row : row + 1, :]) for row, single in enumerate(singles)]
        matrices: DeviceArray = self.backend.xp.concat(parts)
        return matrices

    def _newton_matrix(self, x: DeviceArray) -> DeviceArray:
        """Return the derivative (n, n) of one sample's residual by x."""
        xp = self.backend.xp
        cells = self.system.cells
        unknowns = self.system.unknowns
        flow = cells.modes.combined(self.coefficients(x))
        identity = self.backend.upload(np.eye(unknowns.layout.size))
        of_residual = []
        for columns in slices(unknowns.layout.size, _SLOPES_AT_ONCE // cells.at_points.size):
            changes = self.changes(identity[columns, :])
            factors = integrands.residual_slope(
                cells.at_points,
                self.setting,
                flow,
                cells.modes.combined(changes),
                frozen_viscosity=self.frozen_viscosity,
            )
            rows = self._with_resistances(self.system.tests.equations.tested(factors), changes)
            of_residual.append(unknowns.contracted(self.turns, rows))
        matrix: DeviceArray = xp.concat(of_residual).T
        return matrix

    def step_sizes(self, x: DeviceArray, change: DeviceArray) -> StepSizes:
        """Return how large the `change` that led to `x` is. This waits for the device."""
        system = self.system
        layout = system.unknowns.layout
        of_fields = system.unknowns.squares(self.coefficients(x))
        of_changes = (change * change) @ system.unknowns.membership.T
        squares = self.backend.download(self.backend.xp.concat([of_fields, of_changes], axis=1))
        norms = np.sqrt(abs(squares), dtype=float).reshape(-1, 2, len(layout)) / system.units
        fields = norms[:, 0]
        changes = norms[:, 1]
        together = fields.sum(axis=1) + _TINY
        # In a fluid at rest the speed is only the rounding of the pressure. And the pressure may vanish in a flow.
        sizes = fields + (system.epsilon * together + _TINY)[:, None]
        layout.column(sizes, PRESSURE)[...] = together
        overall = changes.max(axis=1) / together
        return StepSizes(
            relative=(changes / sizes).max(axis=1),
            overall=overall,
            is_rounding=overall <= system.rounding,
            field_sizes=sizes * system.units,
        )

    def progress(self, x: DeviceArray, last_change: DeviceArray | None) -> Progress:
        if last_change is None:
            return Progress(np.ones(x.shape[0]))
        sizes = self.step_sizes(x, last_change)
        return Progress(np.where(sizes.is_rounding, 0, np.minimum(sizes.relative, 1)))
