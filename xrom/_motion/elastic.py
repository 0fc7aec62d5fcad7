"""Carrying given displacements into the rest of a mesh, as an elastic body would.

Small cells are stiffer, and so keep their shapes. That *plain* body serves most shapes. But at a corner that juts into
the fluid its strain is boundless, so the finer the mesh the sooner it folds there. The *stiffened* body differs in two
ways. It is solved at the cells' corners only, so their edges stay straight. And each cell is stiffer by a factor that
grows with its strain, which spreads the strain over its neighbours. Both bodies are linear.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from .._case.case import Shape
from .._fem.assembly import Block, Region, each_component
from .._fem.constraints import FreeSpace
from .._fem.pattern import Pattern
from .._fem.space import Space
from .._mesh.mesh import cell_type
from .._physics.navier_stokes import VISCOSITY, ViscousStress
from .._physics.term import Field, Integrand, Medium
from .._types import Array


def _corner_shares(space: Space) -> Array:
    """Return the weights (nodes, nodes) that make each of a cell's nodes the mean of the corners around it."""
    kind = cell_type(space.mesh)
    shares = np.zeros((kind.nodes, kind.nodes))
    for row, corners in zip(shares, kind.spans, strict=True):
        row[list(corners)] = 1 / len(corners)
    return shares


def _straightening(space: Space) -> sparse.csr_array:
    """Return the matrix that gives every node of the mesh the mean of the corners that it lies between."""
    cells = space.mesh.cells
    cell, local = np.divmod(np.unique(cells, return_index=True)[1], cells.shape[1])
    shares = _corner_shares(space)[local]
    node, corner = np.nonzero(shares)
    return sparse.csr_array((shares[node, corner], (node, cells[cell[node], corner])), (space.n_nodes, space.n_nodes))


class ElasticBody:
    """The mesh as a 2-D or 3-D body, even in axisymmetric flow. It is held at the shape's given nodes."""

    def __init__(self, space: Space, shape: Shape, stiffening: Array | None = None) -> None:
        """Factorise the body: the stiffened one if it has a `stiffening` (cells,), and otherwise the plain one."""
        self._domain = Region(space, np.arange(space.n_cells))
        self._stiffness = space.plain_volume / space.volume / space.plain_volume.sum(axis=0)
        self._straighten = None
        held = shape.given_nodes
        if stiffening is not None:
            self._stiffness = self._stiffness * stiffening
            self._straighten = _straightening(space)
            held = np.union1d(held, space.mesh.cells[:, cell_type(space.mesh).corners :])
        free = FreeSpace(space, held, shape.constraints)
        self._pattern = Pattern(space.mesh, free) if free.nodes.any() else None
        if self._pattern is not None:
            local = self._domain.dense_matrices(self._stress, lambda _, out: out.fill(0))
            if stiffening is not None:
                shares = _corner_shares(space)
                local = np.einsum("ik,caibj,jl->cakbl", shares, local, shares, optimize=True)
            self._factor = self._pattern.factorize(local, symmetric=True)

    def _stress(self, block: Block) -> Callable[[Field], Integrand]:
        """Return the elastic body's integrand. Its stress has the form of a viscous fluid's."""
        body = Medium({VISCOSITY: self._stiffness[:, block.cells]}, symmetric_stress=True, inverse_radius=None)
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
        if self._pattern is None:
            return self._straightened(given)
        forces = np.array([self._forces(row) for row in self._straightened(given)])
        response = self._pattern.solve(self._factor, self._straightened(forces, transposed=True).T)
        return self._straightened(given - response.T)
