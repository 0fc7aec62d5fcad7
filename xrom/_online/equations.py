"""The one form in which every solver sees reduced equations.

Exact tensors, interpolation on a sample mesh and cubature are three ways to evaluate the same projected equations. Each
is a subclass of `ReducedEquations`, so Newton's method, continuation and the gradients are written once for them all.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from .._backends.generic import Backend
from .._types import Array, DeviceArray


class Progress(NamedTuple):
    """How far the iterates of a batch are from their solutions."""

    sizes: Array  # (B,), on the host: the relative residual or the relative step, whichever the equations go by
    residual: DeviceArray | None = None  # (B, n), if it had to be found


class Step(NamedTuple):
    """What one iteration takes away from the iterates of a batch."""

    change: DeviceArray  # (B, n)
    linear_iterations: Array | None = None  # that each sample's linear system took, unless it was solved directly


class ReducedEquations(ABC):
    """The reduced equations of a batch of B samples, on one backend. Their unknowns x are (B, n)."""

    @property
    @abstractmethod
    def backend(self) -> Backend:
        """The backend that holds their arrays."""

    @abstractmethod
    def take(self, rows: DeviceArray) -> Self:
        """Return the equations of some of the samples. The `rows` ascend."""

    @abstractmethod
    def residual(self, x: DeviceArray) -> DeviceArray:
        """Return the residuals (B, n)."""

    @abstractmethod
    def newton_matrices(self, x: DeviceArray) -> DeviceArray:
        """Return the residuals' derivatives by x: (B, n, n)."""

    @abstractmethod
    def progress(self, x: DeviceArray, last_change: DeviceArray | None) -> Progress:
        """Return how far `x` is from the solutions. `last_change` is that which led to it, if any did."""

    def step(self, x: DeviceArray, residual: DeviceArray | None) -> Step:
        """Return Newton's step from `x`, whose `residual` may be known already."""
        if residual is None:
            residual = self.residual(x)
        return Step(self.backend.solve(self.newton_matrices(x), residual))
