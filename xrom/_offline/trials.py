"""The growing reduced model: it tests trial samples, and takes in snapshots."""

import functools
from typing import NamedTuple

import numpy as np

from .._backends.numpy import NumPyBackend
from .._full.indicators import Pressure, indicator
from .._full.model import FullModel
from .._online.solve import Settings, solve
from .._online.system import System
from .._records.arrays import Bases, Operators
from .._solving.unsampled import WholeConvection
from .._types import Array
from .galerkin import TensorConvection, project


class Trials(NamedTuple):
    """Samples, and what the reduced model without DEIM made of them."""

    values: Array  # (B, m)
    errors: Array  # (B,): infinite where the reduced solve failed
    coefficients: Array  # (B, lifts + k); NaN where it failed

    def at(self, rows: Array | slice) -> "Trials":
        return Trials(*(part[rows] for part in self))


class TrialModel:
    def __init__(self, model: FullModel, bases: Bases, known: Operators | None = None) -> None:
        self.model, self.bases = model, bases
        self.lifts = len(model.case.boundary.coefficients)
        self.operators = project(model, bases, known)
        self._by_tensor: System | None = None

    def _system(self, count: int) -> System:
        """The quicker of two equal systems, for a batch of `count`."""
        size = len(self.bases.velocity)
        small = size**3 < 300 * self.model.equations.n_velocity
        if self._by_tensor is None and small and count > size * (2 + size / 12):  # Building it costs about that many.
            tensor = TensorConvection(self.model, self.bases)
            self._by_tensor = System(NumPyBackend(), self.operators, lambda _: tensor)
        return self._by_tensor or self._by_mesh

    @functools.cached_property
    def _by_mesh(self) -> System:
        return System(NumPyBackend(), self.operators, functools.partial(WholeConvection, self.model, self.bases))

    def solve(self, values: Array, tol: float, start: Array | None = None) -> Array:
        """Algorithm 3's coefficients of [lifts, Z]. `start` may come from an earlier, smaller basis."""
        weights = self.model.case.weights(values)
        if len(self.bases.parameters) == 0:
            return np.full((len(values), self.lifts), np.nan)
        system = self._system(len(values))
        x = np.empty((len(values), system.k))
        warm = np.zeros(len(values), dtype=bool) if start is None else np.isfinite(start.sum(axis=1))
        settings = Settings("auto", tol, 120)
        x[~warm] = solve(system, weights.at(~warm), settings).x
        if start is not None:
            x[warm] = solve(system, weights.at(warm), settings, start=start[warm, self.lifts :]).x
        return np.hstack([weights.boundary, x])

    def _pressure(self, momentum: Array) -> Array:
        return -(momentum @ self.bases.supremizers.T) @ self.bases.pressure

    def test(self, values: Array, tol: float, by_eta: bool, start: Array | None = None) -> Trials:
        """Solve well below `tol`, and judge by the paper's eta or by the error estimate."""
        coefficients = self.solve(values, tol * (3e-2 if by_eta else 1e-3), start)
        return Trials(values, self.judge(values, coefficients, by_eta), coefficients)

    def judge(self, values: Array, coefficients: Array, by_eta: bool, pressure: Array | None = None) -> Array:
        """Infinite for a failed solve. Without `pressure` coefficients, those of Algorithm 3 are used."""
        bases = self.bases

        def fields(rows: Array) -> tuple[Array, Pressure]:
            velocity = coefficients[rows] @ bases.velocity
            if pressure is None:
                return velocity, self._pressure
            return velocity, pressure[rows] @ bases.pressure

        solved = np.isfinite(coefficients.sum(axis=1)) & (len(bases.parameters) > 0)
        return np.nan_to_num(indicator(self.model, values, solved, fields, by_eta), nan=np.inf, posinf=np.inf)

    def guesses(self, trials: Trials) -> list[Array | None]:
        """Starts for the full solves: the reduced velocities, where those are any good."""
        rest = np.zeros(self.model.equations.n_pressure)  # The first step finds the pressure.
        velocities = trials.coefficients @ self.bases.velocity
        return [np.concatenate([u, rest]) if e < 0.1 else None for u, e in zip(velocities, trials.errors, strict=True)]
