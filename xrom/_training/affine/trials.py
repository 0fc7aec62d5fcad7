"""The growing reduced model, with no hyper-reduction, on which training tests its trial samples."""

from typing import NamedTuple

import numpy as np

from ..._backends.compiled import CompiledBackend
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.indicators import Approximations
from ..._full_model.model import FullModel
from ..._online.affine.convection import Convection, Test
from ..._online.affine.fast import FLOAT32_TOL
from ..._online.affine.starts import Starts
from ..._online.affine.system import System
from ..._records.arrays import Bases, Operators
from ..._reduced.affine.solving import solve
from ..._reduced.affine.unsampled import WholeConvection
from ..._reduced.settings import Settings
from ..._types import Array
from ..galerkin import TensorConvection, project

_MOST_ITERATIONS = 180
_TENSOR_SIZE = 300  # numbers for each velocity unknown, up to which the tensor is quicker than the mesh


class Trials(NamedTuple):
    """Samples, and what the reduced model made of them."""

    values: Array  # (B, m)
    errors: Array  # (B,): infinite where the reduced solve failed
    coefficients: Array  # (B, lifts + k); NaN where it failed

    def at(self, rows: Array | slice) -> "Trials":
        """Return some of the trials."""
        return Trials(*(part[rows] for part in self))

    @staticmethod
    def joined(parts: list["Trials"]) -> "Trials":
        """Return several batches of trials as one."""
        return Trials(*map(np.concatenate, zip(*parts, strict=True)))


class TrialModel:
    """The reduced model of the snapshots so far, with its convection exact."""

    def __init__(self, model: FullModel, bases: Bases, earlier: "TrialModel | None" = None) -> None:
        """Project the equations on the `bases`. What was computed for an `earlier` model that they extend is kept."""
        self.model = model
        self.bases = bases
        self.lifts = len(model.case.boundary.coefficients)
        self.operators: Operators = project(model, bases, None if earlier is None else earlier.operators)
        self._systems: dict[type, System] = {}
        self.tensor: TensorConvection | None = None
        if len(bases.parameters) and len(bases.velocity) ** 3 < _TENSOR_SIZE * model.equations.n_velocity:
            self.tensor = TensorConvection(model, bases, None if earlier is None else earlier.tensor)

    def _system(self, tol: float) -> System:
        """Return the reduced equations in single precision, which is twice as quick, if that reaches `tol`."""
        dtype = np.float32 if self.tensor is None and tol >= FLOAT32_TOL else np.float64
        # The function below must not hold `self`: that cycle would keep old bases in memory.
        tensor = self.tensor
        model = self.model
        bases = self.bases

        def convection(test: Test) -> Convection:
            return tensor or WholeConvection(model, bases, test, dtype)

        if dtype not in self._systems:
            self._systems[dtype] = System(CompiledBackend(dtype.__name__), self.operators, convection)
        return self._systems[dtype]

    def solve(self, values: Array, tol: float, branching: bool, start: Array | None = None) -> Array:
        """Return Algorithm 3's coefficients of [lifts, Z]. The `start` may come from an earlier, smaller basis."""
        weights = self.model.case.weights(values)
        if len(self.bases.parameters) == 0:
            return np.full((len(values), self.lifts), np.nan)
        system = self._system(tol)
        settings = Settings("auto", tol, _MOST_ITERATIONS)
        starts = Starts(self.model.case.parameters, self.bases, values, first=branching)
        x = np.empty((len(values), system.k))
        warm = np.zeros(len(values), dtype=bool) if start is None else np.isfinite(start.sum(axis=1))
        cold = ~warm
        x[cold] = np.asarray(solve(system, weights.at(cold), settings, starts.at(cold)).x)
        if start is not None:
            guess = system.backend.upload(start[warm, self.lifts :])
            x[warm] = np.asarray(solve(system, weights.at(warm), settings, starts.at(warm), guess=guess).x)
        return np.hstack([weights.boundary, x])

    def states(self, coefficients: Array) -> Array:
        """Return the states that have these `coefficients` of [lifts, Z], and no pressure."""
        return self.bases.states(self.model.case.layout, {VELOCITY: coefficients})

    def approximations(self, coefficients: Array, pressure: Array | None = None) -> Approximations:
        """Return the flows with these coefficients. If the `pressure`'s are not given, it is that of Algorithm 3."""
        bases = self.bases
        if pressure is not None:
            layout = self.model.case.layout
            return Approximations(
                lambda rows: bases.states(layout, {VELOCITY: coefficients[rows], PRESSURE: pressure[rows]})
            )

        def balancing_pressure(momentum: Array) -> Array:
            return -(momentum @ bases.supremizers.T) @ bases.pressure

        return Approximations(lambda rows: self.states(coefficients[rows]), balancing_pressure)
