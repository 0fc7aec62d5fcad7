"""The growing reduced model, with no hyper-reduction, on which training tests its trial samples."""

import functools
from typing import NamedTuple

import numpy as np

from .._backends.numpy import NumPyBackend
from .._full.indicators import Pressure, Vectors
from .._full.model import FullModel
from .._online.solve import Settings, solve
from .._online.starts import Starts
from .._online.system import System
from .._records.arrays import Bases, Operators
from .._solving.unsampled import WholeConvection
from .._types import Array
from .galerkin import TensorConvection, project

_MOST_ITERATIONS = 120


class Trials(NamedTuple):
    """Samples, and what the reduced model made of them."""

    values: Array  # (B, m)
    errors: Array  # (B,): infinite where the reduced solve failed
    coefficients: Array  # (B, lifts + k); NaN where it failed

    def at(self, rows: Array | slice) -> "Trials":
        return Trials(*(part[rows] for part in self))

    @staticmethod
    def joined(parts: list["Trials"]) -> "Trials":
        return Trials(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class TrialModel:
    def __init__(self, model: FullModel, bases: Bases, known: Operators | None = None) -> None:
        self.model, self.bases = model, bases
        self.lifts = len(model.case.boundary.coefficients)
        self.operators = project(model, bases, known)
        self._by_tensor: System | None = None

    def _system(self, count: int, branching: bool) -> System:
        """The quicker of two equal systems, for a batch of `count`."""
        size = len(self.bases.velocity)
        small = size**3 < 300 * self.model.equations.n_velocity
        # Building the tensor costs about that many Anderson solves, or as many Newton steps as it has modes.
        worthwhile = 5 * count > size if branching else count > size * (0.5 + size / 12)
        if self._by_tensor is None and small and worthwhile:
            tensor = TensorConvection(self.model, self.bases)
            self._by_tensor = System(NumPyBackend(), self.operators, lambda _: tensor)
        return self._by_tensor or self._by_mesh

    @functools.cached_property
    def _by_mesh(self) -> System:
        return System(NumPyBackend(), self.operators, functools.partial(WholeConvection, self.model, self.bases))

    def solve(self, values: Array, tol: float, branching: bool, start: Array | None = None) -> Array:
        """Algorithm 3's coefficients of [lifts, Z]. `start` may come from an earlier, smaller basis."""
        weights = self.model.case.weights(values)
        if len(self.bases.parameters) == 0:
            return np.full((len(values), self.lifts), np.nan)
        system, settings = self._system(len(values), branching), Settings("auto", tol, _MOST_ITERATIONS)
        starts = Starts(self.model.case.parameters, self.bases, values, first=branching)
        x = np.empty((len(values), system.k))
        warm = np.zeros(len(values), dtype=bool) if start is None else np.isfinite(start.sum(axis=1))
        x[~warm] = solve(system, weights.at(~warm), settings, starts.at(~warm)).x
        if start is not None:
            x[warm] = solve(system, weights.at(warm), settings, starts.at(warm), start=start[warm, self.lifts :]).x
        return np.hstack([weights.boundary, x])

    def vectors(self, coefficients: Array, pressure: Array | None = None) -> Vectors:
        """Without `pressure` coefficients, those of Algorithm 3 are used."""
        bases = self.bases

        def balancing_pressure(momentum: Array) -> Array:
            return -(momentum @ bases.supremizers.T) @ bases.pressure

        def vectors(rows: Array) -> tuple[Array, Pressure]:
            velocity = coefficients[rows] @ bases.velocity
            return velocity, balancing_pressure if pressure is None else pressure[rows] @ bases.pressure

        return vectors
