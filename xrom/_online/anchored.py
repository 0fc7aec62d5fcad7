"""Solving the cubature equations: Anderson's method on the inverse Newton matrix of each sample's anchor."""

import numpy as np

from .._backends.generic import ChosenProducts
from .._types import Array, DeviceArray
from .batch import ActiveSet, Outcome
from .cubature import Batch, CubatureSystem

_DEPTH = 16
_PATIENCE = 5  # steps that gain nothing, after which a sample has reached rounding or is lost
_ROUNDING = 100  # machine epsilons


class AnchoredSolver:
    def __init__(self, system: CubatureSystem, stress: float) -> None:
        """Prepare to solve a `system`. `stress` is the norm of a typical stress for each unit of the velocity's."""
        self.system = system
        self._backend = system.backend
        self._stress = stress
        self._epsilon = float(np.finfo(self._backend.precision).eps)
        self._noise = _ROUNDING * self._epsilon
        self._fields = self._backend.upload(
            np.eye(2)[:, (np.arange(system.unknowns.count) >= system.unknowns.modes) * 1]
        )

    def _sizes(self, batch: Batch, x: DeviceArray, step: DeviceArray) -> Array:
        """Return the norms of the velocity, the pressure and the step of each, in the velocity's units: (4, B)."""
        backend = self._backend
        unknowns = self.system.unknowns
        flow = unknowns.squares(*unknowns.expanded(batch.lifts, batch.turns, x))
        squares = backend.download(backend.xp.concat([flow, (step * step) @ self._fields.T], axis=1))
        return (np.sqrt(abs(squares), dtype=float) / [1, self._stress, 1, self._stress]).T

    def solve(
        self, batch: Batch, x: DeviceArray, anchors: Array, inverses: ChosenProducts, tol: float, limit: int
    ) -> Outcome:
        """Solve a batch from the guesses `x`, until the step is `tol` times the flow, or for `limit` steps.

        A sample that fails keeps its last iterate.
        """
        backend = self._backend
        system = self.system
        xp = self._backend.xp
        active = ActiveSet(backend, len(anchors))
        mixer = backend.mixer(_DEPTH)
        x = x * system.driven(batch)
        best = np.full(len(anchors), np.inf)
        idle = np.zeros(len(anchors), dtype=int)
        for number in range(1, limit + 1):
            step = inverses(system.residual(batch, x), anchors)
            image = x - step
            speed, pressure, *changes = self._sizes(batch, image, step)
            pressure = pressure + speed + np.finfo(np.float32).tiny
            # In a fluid at rest, the speed is only the rounding of the pressure.
            speed = speed + self._epsilon * pressure + np.finfo(np.float32).tiny
            size = np.maximum(changes[0] / speed, changes[1] / pressure)
            of_all = np.maximum(*changes) / pressure
            idle = np.where(of_all < 0.9 * best, 0, idle + 1)
            best = np.fmin(best, of_all)
            stuck = (idle >= _PATIENCE) | (number == limit)
            done = (size <= tol) | (stuck & (of_all <= self._noise))
            leaving = done | stuck | ~np.isfinite(size)
            if number == 1:
                weights = backend.upload(np.column_stack([1 / speed, 1 / (self._stress * pressure)])) @ self._fields
            if leaving.any():
                rows = active.retire(leaving, done, number, image)
                if rows is None:
                    break
                mixer.keep(rows)
                batch = batch.take(backend, rows)
                anchors, best, idle = (a[~leaving] for a in (anchors, best, idle))
                step, image, weights = (xp.take(part, rows, axis=0) for part in (step, image, weights))
            x = mixer.step(step * weights, image)
        return Outcome(active.results()[0], active.converged, active.iterations, np.zeros_like(active.iterations))

    def solve_alone(
        self, batch: Batch, x: DeviceArray, tol: float, limit: int, *, frozen_viscosity: bool = False
    ) -> Outcome:
        """Solve one sample, on its own Newton matrix at `x`."""
        matrix = self.system.jacobian(batch, x, frozen_viscosity=frozen_viscosity)[0]
        inverse = self._backend.inverse(matrix.T[None, ...])[0, ...]
        return self.solve(batch, x, np.zeros(1, dtype=int), lambda rows, _: rows @ inverse, tol, limit)
