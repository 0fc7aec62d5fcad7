"""Iterative solves of an elliptic problem such as Poisson's or an elastic body's."""

from collections.abc import Callable

import numpy as np

from .._numerics.iterative.gmres import LinearSystem
from .._types import Array
from .assembly import Region
from .constraints import FreeSpace
from .matrix_free import Linear, MatrixFree, scalar_matrices
from .space import Space
from .two_level import Levels, TwoLevel

_FOR_A_SCALAR = 1e-8  # an accuracy
_ADVICE = "The mesh may have cells that are nearly flat."


def _system(free: FreeSpace, product: Callable[[Array], Array], inverse: TwoLevel) -> LinearSystem:
    """Return the equations among the `free` values, of a matrix with this `product` and this approximate `inverse`."""
    return LinearSystem(
        product=lambda vector: free.project(product(vector)),
        preconditioner=lambda residual: free.project(inverse.solve(residual)),
        weights=np.tile(inverse.stiffness**-0.5, free.components),
        advice=lambda: _ADVICE,
    )


class Elliptic:
    """A linear integrand's equations among the free values of a vector field."""

    def __init__(
        self, space: Space, domain: Region, free: FreeSpace, levels: Levels, linear: Linear, scalar: Linear
    ) -> None:
        """Prepare to solve. The `scalar` integrand is like the `linear` one, but keeps the components apart."""
        self._free = free
        inverse = TwoLevel(levels, *scalar_matrices(space, domain, scalar))
        self._system = _system(free, MatrixFree(space, domain, linear).product, inverse)

    def solve(self, loads: Array, accuracy: float) -> Array:
        """Return the free values that leave this share of each row of `loads` as their residual."""
        return self._system.solve_each(self._free.project(loads), accuracy)


def scalar_solutions(space: Space, free: FreeSpace, levels: Levels, local: Array, loads: Array) -> Array:
    """Return a scalar's free values under each row of `loads`, for the sum of the cell matrices `local`."""
    scale = float(abs(local).max())
    inverse = TwoLevel(levels, (local / scale).astype(np.float32), scale)
    return _system(free, space.assemble(local).dot, inverse).solve_each(free.project(loads), _FOR_A_SCALAR)
