"""The mesh of each sample. Nodes whose displacement is not given follow as in an elastic body."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._case.case import Shape
from .._case.cells import describe_point
from .._case.formulas import nodal_formula_values
from .._case.mesh import Mesh, cell_type
from .._case.parameters import Parameters
from .._errors import XromError
from .._pointwise import physics
from .._pointwise.tensors import determinant
from .._threads import slices
from .._types import Array
from .assembly import Block, Region
from .constraints import FreeSpace
from .pattern import Pattern
from .space import Space

_LEAST_STRETCH = 1e-3  # of a cell's volume, at its quadrature points
AXIS_ROUNDING = 1e-9  # of the mesh's height


class FoldError(XromError):
    """A moved mesh has a cell that is flat or inside out."""


def jacobians(space: Space, vectors: Array) -> Array:
    """Of rows of nodal vectors, at each cell's quadrature points and then its nodes: (rows, d, d, spots * cells)."""
    d, slopes = space.dimension, np.concatenate([space.element.at_points[1], space.element.at_nodes[1]], axis=1)
    local = vectors.reshape(len(vectors), d, space.n_nodes)[:, :, space.connectivity]
    return (slopes @ (local - local[:, :, -1:])[:, :, None]).reshape(len(vectors), d, d, -1)


class Motion:
    def __init__(self, space: Space, parameters: Parameters, shape: Shape) -> None:
        self.space, self.parameters, self.shape = space, parameters, shape
        self.formula_unknowns = np.concatenate(
            [np.zeros(0, dtype=np.int64), *(space.unknowns(one.where).ravel() for one in shape.formulas)]
        )

    @cached_property
    def _follower(self) -> Callable[[Array], Array]:
        """Gives the other nodes' displacements, for each column of given ones."""
        space, free = self.space, FreeSpace(self.space, self.shape.given_nodes, self.shape.constraints)
        if not free.nodes.any():
            return np.zeros_like
        # Small cells are stiffer, and so keep their shapes. The body is plane, even in axisymmetric flow.
        stiffness = space.plain_volume / space.volume / space.plain_volume.sum(axis=0)

        def elastic(block: Block) -> Callable[[physics.Field], physics.Integrand]:
            stress = physics.Stress(symmetric=True, inverse_radius=None)
            return partial(physics.momentum, viscosity=stiffness[:, block.cells], wind=None, stress=stress)

        domain, pattern = Region(space, np.arange(space.n_cells)), Pattern(space.mesh, free)
        factor = pattern.factorize(domain.dense_matrices(elastic, lambda _, out: out.fill(0)), symmetric=True)

        def forces(given: Array) -> Array:
            return domain.vector(lambda block: elastic(block)(block.field(given)))

        return lambda given: -pattern.solve(factor, np.column_stack([forces(column) for column in given.T]))

    def extended(self, given: Array) -> Array:
        """Rows of displacements that are zero away from the given nodes, with the others' filled in."""
        space = self.space
        result = np.ascontiguousarray(given + self._follower(given.T).T) if len(given) else given
        if (kind := cell_type(space.mesh)).simplex:
            nodal, known = result.reshape(len(result), space.dimension, space.n_nodes), kind.bubble_weights.shape[1]
            nodal[:, :, space.mesh.cells[:, known:]] = nodal[:, :, space.mesh.cells[:, :known]] @ kind.bubble_weights.T
        return result

    @cached_property
    def terms(self) -> Array:
        """The displacements of the whole mesh that the affine terms give: (terms, unknowns)."""
        return self.extended(self.shape.terms.dense())

    def formula_values(self, values: Array, rows: Array | None = None) -> Array:
        """At the `formula_unknowns`, or at some `rows` of those, in order: (B, rows)."""
        return nodal_formula_values(self.shape.formulas, self.parameters, values, self.space.mesh.nodes, rows)

    def from_formulas(self, formula_values: Array) -> Array:
        given = np.zeros((len(formula_values), self.shape.terms.size))
        given[:, self.formula_unknowns] = formula_values
        return self.extended(given)

    def displacements(self, values: Array) -> Array:
        """(B, unknowns)"""
        return self._combined(
            self.parameters.evaluate(self.shape.terms.coefficients, values), self.formula_values(values)
        )

    def _combined(self, coefficients: Array, formula_values: Array) -> Array:
        total = coefficients @ self.terms
        return total + self.from_formulas(formula_values) if self.shape.formulas else total

    def mean_mesh(self, values: Array) -> Mesh:
        """Each node at its mean place."""
        coefficients = self.parameters.evaluate(self.shape.terms.coefficients, values).mean(axis=0)
        formulas = sum(self.formula_values(values[chunk]).sum(axis=0) for chunk in slices(len(values), 64))
        mesh, shift = self.space.mesh, self._combined(coefficients[None], np.array([formulas]) / len(values))
        return replace(mesh, nodes=mesh.nodes + shift.reshape(mesh.nodes.T.shape).T)

    def nodes(self, values: Array) -> Array:
        """(B, nodes, dimension)"""
        nodes = self.space.mesh.nodes
        return nodes + self.displacements(values).reshape(len(values), *nodes.T.shape).mT

    @cached_property
    def unmoved_jacobians(self) -> Array:
        return jacobians(self.space, self.space.mesh.nodes.T.reshape(1, -1))[0]

    @cached_property
    def fold_scales(self) -> tuple[Array, Array]:
        """A spot is sound where its Jacobian's determinant, over the first of these, is above the second."""
        determinants = determinant(self.unmoved_jacobians).reshape(-1, self.space.n_cells)
        inner = len(self.space.element.weights)
        least = np.full(determinants.shape, -1e-7)  # A cell may be flat at a corner.
        least[:inner] = _LEAST_STRETCH * determinants[:inner] / determinants[:inner].mean(axis=0)
        return np.broadcast_to(determinants[:inner].mean(axis=0), least.shape).ravel(), least.ravel()

    def moved(self, point: Array, displacement: Array | None = None) -> Space:
        """A mesh that folds is a FoldError. The point's `displacement` saves work, if it is known."""
        space, displacement = self.space, self.displacements(point[None]) if displacement is None else displacement
        nodes = space.mesh.nodes + displacement.reshape(space.dimension, -1).T
        sizes, least = self.fold_scales
        margins = determinant(jacobians(space, nodes.T.reshape(1, -1))[0]) / sizes - least
        when = f" when {self.parameters.describe(point)}" if len(point) else ""
        if not margins.min() > 0:
            place = describe_point(space.centers[margins.argmin() % space.n_cells])
            raise FoldError(f"The mesh folds{when}, at the cell that lies near {place} before it moves.")
        if space.axisymmetric and nodes[:, 1].min() < -AXIS_ROUNDING * np.ptp(nodes[:, 1]):
            place = describe_point(space.mesh.nodes[nodes[:, 1].argmin()])
            raise FoldError(f"The mesh folds{when}: the node at {place} crosses the axis.")
        return Space(replace(space.mesh, nodes=np.ascontiguousarray(nodes)), space.axisymmetric, space)

    @cached_property
    def examples(self) -> list[tuple[Array, Space]]:
        """Some parameters all over the box, the centre first, and their meshes. Those that fold are left out."""
        m, rng, found = len(self.parameters.names), np.random.default_rng(0), []
        unit = np.vstack([np.full((1, m), 0.5), np.zeros((1, m)), np.ones((1, m)), rng.random((9, m))])
        for point in self.parameters.from_unit(unit) if len(self.shape.moving_nodes) else ():
            with suppress(FoldError):
                found.append((point, self.moved(point)))
        return found
