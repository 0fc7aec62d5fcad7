"""The growth rate of a steady flow: the largest real part among the s of -J v = s M v, with div v = 0.

Arnoldi's method runs on (J + shift M)^-1 M, which is one implicit time step. With a real shift as large as the flow's
shear, the imaginary axis maps to a circle around the stable eigenvalues. Those nearest to instability are then
outermost and converge first, whether they oscillate or not. ARPACK cannot select by that criterion.
"""

import time

import numpy as np
from scipy import linalg

from .._case.unknowns import VELOCITY
from .._fem.assembly import each_component
from .._fem.data import Data
from .._fem.equations import Equations
from .._numerics.direct.solver import SingularError
from .._runtime.threads import serial_blas
from .._types import Array
from .saddle import Factor, Saddle

_LEAST_STEPS = 20
_MOST_STEPS = 600
_CHECK_EVERY = 10
_LOOSEST = 1e-3  # the residual beyond which an unconverged eigenvalue is not reported


def _shear_rate(equations: Equations, state: Array) -> float:
    """Return the root mean square of the velocity's gradient."""
    velocity = equations.layout.velocity(state)
    square = velocity @ each_component(equations.space.laplacian, velocity)
    return float(np.sqrt(abs(square) / equations.volume))


def typical_rate(data: Data, state: Array) -> float:
    """Return about how large a growth rate is, of either sign, away from the onset of instability."""
    viscous_decay = data.viscosity.min() * (np.pi / data.equations.space.width) ** 2
    return float(viscous_decay + 0.05 * _shear_rate(data.equations, state))


def growth_rate(saddle: Saddle, data: Data, state: Array, tol: float = 1e-8, seconds: float = np.inf) -> float:
    """Return a flow's growth rate, which is positive if it is unstable, or NaN. `tol` bounds the Ritz residual."""
    equations = saddle.equations
    deadline = time.monotonic() + seconds
    with serial_blas():
        shift = _shear_rate(equations, state)
        try:
            arnoldi = _Arnoldi(saddle.newton(data, state, shift=shift))
        except SingularError:
            return np.nan
        found = np.nan
        confirmed_at = 0
        while time.monotonic() < deadline:
            room = arnoldi.extend(max(_LEAST_STEPS - arnoldi.size, _CHECK_EVERY, arnoldi.size // 8))
            rate, residual = arnoldi.rightmost(shift)
            if not room:
                return rate if residual <= _LOOSEST else np.nan
            # A mode further right may emerge late, so a value must stand for a while.
            if not abs(rate - found) <= 1e-2 * abs(rate) + 1e-5 * shift:
                found = rate
                confirmed_at = 4 * arnoldi.size // 3
            elif residual <= tol and arnoldi.size >= confirmed_at:
                return rate
    return np.nan


class _Arnoldi:
    """Arnoldi's method, in the inner product of the mass matrix.

    In that product, a flow whose disturbances all lose energy never looks unstable.
    """

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._equations = factor.equations
        self._basis = np.empty((_MOST_STEPS + 1, self._equations.n_velocity))  # Untouched rows take no memory.
        self._hessenberg = np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
        start = self._step(np.random.default_rng(0).standard_normal(self._equations.n_velocity))
        self._basis[0] = start / self._norm(start)
        self.size = 0

    def _mass(self, vector: Array) -> Array:
        return each_component(self._equations.space.mass, vector)

    def _norm(self, vector: Array) -> float:
        return float(np.sqrt(vector @ self._mass(vector)))

    def _step(self, vector: Array) -> Array:
        """Return a disturbance of the velocity after one implicit time step."""
        layout = self._equations.layout
        return layout.velocity(self._factor.solve(layout.joined({VELOCITY: self._mass(vector)}))).copy()

    def extend(self, steps: int) -> bool:
        """Take so many more `steps`, and return whether there is room for others."""
        for j in range(self.size, min(self.size + steps, _MOST_STEPS)):
            vector = self._step(self._basis[j])
            basis = self._basis[: j + 1]
            for _ in range(2):
                shares = basis @ self._mass(vector)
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
