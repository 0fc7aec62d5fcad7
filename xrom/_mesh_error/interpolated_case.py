"""A case on an evenly divided mesh, from its tables alone. It serves where what the user wrote is lost.

That is so in an older model file that was made from Python, or one whose data were functions of arrays. Data that the
case has as formulas are exact on the finer mesh. The others are as the coarse mesh holds them.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from .._case.case import Case, Formulas, Inlet, Shape, Terms
from .._case.constraints import Constraints
from .._discretization.ambient import ambient_with_rims
from .._expressions.formulas import Formula
from .._fem.assembly import each_component
from .._fem.space import Space
from .._full_model.model import FullModel
from .._mesh.mesh import cell_type, outline, side_nodes
from .._motion.motion import Motion
from .._refinement.motion import InterpolatedMotion
from .._refinement.subdivision import Subdivision
from .._types import Array


def interpolated_case(coarse: FullModel, subdivision: Subdivision) -> tuple[Case, Motion]:
    """Return a case on an even `subdivision` of its own mesh, with that mesh's motion."""
    case = coarse.case
    carrier = _Carrier(coarse.space, subdivision)
    fixed_nodes = carrier.nodes(case.fixed_nodes)
    shape = carrier.shape(case.shape)
    fine = replace(
        case,
        mesh=subdivision.fine,
        viscosity=carrier.viscosity(case.viscosity),
        boundary=carrier.velocities(case.boundary, fixed_nodes),
        force=carrier.loads(case.force, case.body_force_terms),
        formulas=carrier.formulas(case.formulas),
        shape=shape,
        fixed_nodes=fixed_nodes,
        constraints=carrier.constraints(case.constraints),
    )
    motion = InterpolatedMotion(Motion(carrier.fine, case.parameters, shape), coarse.motion, carrier.interpolation)
    if case.ambient.terms:
        fine = replace(fine, ambient=ambient_with_rims(fine, motion, case.ambient.terms))
    return fine, motion


class _Carrier:
    """What carries each part of a case from the coarse mesh to the fine one."""

    def __init__(self, coarse: Space, subdivision: Subdivision) -> None:
        self._coarse = coarse
        self._subdivision = subdivision
        self.fine = Space(subdivision.fine, coarse.axisymmetric)
        self.interpolation = subdivision.interpolation(coarse.mesh.cells, self.fine.mesh.cells)

        # A fine node takes after its *owner*: the middle of the coarse edge, face or cell that it lies inside.
        # Of the nodes that it is interpolated from, that is the one between the most corners.
        corners_around = np.zeros(coarse.n_nodes)
        corners_around[coarse.mesh.cells] = [len(span) for span in cell_type(coarse.mesh).spans]
        candidates = self.interpolation.copy()
        candidates.data = corners_around[candidates.indices]
        self._owners = np.asarray(candidates.argmax(axis=1))

    def nodes(self, coarse_nodes: Array) -> Array:
        """Return the fine nodes that take after some coarse ones."""
        return np.flatnonzero(np.isin(self._owners, coarse_nodes))

    def _partners(self, nodes: Array, coarse_partners: Array) -> Array:
        """Return the periodic partners of some fine `nodes`, given that of every coarse node."""
        from scipy.spatial import KDTree

        owners = self._owners[nodes]
        shifts = self._coarse.mesh.nodes[coarse_partners[owners]] - self._coarse.mesh.nodes[owners]
        _, nearest = KDTree(self.fine.mesh.nodes).query(self.fine.mesh.nodes[nodes] + shifts)
        return np.where(coarse_partners[owners] == owners, nodes, nearest)

    def constraints(self, coarse: Constraints) -> Constraints:
        """Return the allowed directions, which turn smoothly along a wall, and the periodic pairs."""
        dimension = self.fine.dimension
        table = np.zeros((self._coarse.n_nodes, dimension, dimension))
        table[coarse.confined_nodes] = coarse.projectors
        freedoms = np.trace(table, axis1=1, axis2=2).round()

        # A neighbour that is fixed, or confined in another way, gives way to the owner.
        confined = self.nodes(coarse.confined_nodes)
        weights = self.interpolation[confined].tocoo()
        owners = self._owners[confined][weights.row]
        sources = np.where(freedoms[weights.col] == freedoms[owners], weights.col, owners)
        blended = np.zeros((len(confined), dimension, dimension))
        np.add.at(blended, weights.row, weights.data[:, None, None] * table[sources])
        strengths, axes = np.linalg.eigh(blended)
        projectors = (axes * (strengths > 0.5)[:, None]) @ axes.mT

        coarse_masters = np.arange(self._coarse.n_nodes)
        coarse_masters[coarse.images] = coarse.masters
        images = self.nodes(coarse.images)
        return Constraints(confined, projectors, images, self._partners(images, coarse_masters))

    def _in_cells(self, formulas: tuple[Formula, ...]) -> tuple[Formula, ...]:
        return tuple(Formula(self._subdivision.cells_in(one.where), one.texts) for one in formulas)

    def _on_sides(self, formulas: tuple[Formula, ...]) -> tuple[Formula, ...]:
        return tuple(Formula(self._subdivision.sides_on(one.where), one.texts) for one in formulas)

    def _at_nodes(self, formulas: tuple[Formula, ...]) -> tuple[Formula, ...]:
        return tuple(Formula(self.nodes(one.where), one.texts) for one in formulas)

    def formulas(self, coarse: Formulas) -> Formulas:
        """Return the same formulas, on the fine cells, sides and nodes."""
        inlets = [
            Inlet(one.rate, self._subdivision.sides_on(one.sides), self.nodes(one.nodes), self.nodes(one.held))
            for one in coarse.inlets
        ]
        has_sources = len(coarse.sources) > 0
        return Formulas(
            viscosity=self._in_cells(coarse.viscosity),
            force=self._in_cells(coarse.force),
            coefficients={name: self._in_cells(formulas) for name, formulas in coarse.coefficients.items()},
            pressure=self._on_sides(coarse.pressure),
            resistance=self._on_sides(coarse.resistance),
            velocity=self._at_nodes(coarse.velocity),
            inlets=tuple(inlets),
            sources=self._partners(np.arange(self.fine.n_nodes), coarse.sources) if has_sources else coarse.sources,
        )

    def shape(self, coarse: Shape) -> Shape:
        """Return the moves that are given. The other nodes will follow the coarse mesh, and need no elastic body."""
        given_nodes = self.nodes(coarse.given_nodes)
        moves = np.isin(np.arange(self._coarse.n_nodes), coarse.moving_nodes)
        return replace(
            Shape.fixed(self.fine.mesh),
            terms=self.velocities(coarse.terms, given_nodes),
            formulas=self._at_nodes(coarse.formulas),
            given_nodes=given_nodes,
            moving_nodes=np.flatnonzero(abs(self.interpolation) @ moves),
            turning_nodes=self.nodes(coarse.turning_nodes),
            slip_sides=self._subdivision.sides_on(coarse.slip_sides),
            opening_sides=self._subdivision.sides_on(coarse.opening_sides),
        )

    def velocities(self, coarse: Terms, nodes: Array) -> Terms:
        """Return terms that are laid out as velocities, interpolated at some fine `nodes` and zero elsewhere."""
        is_kept = np.isin(np.arange(self.fine.mesh.nodes.size), self.fine.unknowns(nodes))
        return _terms(coarse.coefficients, each_component(self.interpolation, coarse.dense()) * is_kept)

    def viscosity(self, coarse: Terms) -> Terms:
        """Return the viscosity's terms, each carried to the fine quadrature points by a linear fit in its cell."""
        parents = self._subdivision.parents
        fit = self._coarse.linear_fit(parents, self.fine.points.T)  # (children, fine points, coarse points)
        rows = np.zeros((len(coarse.coefficients), self.fine.volume.size))
        for term, row in enumerate(rows):
            values = coarse.row(term).reshape(self._coarse.volume.shape).T[parents]
            row[...] = np.matvec(fit, values).T.ravel()
        return _terms(coarse.coefficients, rows)

    def loads(self, coarse: Terms, body_force_terms: int) -> Terms:
        """Return the loads of the forces and the tractions that give the coarse ones."""
        rows = np.zeros((len(coarse.coefficients), self.fine.dimension, self.fine.n_nodes))
        for term, row in enumerate(rows):
            load = coarse.row(term).reshape(self.fine.dimension, -1)
            if term < body_force_terms:
                coarse_mass = self._coarse.mass
                fine_mass = self.fine.mass
            else:
                sides = outline(self._coarse.mesh)
                loaded = sides[load[:, side_nodes(self._coarse.mesh, sides)[:, -1]].any(axis=0)]
                coarse_mass = _mass_on_sides(self._coarse, loaded)
                fine_mass = _mass_on_sides(self.fine, self._subdivision.sides_on(loaded))
            row[...] = [fine_mass @ (self.interpolation @ _density(coarse_mass, part)) for part in load]
        return _terms(coarse.coefficients, rows.reshape(len(rows), self.fine.mesh.nodes.size))


def _terms(coefficients: tuple[str, ...], rows: Array) -> Terms:
    matrix = sparse.csr_array(rows)
    starts = matrix.indptr.astype(np.int64)
    return Terms(coefficients, starts, matrix.indices.astype(np.int64), matrix.data, size=rows.shape[1])


def _mass_on_sides(space: Space, sides: Array) -> sparse.csr_array:
    """Return the matrix of the L2 product over some `sides`, for one component."""
    trace = space.trace(sides)
    weights = np.linalg.norm(trace.normals, axis=-1, keepdims=True)
    return space.assemble(trace.values.mT @ (weights * trace.values), trace.cells)


def _density(mass: sparse.csr_array, load: Array) -> Array:
    """Return the nodal values whose product with a `mass` matrix is this `load`. Nodes that have no mass get zero."""
    diagonal = mass.diagonal()
    has_mass = diagonal > 1e-20 * diagonal.max()
    scaling = sparse.diags_array(has_mass / np.where(has_mass, diagonal, 1))
    return np.asarray(cg(mass, load * has_mass, rtol=1e-13, maxiter=1000, M=scaling)[0])
