"""The reduced equations whose integrals are sums over a few weighted points."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ..._backends.generic import Backend
from ..._case.unknowns import VELOCITY
from ..._physics import integrands
from ..._physics.integrands import LinearizedResidual
from ..._physics.points import Setting
from ..._physics.resistance import Resistances
from ..._records.cubature import Magnitudes
from ..._runtime.threads import slices
from ..._types import DeviceArray
from ..batch import take
from ..equations import Progress, ReducedEquations
from .inflows import Inflows
from .steps import StepScales, StepSizes
from .tables import ByUnknown, Inputs, Tables, Tests, by_sample
from .unknowns import ReducedUnknowns

_SLOPES_AT_ONCE = 2**16  # points, times directions
_ROUNDING = 100  # machine epsilons
_FITTED_ROUNDING = 1e-9


class Openings(NamedTuple):
    """The tables of all the points on some openings. They are on the host, in float64.

    A gauge pressure may be a tiny part of the given one, and a flux is cheap to find exactly.
    """

    loaded: Tables | None = None  # those whose pressure is not the ambient one
    resisting: tuple[Tables, ...] = ()  # each one that has a resistance


class Boundary(NamedTuple):
    """What the boundary adds to the equations."""

    openings: Openings
    inflows: Inflows  # on the equations' own backend


class CubatureSystem:
    """What a cubature model's equations need on one backend, whatever the samples."""

    def __init__(
        self,
        backend: Backend,
        unknowns: ReducedUnknowns,
        cells: Tables,
        tests: Tests,
        boundary: Boundary,
        magnitudes: Magnitudes | None,
    ) -> None:
        """Keep the tables of the points in the `cells` with their `tests`, and those of the `boundary`.

        Steps are judged by the snapshots' `magnitudes`. With none, it can only find the integrand.
        """
        self.backend = backend
        self.unknowns = unknowns
        self.cells = cells
        self.tests = tests
        self._openings, self.inflows = boundary
        self.case = cells.at_points.case
        if magnitudes is not None:
            self.step_scales = StepScales(self.case, magnitudes)
        self.epsilon = float(np.finfo(backend.precision).eps)
        self.rounding = _ROUNDING * self.epsilon  # a relative step
        if tests.are_fitted:  # Their weights have either sign, so their sums lose more digits.
            self.rounding = max(4 * self.rounding, _FITTED_ROUNDING)

    def equations(self, inputs: Inputs, setting: Setting | None = None) -> "CubatureEquations":
        """Return the equations of some samples. Their `setting` at the points may be known."""
        return CubatureEquations(
            system=self,
            setting=setting or self.cells.setting(inputs),
            lifts=self.backend.upload(inputs.lifts),
            turns=self.backend.upload(inputs.turns),
            loads=self._loads(inputs),
            exchanges=self.inflows.settings(inputs),
            resistances=self._resistances(inputs),
        )

    def _loads(self, inputs: Inputs) -> ByUnknown:
        """Return what the given pressures and the given fluxes take from the rows, for the unknowns that have any."""
        loads = self.inflows.loads(inputs)
        tables = self._openings.loaded
        if tables is not None:
            pushes = integrands.weighted_load(tables.setting(inputs))
            loads[VELOCITY] = self.backend.upload(np.asarray(tables.modes.tested_source(VELOCITY, pushes)))
        return loads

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

    @property
    def on_the_boundary(self) -> tuple[str, ...]:
        """The unknowns to whose rows the boundary adds: by a pressure, a resistance or an inflow."""
        has_openings = self._openings.loaded is not None or bool(self._openings.resisting)
        return (VELOCITY, *self.inflows.names) if has_openings else self.inflows.names

    def boundary_rows(self, inputs: Inputs, x: DeviceArray) -> ByUnknown:
        """Return the boundary's share (B, rows of its basis) of each of those unknowns' rows."""
        coefficients = self.coefficients(inputs, x)
        rows = {name: 0 * coefficients[name] for name in self.on_the_boundary}
        rows = with_resistances(rows, self._resistances(inputs), coefficients)
        return less(
            less(rows, self._loads(inputs)), self.inflows.exchanges(self.inflows.settings(inputs), coefficients)
        )

    def features(self, setting: Setting, coefficients: ByUnknown) -> DeviceArray:
        """Return the residual's factors (B, components * points) for the fields that have these `coefficients`."""
        flow = self.cells.modes.combined(coefficients)
        return by_sample(integrands.stacked_residual(self.cells.at_points, setting, flow))


def less(rows: ByUnknown, loads: ByUnknown) -> ByUnknown:
    """Return some `rows`, less the `loads` that some unknowns have."""
    return rows | {name: rows[name] - load for name, load in loads.items()}


def with_resistances(rows: ByUnknown, resistances: Resistances | None, coefficients: ByUnknown) -> ByUnknown:
    """Return some `rows`, with any resistances' share for these `coefficients` added."""
    if resistances is None:
        return rows
    return rows | {VELOCITY: rows[VELOCITY] + resistances.rows(coefficients[VELOCITY])}


@dataclass(frozen=True, eq=False, kw_only=True)
class CubatureEquations(ReducedEquations):
    """A batch's cubature equations. They are judged by their steps, as their rows are in different units."""

    system: CubatureSystem
    setting: Setting
    lifts: DeviceArray
    turns: DeviceArray
    loads: ByUnknown  # what the given pressures and the given fluxes take from the rows
    exchanges: dict[str, Setting]  # at the points of the inflows that depend on a field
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
            loads={
                name: load if load.shape[0] == 1 else xp.take(load, rows, axis=0) for name, load in self.loads.items()
            },
            exchanges={name: setting.take(xp, rows) for name, setting in self.exchanges.items()},
            resistances=None if self.resistances is None else take(self.backend, self.resistances, rows),
        )

    def start(self, guess: DeviceArray) -> DeviceArray:
        """Return a `guess`, but at rest wherever nothing moves the fluid. Steps would never reach that exactly."""
        xp = self.backend.xp
        system = self.system
        if system.case.coupling.active:
            return guess
        drive = xp.sum(xp.abs(system.unknowns.lifts.part(self.lifts, VELOCITY)), axis=1)
        if VELOCITY in self.loads:
            drive = drive + xp.sum(xp.abs(self.loads[VELOCITY]), axis=1)
        if self.setting.load is not None:
            drive = drive + xp.sum(xp.abs(self.setting.load), axis=(0, 2))
        moves = xp.astype(drive > 0, self.backend.dtype)[:, None]
        if not system.case.scalars:
            return guess * moves
        parts = system.unknowns.layout.parts(guess)
        kept = [part if name in system.case.scalars else part * moves for name, part in parts.items()]
        result: DeviceArray = xp.concat(kept, axis=1)
        return result

    def coefficients(self, x: DeviceArray) -> ByUnknown:
        """Return the coefficients of each field's basis."""
        return self.system.unknowns.expanded(self.lifts, self.turns, x)

    def changes(self, directions: DeviceArray) -> ByUnknown:
        """Return the changes of those coefficients along some `directions` in x."""
        no_lifts = self.backend.zeros(directions.shape[0], self.system.unknowns.lifts.size)
        return self.system.unknowns.expanded(no_lifts, self.turns, directions)

    def residual(self, x: DeviceArray) -> DeviceArray:
        coefficients = self.coefficients(x)
        features = self.system.features(self.setting, coefficients)
        return self.completed(self.system.tests.equations(features), coefficients)

    def completed(self, cell_rows: ByUnknown, coefficients: ByUnknown) -> DeviceArray:
        """Return the residuals (B, n) of the flows with these `coefficients`, from the cells' share of their rows."""
        rows = less(with_resistances(cell_rows, self.resistances, coefficients), self.loads)
        if self.exchanges:
            rows = less(rows, self.system.inflows.exchanges(self.exchanges, coefficients))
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
        coefficients = self.coefficients(x)
        flow = cells.modes.combined(coefficients)
        linearized = LinearizedResidual(cells.at_points, self.setting, flow, frozen_viscosity=self.frozen_viscosity)
        identity = self.backend.upload(np.eye(unknowns.layout.size))
        of_residual = []
        for columns in slices(unknowns.layout.size, _SLOPES_AT_ONCE // cells.at_points.size):
            changes = self.changes(identity[columns, :])
            features = by_sample(linearized.stacked_along(cells.modes.combined(changes)))
            rows = with_resistances(self.system.tests.equations(features), self.resistances, changes)
            rows = less(rows, self.system.inflows.exchange_slopes(self.exchanges, coefficients, changes))
            of_residual.append(unknowns.contracted(self.turns, rows))
        matrix: DeviceArray = xp.concat(of_residual).T
        return matrix

    def step_sizes(self, x: DeviceArray, change: DeviceArray) -> StepSizes:
        """Return how large the `change` that led to `x` is. This waits for the device."""
        system = self.system
        of_fields = system.unknowns.squares(self.coefficients(x))
        of_changes = (change * change) @ system.unknowns.membership.T
        squares = self.backend.download(self.backend.xp.concat([of_fields, of_changes], axis=1))
        norms = np.sqrt(abs(squares), dtype=float).reshape(len(squares), 2, -1)
        return system.step_scales.sizes(norms[:, 0], norms[:, 1], system.epsilon, system.rounding)

    def progress(self, x: DeviceArray, last_change: DeviceArray | None) -> Progress:
        if last_change is None:
            return Progress(np.ones(x.shape[0]))
        sizes = self.step_sizes(x, last_change)
        return Progress(np.where(sizes.is_rounding, 0, np.minimum(sizes.relative, 1)))
