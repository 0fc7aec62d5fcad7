"""The boundary conditions that depend on the sample, for a batch: given velocities, and directions that turn.

Each works on a backend in float64. It takes the samples' displacements at its own `nodes` alone, as
(B, dimension, nodes) on that backend, or None if there are none.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._backends.generic import Backend
from .._case.case import Case, Inlet
from .._expressions.expression import evaluate
from .._expressions.formulas import bindings
from .._fem.constraints import FreeSpace
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._mesh.mesh import side_nodes
from .._numerics.tensors import cross, dot, transposed
from .._types import AnyArray, Array, DeviceArray
from .directions import beyond_an_edge
from .inflow import WallDrag
from .profiles import Duct, Section
from .sides import SidesOnBackend

_MOST_DENSE = 100  # nodes of an inlet
_TINY = float(np.finfo(float).tiny)


def at_nodes(displacement: Array | None, nodes: Array) -> Array | None:
    """Return the displacements (B, dimension, nodes) of some `nodes` only, or None if the mesh is fixed."""
    return None if displacement is None else displacement[:, :, nodes]


def _driven_nodes(case: Case, space: Space) -> Array:
    """Return the nodes whose given velocity may be other than zero, but for those of the inlets' own profiles."""
    return np.concatenate([case.boundary.indices % space.n_nodes, *(one.where for one in case.formulas.velocity)])


class _Inlet:
    """One inlet whose profile is found anew for each sample. Its arrays at nodes are (dimension, B, nodes)."""

    def __init__(self, backend: Backend, case: Case, space: Space, inlet: Inlet, basis: Array | None) -> None:
        """Prepare to seek the speeds among the rows of a `basis`, or with none at every free node."""
        self._inlet = inlet
        self._backend = backend
        self._parameters = case.parameters
        self._sides = SidesOnBackend(backend, case, Quadrature.on_sides(space, inlet.sides))
        self.nodes = self._sides.quadrature.nodes
        self._moves = bool(np.isin(self.nodes, case.shape.moving_nodes).any())
        self._on_inlet = backend.upload(np.isin(self.nodes, side_nodes(space.mesh, inlet.sides)))

        drag = WallDrag(space, inlet.sides, inlet.held)
        units = sparse.eye_array(len(self.nodes), format="csr")
        at_walls = units[np.searchsorted(self.nodes, drag.walls)]
        at_free = units[np.searchsorted(self.nodes, drag.free)]
        self._dragged = None
        if np.isin(drag.walls, _driven_nodes(case, space)).any():
            from_walls = at_walls + sparse.csr_array(drag.shares) @ at_free
            self._dragged = backend.sparse_product(at_walls.T @ from_walls)
        every_node: Any = at_free.toarray() if len(drag.free) <= _MOST_DENSE else at_free
        is_plug = not len(drag.walls)
        self._section = None if is_plug else Section(self._sides, every_node if basis is None else basis)

    def developed(self, values: Array, displacement: AnyArray | None, others: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the developed flow, and the speeds (B, nodes) that it adds to the walls' drag.

        `others` are the other conditions' velocities.
        """
        xp = self._backend.xp
        sides = self._sides
        setting = sides.at_points.with_data(values, sides.geometry(values, displacement if self._moves else None))
        inflow = -sides.tested(setting.normals * setting.weights)
        plain = setting.weights if setting.inverse_radius is None else setting.weights * setting.inverse_radius
        inwards = -sides.tested(setting.normals * plain) * self._on_inlet
        inwards = inwards / (xp.sqrt(dot(inwards, inwards)) + _TINY)

        rates = self._backend.upload(self._parameters.evaluate([self._inlet.rate], values)[:, 0])
        duct = Duct(dragged=None, unit_inflows=dot(inwards, inflow), rates=rates)
        dragged = 0.0
        if self._dragged is not None:
            dragged = self._dragged(others)
            duct = duct._replace(dragged=dot(dragged, inwards), rates=rates - xp.sum(dot(dragged, inflow), axis=1))
        if self._section is None:
            speeds = (duct.rates / xp.sum(duct.unit_inflows * self._on_inlet, axis=1))[:, None] * self._on_inlet
        else:
            speeds = self._section.speeds(setting, duct)
        return dragged + speeds * inwards, speeds


class GivenVelocities:
    """The boundary velocities that a case's formulas and inlets give, which differ from sample to sample."""

    def __init__(self, backend: Backend, case: Case, space: Space, bases: Sequence[Array] = ()) -> None:
        """Tabulate them on a backend. `bases` may have one for each inlet's speeds."""
        self._backend = backend
        self._case = case
        formulas = case.formulas
        self._inlets = [
            _Inlet(backend, case, space, inlet, bases[number] if bases else None)
            for number, inlet in enumerate(formulas.inlets)
        ]
        none = np.zeros(0, dtype=np.int64)
        of_formulas = np.concatenate([none, *(formula.where for formula in formulas.velocity)])
        own = np.concatenate([of_formulas, *(inlet.nodes for inlet in formulas.inlets)])
        self.unknowns = space.unknowns(own).ravel()
        self.nodes = np.unique(np.concatenate([own, formulas.sources[own], *(one.nodes for one in self._inlets)]))

        def among(nodes: Array, all_nodes: Array = self.nodes) -> DeviceArray:
            return backend.indices(np.searchsorted(all_nodes, nodes))

        self._unmoved = backend.upload(space.mesh.nodes[self.nodes].T[:, None])
        self._formulas = [(formula.texts, among(formulas.sources[formula.where])) for formula in formulas.velocity]
        self._near_inlets = [among(inlet.nodes) for inlet in self._inlets]
        self._sources = [
            among(formulas.sources[inlet.nodes], one.nodes)
            for inlet, one in zip(formulas.inlets, self._inlets, strict=True)
        ]
        affine = case.boundary.dense().reshape(-1, space.dimension, space.n_nodes)[:, :, self.nodes]
        self._affine = backend.upload(affine.swapaxes(0, 1))
        to_nodes = sparse.eye_array(len(self.nodes), format="csr")[np.searchsorted(self.nodes, of_formulas)]
        self._formulas_at_nodes = backend.sparse_product(to_nodes)

    def _of_formulas(self, values: Array, displacement: AnyArray | None) -> AnyArray:
        """Return the formulas' velocities at their own nodes, end to end: (dimension, B, those nodes)."""
        backend = self._backend
        xp = backend.xp
        places = self._unmoved if displacement is None else self._unmoved + displacement
        columns = backend.upload(values.T[..., None])
        parts = [backend.zeros(self._case.dimension, len(values), 0)]
        for texts, sources in self._formulas:
            names = bindings(self._case.parameters, columns, xp.take(places, sources, axis=2))
            zeros = backend.zeros(len(values), sources.shape[0])
            components = [evaluate(text, names) for text in texts]
            parts.append(xp.stack([zeros + (float(one) if isinstance(one, float) else one) for one in components]))
        return xp.concat(parts, axis=2)

    def _found(self, values: Array, displacement: AnyArray | None) -> tuple[AnyArray, list[tuple[AnyArray, AnyArray]]]:
        """Return the formulas' velocities, and each inlet's developed flow and speeds."""
        xp = self._backend.xp
        moves = None if displacement is None else transposed(displacement)
        of_formulas = self._of_formulas(values, moves)
        if not self._inlets:
            return of_formulas, []
        of_terms = self._backend.upload(self._case.weights(values).boundary) @ self._affine
        others = self._formulas_at_nodes(of_formulas) + of_terms
        of_inlets = []
        for inlet, near in zip(self._inlets, self._near_inlets, strict=True):
            own_moves = None if moves is None else xp.take(moves, near, axis=2)
            of_inlets.append(inlet.developed(values, own_moves, xp.take(others, near, axis=2)))
        return of_formulas, of_inlets

    def values(self, values: Array, displacement: AnyArray | None) -> AnyArray:
        """Return the velocities at `unknowns`: (B, unknowns)."""
        xp = self._backend.xp
        of_formulas, of_inlets = self._found(values, displacement)
        parts = [xp.take(flow, sources, axis=2) for (flow, _), sources in zip(of_inlets, self._sources, strict=True)]
        return xp.reshape(transposed(xp.concat([of_formulas, *parts], axis=2)), (len(values), len(self.unknowns)))

    def inlet_speeds(self, values: Array, displacement: AnyArray | None) -> list[AnyArray]:
        """Return each inlet's speeds (B, nodes), as examples from which to make the `bases`."""
        return [speeds for _, speeds in self._found(values, displacement)[1]]


class TurningDirections:
    """The allowed directions at nodes whose wall or opening turns with the shape.

    As on a fixed mesh, a node's normal is that of its flux.
    """

    def __init__(self, backend: Backend, case: Case, space: Space) -> None:
        shape = case.shape
        masters = FreeSpace(space, case.fixed_nodes, case.constraints).masters
        quadrature = Quadrature.on_sides(space, np.concatenate([shape.slip_sides, shape.opening_sides]))
        self._sides = SidesOnBackend(backend, case, quadrature)
        self.nodes = quadrature.nodes
        points = quadrature.points
        self.rows = np.searchsorted(case.constraints.confined_nodes, shape.turning_nodes)
        slips = np.isin(masters[shape.turning_nodes], masters[side_nodes(space.mesh, shape.slip_sides)])
        unmoved = case.constraints.projectors[self.rows]
        d = space.dimension
        edges = slips & (np.linalg.trace(unmoved) < d - 1.5)
        across = np.where(slips[:, None, None], np.eye(d) - unmoved, unmoved)
        normals = np.linalg.eigh(across)[1][:, :, -1]

        def one_hot(nodes: Array) -> sparse.csr_array:
            places = (np.arange(len(nodes)), masters[nodes])
            return sparse.csr_array((np.ones(len(nodes)), places), (len(nodes), space.n_nodes))

        shares = (quadrature.matrix[: len(quadrature)] @ one_hot(self.nodes) @ one_hot(shape.turning_nodes).T).tocoo()
        assert points.normals is not None and points.sides is not None
        own = np.isin(points.sides[shares.row], shape.slip_sides) == slips[shares.col]
        own &= abs(shares.data) > 1e-12
        point = shares.row[own]
        node = shares.col[own]
        weights = shares.data[own]
        directions = points.normals.T[point]
        signs = np.sign(np.vecdot(directions, normals[node]))  # The faces of a plate's tip are opposite.
        walls = 2 * node + (edges[node] & beyond_an_edge(node, directions, len(normals)))
        entries = weights * np.where(edges[node], 1, signs)
        # A node has one wall, or on an edge two. Its flux through the first is followed by that through the second.
        shape_of_fluxes = (shares.shape[0], 2 * len(normals))
        self._fluxes = backend.sparse_product(sparse.csr_array((entries, (point, walls)), shape_of_fluxes))
        self._is_edge = backend.upload(edges) if edges.any() else None
        self._is_plane = backend.upload((slips & ~edges)[:, None, None])  # Those nodes may move across their axis.
        self._identity = backend.upload(np.eye(d))

    def projectors(self, values: Array, displacement: AnyArray) -> AnyArray:
        """Return the projectors onto the allowed directions: (B, turning nodes, dimension, dimension)."""
        xp = self._sides.backend.xp
        setting = self._sides.geometry(values, transposed(displacement))
        fluxes = self._fluxes(setting.normals * setting.weights)
        axes = fluxes[..., ::2]
        if self._is_edge is not None:
            axes = xp.where(self._is_edge > 0, cross(axes, fluxes[..., 1::2]), axes)
        along = xp.permute_dims(axes[:, None, ...] * axes / dot(axes, axes), (2, 3, 0, 1))
        return xp.where(self._is_plane > 0, self._identity - along, along)
