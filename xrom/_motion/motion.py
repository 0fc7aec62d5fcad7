"""The mesh of each sample. Nodes whose displacement is not given follow as in an elastic body.

A displacement is laid out as a velocity is. Folding is looked for at the *check points* of each cell, which are its
quadrature points and then its nodes.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._case.case import Shape
from .._errors import XromError
from .._expressions.formulas import nodal_formula_values
from .._expressions.parameters import Parameters
from .._fem.space import Space
from .._mesh.cells import describe_point
from .._mesh.mesh import Mesh, cell_type
from .._numerics.tensors import determinant
from .._runtime.threads import slices
from .._types import Array
from .elastic import ElasticBody

_LEAST_STRETCH = 1e-3  # of a cell's volume, at its quadrature points
_STRAIGHT = 1e-11  # of a displacement: a bending that is only rounding
AXIS_ROUNDING = 1e-9  # of the mesh's height


class FoldError(XromError):
    """A moved mesh has a cell that is flat or inside out."""


def jacobians(space: Space, vectors: Array) -> Array:
    """Return rows of nodal `vectors` differentiated on the reference cell: (rows, d, d, check points * cells)."""
    d = space.dimension
    slopes = np.concatenate([space.element.at_points[1], space.element.at_nodes[1]], axis=1)
    local = vectors.reshape(len(vectors), d, space.n_nodes)[:, :, space.connectivity]
    return (slopes @ (local - local[:, :, -1:])[:, :, None]).reshape(len(vectors), d, d, -1)


class Motion:
    """How the parameters move one mesh. `formula_unknowns` are the displacements that the shape's formulas give."""

    def __init__(self, space: Space, parameters: Parameters, shape: Shape) -> None:
        self.space = space
        self.parameters = parameters
        self.shape = shape
        self.formula_unknowns = np.concatenate(
            [np.zeros(0, dtype=np.int64), *(space.unknowns(one.where).ravel() for one in shape.formulas)]
        )

    @cached_property
    def _plain_body(self) -> ElasticBody:
        return ElasticBody(self.space, self.shape)

    @cached_property
    def _stiffened_body(self) -> ElasticBody:
        return ElasticBody(self.space, self.shape, self.shape.stiffening)

    def _followed(self, given: Array) -> Array:
        """Return the displacements (rows, unknowns) of the elastic body, from rows of the `given` ones."""
        if not len(self.shape.stiffening):
            return self._plain_body.followed(given)
        straight = self._stiffened_body.followed(given)
        # A wall's edges may bend too. The plain body carries that inwards, as the thin cells on a wall need.
        unknowns = self.space.unknowns(self.shape.given_nodes).ravel()
        bending = np.zeros(given.shape)
        bending[:, unknowns] = given[:, unknowns] - straight[:, unknowns]
        if abs(bending).max() <= _STRAIGHT * abs(given).max():
            return straight + bending
        return straight + self._plain_body.followed(bending)

    def extended(self, given: Array) -> Array:
        """Return whole displacements (rows, unknowns), from rows that are zero away from the given nodes."""
        space = self.space
        result = np.array(self._followed(given), order="C") if len(given) else given
        if (kind := cell_type(space.mesh)).simplex:
            nodal = result.reshape(len(result), space.dimension, space.n_nodes)
            quadratic_nodes, bubble_nodes = np.hsplit(space.mesh.cells, [kind.bubble_weights.shape[1]])
            nodal[:, :, bubble_nodes] = nodal[:, :, quadratic_nodes] @ kind.bubble_weights.T
        return result

    @cached_property
    def terms(self) -> Array:
        """The displacements of the whole mesh that the affine terms give: (terms, unknowns)."""
        return self.extended(self.shape.terms.dense())

    def formula_values(self, values: Array, rows: Array | None = None) -> Array:
        """Return the shape's formulas at the `formula_unknowns`, or at some sorted `rows` of those: (B, rows)."""
        return nodal_formula_values(self.shape.formulas, self.parameters, values, self.space.mesh.nodes, rows)

    def from_formulas(self, formula_values: Array) -> Array:
        """Return the displacements (B, unknowns) of the whole mesh that these values of the formulas give."""
        given = np.zeros((len(formula_values), self.shape.terms.size))
        given[:, self.formula_unknowns] = formula_values
        return self.extended(given)

    def moves_any(self, nodes: Array) -> bool:
        """Return whether any of these `nodes` may move."""
        return bool(np.isin(nodes, self.shape.moving_nodes).any())

    def displacements(self, values: Array) -> Array:
        """Return the displacements (B, unknowns) of the whole mesh at the parameters `values` (B, m)."""
        coefficients = self.parameters.evaluate(self.shape.terms.coefficients, values)
        return self._combined(coefficients, self.formula_values(values))

    def _combined(self, coefficients: Array, formula_values: Array) -> Array:
        total = coefficients @ self.terms
        return total + self.from_formulas(formula_values) if self.shape.formulas else total

    def mean_mesh(self, values: Array) -> Mesh:
        """Return the mesh that has each node at its mean place over the samples `values` (B, m)."""
        coefficients = self.parameters.evaluate(self.shape.terms.coefficients, values).mean(axis=0)
        formulas = sum(self.formula_values(values[chunk]).sum(axis=0) for chunk in slices(len(values), 64))
        mesh = self.space.mesh
        shift = self._combined(coefficients[None], np.array([formulas]) / len(values))
        return replace(mesh, nodes=mesh.nodes + shift.reshape(mesh.nodes.T.shape).T)

    def nodes(self, values: Array) -> Array:
        """Return the moved nodes (B, nodes, dimension) at the parameters `values` (B, m)."""
        nodes = self.space.mesh.nodes
        return nodes + self.displacements(values).reshape(len(values), *nodes.T.shape).mT

    @property
    def unmoved_jacobians(self) -> Array:
        """The unmoved mesh's Jacobians at the points that are checked for folds."""
        return jacobians(self.space, self.space.mesh.nodes.T.reshape(1, -1))[0]

    @cached_property
    def fold_scales(self) -> tuple[Array, Array]:
        """The typical size and the least share of the Jacobian's determinant at each check point.

        A check point is sound where its determinant, over the first of these, is above the second.
        """
        determinants = determinant(self.unmoved_jacobians).reshape(-1, self.space.n_cells)
        inner = len(self.space.element.weights)
        least = np.full(determinants.shape, -1e-7)  # A cell may be flat at a corner.
        least[:inner] = _LEAST_STRETCH * determinants[:inner] / determinants[:inner].mean(axis=0)
        return np.broadcast_to(determinants[:inner].mean(axis=0), least.shape).ravel(), least.ravel()

    def margins(self, displacement: Array) -> Array:
        """Return how far each check point of a moved mesh is from folding: about its volume over the unmoved one's."""
        sizes, least = self.fold_scales
        nodes = self.space.mesh.nodes.T.ravel() + displacement.ravel()
        return determinant(jacobians(self.space, nodes[None])[0]) / sizes - least

    def moved(self, point: Array, displacement: Array | None = None) -> Space:
        """Return the finite elements on one sample's mesh, or raise a `FoldError`. Its `displacement` may save work."""
        space = self.space
        displacement = self.displacements(point[None]) if displacement is None else displacement
        nodes = space.mesh.nodes + displacement.reshape(space.dimension, -1).T
        margins = self.margins(displacement)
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
        """Some samples from all over the box, the centre first, with their meshes. Any that fold are left out."""
        m = len(self.parameters.names)
        rng = np.random.default_rng(0)
        found = []
        unit = np.vstack([np.full((1, m), 0.5), np.zeros((1, m)), np.ones((1, m)), rng.random((9, m))])
        for point in self.parameters.from_unit(unit) if len(self.shape.moving_nodes) else ():
            with suppress(FoldError):
                found.append((point, self.moved(point)))
        return found
