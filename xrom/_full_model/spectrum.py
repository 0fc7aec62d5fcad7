"""The growth rate of a steady flow: the largest real part among the s of -J v = s M v, with div v = 0.

Arnoldi's method runs on (J + shift M)^-1 M, which is one implicit time step. With a real shift as large as the flow's
shear, the imaginary axis maps to a circle around the stable eigenvalues. Those nearest to instability are then
outermost and converge first, whether they oscillate or not. ARPACK cannot select by that criterion.
"""

import time
from contextlib import suppress

import numpy as np
from scipy import linalg

from .._case.unknowns import SWIRL, VELOCITY, Layout
from .._fem.assembly import each_component
from .._fem.data import Data
from .._fem.equations import Equations
from .._fem.transport_data import TransportData
from .._numerics.direct.solver import SingularError
from .._runtime.threads import serial_blas
from .._types import Array
from .factor import Factor
from .saddle import Saddle

PLAINLY_STABLE = -0.25  # a growth rate, over the typical one
_RITZ_TOL = 1e-8
_ROUGH_RITZ_TOL = 1e-4
_LEAST_STEPS = 20
_MOST_STEPS = 600
_CHECK_EVERY = 10
_FIRST_ESTIMATES = 3  # A mode that grows has shown itself by the first, in every flow that was tried.
_SLIDING = 1e-3  # of the shear rate
_STEADYING = 10.0  # times the rate at which rolls may slide
_LOOSEST = 1e-3  # the residual beyond which an unconverged eigenvalue is not reported


def _shear_rate(equations: Equations, state: Array) -> float:
    """Return the root mean square of the velocity's gradient."""
    velocity = equations.layout.whole_velocity(state)
    square = velocity @ each_component(equations.space.laplacian, velocity)
    return float(np.sqrt(abs(square) / equations.volume))


def typical_rate(data: Data, state: Array) -> float:
    """Return about how large a growth rate is, of either sign, away from the onset of instability."""
    diffusivity = data.least_diffusivity(state) if isinstance(data, TransportData) else data.viscosity.min()
    viscous_decay = diffusivity * (np.pi / data.equations.space.width) ** 2
    return float(viscous_decay + 0.05 * _shear_rate(data.equations, state))


def sliding_rate(data: Data, state: Array) -> float:
    """Return the most that the mesh may add to a growth rate of zero, if rolls can slide along a period; or else 0."""
    case = data.equations.case
    if not (case.coupling.in_force and len(case.constraints.images)):
        return 0.0
    return _SLIDING * _shear_rate(data.equations, state)


def steadying_shift(data: Data, state: Array) -> float:
    """Return the multiple of the mass matrix that keeps Newton's matrix regular if rolls can slide; or else 0."""
    return _STEADYING * sliding_rate(data, state)


def _with_what_can_grow(data: Data, state: Array) -> Data:
    """Return the problem of the flow, its active scalars, and the passive ones whose sources may make them grow."""
    if not isinstance(data, TransportData):
        return data
    couplings = data.couplings(state)
    growing = [name for group in couplings.case.coupling.passive_groups if couplings.can_grow(group) for name in group]
    return data.only([*data.active, *growing])


class _Disturbances:
    """The unknowns that have a rate of change, with their mass matrices. A scalar counts by its own variation."""

    def __init__(self, data: Data, state: Array) -> None:
        space = data.equations.space
        self._masses = {VELOCITY: space.mass}
        units = {VELOCITY: 1.0}
        if isinstance(data, TransportData):
            self._masses |= {name: space.assemble(data.sample.cell_mass(name)) for name in data.solved}
            units |= data.units(state)
            if SWIRL in units:  # Its mass matrix has the radius too.
                units[SWIRL] = float(np.sqrt(self._masses[SWIRL].sum() / space.mass.sum()))
        self.layout = Layout({name: data.layout.sizes[name] for name in self._masses})
        self._weights = self.layout.repeated(self.layout.table(units) ** -2.0)

    def mass(self, vector: Array) -> Array:
        """Return what multiplies a disturbance's rate of change in the equations."""
        return np.concatenate(
            [each_component(own, self.layout.part(vector, name)) for name, own in self._masses.items()]
        )

    def energy(self, vector: Array) -> Array:
        """Return the vector whose product with a disturbance is their inner product."""
        return self._weights * self.mass(vector)

    def random(self) -> Array:
        """Return a random disturbance."""
        return np.random.default_rng(0).standard_normal(self.layout.size) / np.sqrt(self._weights)


def growth_rate(saddle: Saddle, data: Data, state: Array) -> float:
    """Return a flow's growth rate, which is positive if it is unstable, or NaN."""
    return _growth_rate(saddle, data, state, _RITZ_TOL, seconds=np.inf, low_enough=-np.inf)


def rough_growth_rate(saddle: Saddle, data: Data, state: Array, seconds: float = np.inf) -> float:
    """Return the same to a digit or two, or NaN if that takes more than so many `seconds`.

    For an iterative solver each step is a whole solve. So a rate that is far below zero may be off by half.
    """
    low_enough = 2 * PLAINLY_STABLE * typical_rate(data, state) if saddle.is_iterative else -np.inf
    return _growth_rate(saddle, data, state, _ROUGH_RITZ_TOL, seconds=seconds, low_enough=low_enough)


def _growth_rate(saddle: Saddle, data: Data, state: Array, tol: float, *, seconds: float, low_enough: float) -> float:
    """Return the rate once its Ritz residual is within `tol`, or its first few estimates are all `low_enough`."""
    deadline = time.monotonic() + seconds
    with serial_blas(), suppress(SingularError):
        shift = _shear_rate(saddle.equations, state)
        data = _with_what_can_grow(data, state)
        arnoldi = _Arnoldi(saddle.newton(data, state, shift=shift).roughly(tol), _Disturbances(data, state))
        found = np.nan
        confirmed_at = 0
        estimates = []
        while time.monotonic() < deadline:
            room = arnoldi.extend(max(_LEAST_STEPS - arnoldi.size, _CHECK_EVERY, arnoldi.size // 8))
            rate, residual = arnoldi.rightmost(shift)
            if not room:
                return rate if residual <= _LOOSEST else np.nan
            estimates.append(rate)
            if len(estimates) == _FIRST_ESTIMATES and np.max(estimates) < low_enough:
                return max(estimates)
            # A mode further right may emerge late, so a value must stand for a while.
            if not abs(rate - found) <= 1e-2 * abs(rate) + 1e-5 * shift:
                found = rate
                confirmed_at = 4 * arnoldi.size // 3
            elif residual <= tol and arnoldi.size >= confirmed_at:
                return 0.0 if abs(rate) < sliding_rate(data, state) else rate
    return np.nan


class _Arnoldi:
    """Arnoldi's method, in the inner product of the mass matrix.

    In that product, a flow whose disturbances all lose energy never looks unstable.
    """

    def __init__(self, factor: Factor, disturbances: _Disturbances) -> None:
        self._factor = factor
        self._disturbances = disturbances
        self._equations = factor.equations
        self._basis = np.empty((_MOST_STEPS + 1, disturbances.layout.size))  # Untouched rows take no memory.
        self._hessenberg = np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
        start = self._step(disturbances.random())
        self._basis[0] = start / self._norm(start)
        self.size = 0

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(vector @ self._disturbances.energy(vector)))

    def _step(self, vector: Array) -> Array:
        """Return a disturbance after one implicit time step."""
        layout = self._equations.layout
        own = self._disturbances.layout
        state = self._factor.solve(layout.joined(own.parts(self._disturbances.mass(vector))))
        return own.joined({name: layout.part(state, name) for name in own.names})

    def extend(self, steps: int) -> bool:
        """Take so many more `steps`, and return whether there is room for others."""
        for j in range(self.size, min(self.size + steps, _MOST_STEPS)):
            vector = self._step(self._basis[j])
            basis = self._basis[: j + 1]
            for _ in range(2):
                shares = basis @ self._disturbances.energy(vector)
                vector -= shares @ basis
                self._hessenberg[: j + 1, j] += shares
            self.size = j + 1
            length = self._norm(vector)
            if not length > 1e-12 * abs(self._hessenberg[:, j]).max():  # A tiny mesh has no more eigenvalues.
                return False
            self._hessenberg[j + 1, j] = length
            self._basis[j + 1] = vector / length
        return self.size < _MOST_STEPS

    def rightmost(self, shift: float) -> tuple[float, float]:
        """Return the largest real part among the Ritz values, and that value's relative residual."""
        n = self.size
        if not np.isfinite(self._hessenberg[:n, :n]).all() or not self._hessenberg[:n, :n].any():
            return np.nan, np.inf
        values, vectors = linalg.eig(self._hessenberg[:n, :n])
        # The penalty leaves tiny values of either sign in place of the infinite eigenvalues.
        finite = np.flatnonzero(abs(values) > 1e-3 * abs(values).max())
        rates = shift - (1 / values[finite]).real
        best = finite[rates.argmax()]
        residual = self._hessenberg[n, n - 1] * vectors[-1, best]
        return float(rates.max()), float(abs(residual / values[best]))
