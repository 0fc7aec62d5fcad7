"""Newton's method in one patch, and the forms that give its outputs and their errors."""

from typing import NamedTuple

import numpy as np

from .._backends.generic import Backend
from .._case.case import Weights
from .._records.patches import Forms, pairs
from .._types import Array, DeviceArray
from .batch import ActiveSet, take

_MOST_STEPS = 6


class DeviceForms:
    def __init__(self, backend: Backend, forms: Forms) -> None:
        self._xp, rows = backend.xp, len(forms.linear)
        self._quadratic = backend.quadratic_forms(forms.quadratic, forms.linear.shape[1])
        self._others = backend.upload(np.hstack([forms.viscous.reshape(rows, -1), forms.linear, forms.load]).T)

    def values(self, weights: Weights, c: DeviceArray, many: bool) -> DeviceArray:
        """(B, rows)"""
        viscous = self._xp.reshape(weights.viscosity[:, :, None] * c[:, None, :], (c.shape[0], -1))
        return self._quadratic(c, many) + self._xp.concat([viscous, c, weights.force], axis=1) @ self._others


class PatchSolution(NamedTuple):
    c: DeviceArray  # (B, lifts + modes)
    converged: Array
    iterations: Array


class PatchEquations:
    def __init__(self, backend: Backend, equations: Forms) -> None:
        self._backend, self._residual = backend, DeviceForms(backend, equations)
        modes, _, size = equations.viscous.shape
        first, second = pairs(size)
        slopes = np.zeros((modes, size, size))
        slopes[:, first, second] = equations.quadratic
        terms = np.concatenate([equations.viscous, slopes + slopes.mT], axis=1)
        self._solve = backend.sum_solver(terms.swapaxes(0, 1)[:, :, size - modes :])

    def solve(self, weights: Weights, z: DeviceArray, last_step: float, many: bool) -> PatchSolution:
        """From the guesses `z`, until a step is below `last_step` times c. The `weights` are on the device."""
        backend, xp = self._backend, self._backend.xp
        active, c = ActiveSet(backend, z.shape[0]), xp.concat([weights.boundary, z], axis=1)
        for step in range(1, _MOST_STEPS + 1):
            residual = self._residual.values(weights, c, many)
            change = self._solve(xp.concat([weights.viscosity, c], axis=1), residual, many)
            z = z - change
            c = xp.concat([weights.boundary, z], axis=1)
            excess = backend.download(xp.vecdot(change, change) - last_step**2 * xp.vecdot(c, c))
            done = excess <= 0
            leaving = done | ~np.isfinite(excess) | (step == _MOST_STEPS)
            if leaving.any():
                rows = active.retire(leaving, done, step, c)
                if rows is None:
                    break
                weights, z, c = take(backend, weights, rows), xp.take(z, rows, axis=0), xp.take(c, rows, axis=0)
        return PatchSolution(active.results()[0], active.converged, active.iterations)
