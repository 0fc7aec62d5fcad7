"""Carrying given displacements into the rest of a mesh, as an elastic body would.

Small cells are stiffer, and so keep their shapes. That *plain* body serves most shapes. But at a corner that juts into
the fluid its strain is boundless, so the finer the mesh the sooner it folds there. The *stiffened* body differs in two
ways. It is solved at the cells' corners only, so their edges stay straight. And each cell is stiffer by a factor that
grows with its strain, which spreads the strain over its neighbours. Both bodies are linear.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._case.case import Shape
from .._fem.assembly import Block, Region, each_component
from .._fem.constraints import FreeSpace
from .._fem.corners import corner_nodes, corner_shares, straightening
from .._fem.pattern import Pattern
from .._fem.sizes import least_direct_bytes, most_direct_bytes
from .._fem.space import Space
from .._physics.navier_stokes import VISCOSITY, ViscousStress
from .._physics.term import Field, Integrand, Medium
from .._runtime.memory import machine_memory
from .._runtime.threads import serial_blas
from .._types import Array

_MANY_NODES = 25_000
_MOST = 0.2  # of the memory, for a full solve. The body's factors are then a few percent of it.
_ACCURACY = 1e-6  # of each of the iterative solver's passes
_PASSES = 2


def _is_large(space: Space, shape: Shape) -> bool:
    """Return whether the plain body is better solved iteratively. A shape with formulas needs it for each sample."""
    if not shape.formulas and space.dimension == 3 and space.n_nodes >= _MANY_NODES:
        return True
    return (
        most_direct_bytes(space.mesh) > machine_memory() and least_direct_bytes(space.mesh) > _MOST * machine_memory()
    )


class ElasticBody:
    """The mesh as a 2-D or 3-D body, even in axisymmetric flow. It is held at the shape's given nodes."""

    def __init__(self, space: Space, shape: Shape, stiffening: Array | None = None) -> None:
        """Factorise the body: the stiffened one if it has a `stiffening` (cells,), and otherwise the plain one."""
        self._domain = Region(space, np.arange(space.n_cells))
        self._stiffness = space.plain_volume / space.volume / space.plain_volume.sum(axis=0)
        self._straighten = None
        if stiffening is not None:
            self._stiffness = self._stiffness * stiffening
            self._straighten = straightening(space.mesh)
        free = FreeSpace(space, shape.given_nodes, shape.constraints)
        self._responses: Callable[[Array], Array] | None = None  # to rows of loads
        self._passes = 1
        if not free.nodes[space.mesh.cells if stiffening is None else corner_nodes(space.mesh)].any():
            return
        if stiffening is None and _is_large(space, shape):
            self._responses = self._iterative(space, free)
            self._passes = _PASSES
        else:
            self._responses = self._direct(space, free)

    def _direct(self, space: Space, free: FreeSpace) -> Callable[[Array], Array]:
        """Return what finds the free displacements under rows of loads, by a factorisation."""
        at_corners = self._straighten is not None
        pattern = Pattern(space.mesh, free, corners_only=at_corners)
        shares = corner_shares(space.mesh) if at_corners else None
        local = self._domain.dense_matrices(self._stress, lambda _, out: out.fill(0), shares)
        factor = pattern.factorize(local, symmetric=True)
        return lambda loads: pattern.solve(factor, loads.T).T

    def _iterative(self, space: Space, free: FreeSpace) -> Callable[[Array], Array]:
        """Return the same, by the iterative solver. Its arrays are not kept, as most shapes need them only once."""
        from .._fem.elliptic import Elliptic  # It loads the compiler.
        from .._fem.two_level import Levels

        def responses(loads: Array) -> Array:
            body = Elliptic(space, self._domain, free, levels, self._stress, partial(self._stress, symmetric=False))
            return body.solve(loads, _ACCURACY)

        levels = Levels(space, free)
        return responses

    def _stress(self, block: Block, *, symmetric: bool = True) -> Callable[[Field], Integrand]:
        """Return the elastic body's integrand. Its stress has the form of a viscous fluid's."""
        body = Medium({VISCOSITY: self._stiffness[:, block.cells]}, symmetric_stress=symmetric, inverse_radius=None)
        return partial(ViscousStress().integrand, wind=None, medium=body)

    def _forces(self, displacement: Array) -> Array:
        """Return the elastic forces at the nodes of a body with this `displacement`."""
        return self._domain.vector(lambda block: self._stress(block)(block.field(displacement)))

    def _straightened(self, rows: Array, *, transposed: bool = False) -> Array:
        if self._straighten is None:
            return rows
        return each_component(self._straighten.T if transposed else self._straighten, rows)

    def followed(self, given: Array) -> Array:
        """Return the whole body's displacements (rows, unknowns), from rows that are zero off the given nodes.

        The stiffened body reads only the given corners.
        """
        displacements = self._straightened(given)
        if self._responses is None:
            return displacements
        for _ in range(self._passes):
            forces = np.array([self._forces(row) for row in displacements])
            with serial_blas():
                responses = self._responses(self._straightened(forces, transposed=True))
            displacements = displacements - self._straightened(responses)
        return displacements
