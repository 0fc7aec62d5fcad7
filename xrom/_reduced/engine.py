"""What any trained model reads from its unknowns, on one backend: its fields' coefficients, outputs and gradients."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends.generic import Backend
from .._numerics.tangent import End, derivative, tangents
from .._online.equations import ReducedEquations
from .._types import Array, DeviceArray


class Neighbours(NamedTuple):
    """Samples close to some solved ones, at one end of their finite differences.

    For B solved samples there are B m of these: the first sample's along each parameter, then the second's, and so on.
    Both functions take their unknowns (B m, n).
    """

    residual: Callable[[DeviceArray], DeviceArray]
    # They are smooth near the solutions, even where the true outputs are not.
    raw_outputs: Callable[[DeviceArray], DeviceArray]


class Engine(ABC):
    """A trained model's equations and outputs on one backend, with one way of evaluating them.

    Its methods take the parameters `values` (B, m) on the host, and the unknowns `x` (B, n) on the device.
    """

    backend: Backend

    @abstractmethod
    def chunks(self, count: int) -> list[slice]:
        """Return a batch in pieces whose outputs or coefficients can be found at once."""

    @abstractmethod
    def gradient_chunks(self, count: int) -> list[slice]:
        """Return a batch in pieces whose gradients can be found at once."""

    @abstractmethod
    def equations(self, values: Array) -> ReducedEquations:
        """Return the reduced equations of some samples."""

    @abstractmethod
    def basis_coefficients(self, values: Array, x: DeviceArray, name: str) -> Array:
        """Return the coefficients of one unknown's whole basis, on the host."""

    @abstractmethod
    def raw_outputs(self, values: Array, x: DeviceArray) -> Array:
        """Return the raw outputs (B, outputs), on the host. They are NaN where `x` is."""

    @abstractmethod
    def neighbours(self, values: Array, x: DeviceArray) -> list[End[Neighbours]]:
        """Return the ends of the finite differences about some solved samples, along every parameter."""

    def raw_gradients(self, values: Array, x: DeviceArray) -> Array:
        """Return the raw outputs' gradients (B, outputs, m) on the host, by differentiating the reduced equations."""
        backend = self.backend
        xp = backend.xp
        count, m = values.shape
        inverses = backend.inverse(self.equations(values).newton_matrices(x))

        def solve(residuals: DeviceArray) -> DeviceArray:
            by_sample = xp.reshape(residuals, (count, m, -1))
            steps: DeviceArray = xp.reshape(by_sample @ inverses.mT, residuals.shape)
            return steps

        ends = self.neighbours(values, x)
        repeated = repeated_rows(backend, x, m)
        (tangent,) = tangents(ends, lambda neighbours, x: neighbours.residual(x), solve, repeated)
        slopes = derivative(ends, lambda neighbours, x: neighbours.raw_outputs(x), repeated, tangent)
        return backend.download(slopes).reshape(count, m, -1).mT


def repeated_rows(backend: Backend, x: DeviceArray, times: int) -> DeviceArray:
    """Return an array with each row of `x` so many `times` in turn, as `Neighbours` are ordered."""
    return backend.take_rows(x, np.repeat(np.arange(x.shape[0]), times))
