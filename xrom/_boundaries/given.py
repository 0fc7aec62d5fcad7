"""The boundary conditions that depend on the sample, for a batch: given velocities, and directions that turn.

Each takes the samples' displacements at its own `nodes` alone, as (B, dimension, nodes), or None if there are none.
"""

from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from .._case.case import Case, Inlet
from .._expressions.formulas import formula_values
from .._fem.constraints import FreeSpace
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._mesh.mesh import side_nodes
from .._physics.points import Setting
from .._types import Array
from .directions import beyond_an_edge
from .inflow import WallDrag
from .profiles import Duct, duct_speeds

_MOST_DENSE = 100  # nodes of an inlet


def at_nodes(displacement: Array | None, nodes: Array) -> Array | None:
    """Return the displacements (B, dimension, nodes) of some `nodes` only, or None if the mesh is fixed."""
    return None if displacement is None else displacement[:, :, nodes]


class _Inlet:
    """One inlet whose profile is found anew for each sample."""

    def __init__(self, case: Case, space: Space, inlet: Inlet) -> None:
        self.inlet = inlet
        self.quadrature = Quadrature.on_sides(space, inlet.sides)
        self._case = case
        self._at_points = self.quadrature.tabulate(case)
        nodes = self.quadrature.nodes
        self._moves = bool(np.isin(nodes, case.shape.moving_nodes).any())
        self._on_inlet = np.isin(nodes, side_nodes(space.mesh, inlet.sides))
        self._drag = WallDrag(space, inlet.sides, inlet.held)
        self._walls = np.searchsorted(nodes, self._drag.walls)
        self._free = np.searchsorted(nodes, self._drag.free)
        self._plug = not len(self._walls)
        units = sparse.eye_array(len(nodes), format="csr")[self._free]
        self._every_node = units.toarray() if len(self._free) <= _MOST_DENSE else units
        self._sources = np.searchsorted(nodes, case.formulas.sources[inlet.nodes])

    def setting(self, values: Array, displacement: Array | None) -> Setting:
        moved = self.quadrature.displacement(displacement) if self._moves and displacement is not None else None
        return self._at_points.setting(values, moved)

    def _developed(
        self, values: Array, displacement: Array | None, others: Array, basis: Array | None
    ) -> tuple[Array, Array]:
        """Return the developed flow (B, dimension, nodes), and the speeds (B, nodes) that it adds to the walls' drag.

        `others` are the other conditions' velocities at `quadrature.nodes`. The speeds are sought among the
        rows of `basis`.
        """
        setting = self.setting(values, displacement)
        inflow = -self.quadrature.tested(setting.normals * setting.weights)
        plain = setting.weights if setting.inverse_radius is None else setting.weights * setting.inverse_radius
        inwards = -self.quadrature.tested(setting.normals * plain) * self._on_inlet
        inwards /= norm(inwards, axis=1, keepdims=True) + np.finfo(float).tiny

        dragged = others * self._on_inlet
        dragged[:, :, self._free] = self._drag.velocities(others[:, :, self._walls])
        rates = self._case.parameters.evaluate([self.inlet.rate], values)[:, 0]
        duct = Duct(
            dragged=(dragged * inwards).sum(axis=1),
            unit_inflows=np.broadcast_to((inwards * inflow).sum(axis=1), (len(values), len(self.quadrature.nodes))),
            rates=rates - (dragged * inflow).sum(axis=(1, 2)),
        )
        if self._plug:
            speeds = np.outer(duct.rates / (duct.unit_inflows @ self._on_inlet), self._on_inlet)
        else:
            rows = self._every_node if basis is None else basis
            speeds = duct_speeds(self.quadrature, self._at_points, setting, duct, rows) @ rows
        return dragged + speeds[:, None] * inwards, speeds

    def speeds(self, values: Array, displacement: Array | None, others: Array) -> Array:
        """Return the developed speeds (B, nodes), found with no `basis`, as examples from which to make one."""
        return self._developed(values, displacement, others, None)[1]

    def velocities(self, values: Array, displacement: Array | None, others: Array, basis: Array | None) -> Array:
        """Return the developed flow (B, dimension, nodes) at the nodes that take this inlet's velocity."""
        return self._developed(values, displacement, others, basis)[0][:, :, self._sources]


class GivenVelocities:
    """The boundary velocities that a case's formulas and inlets give, which differ from sample to sample."""

    def __init__(self, case: Case, space: Space) -> None:
        self._case = case
        self._space = space
        formulas = case.formulas
        self.inlets = [_Inlet(case, space, inlet) for inlet in formulas.inlets]
        none = np.zeros(0, dtype=np.int64)
        of_formulas = [formula.where for formula in formulas.velocity]
        of_inlets = [inlet.nodes for inlet in formulas.inlets]
        own = np.concatenate([none, *of_formulas, *of_inlets])
        self.nodes = np.unique(
            np.concatenate([own, formulas.sources[own], *(one.quadrature.nodes for one in self.inlets)])
        )
        self._own = self._among(own)
        self.unknowns = space.unknowns(own).ravel()
        self._affine = case.boundary.dense().reshape(-1, space.dimension, space.n_nodes)[:, :, self.nodes]

    def _among(self, nodes: Array) -> Array:
        return np.searchsorted(self.nodes, nodes)

    def _of_formulas(self, values: Array, displacement: Array | None) -> Array:
        """Return the formulas' velocities at `nodes`: (B, dimension, nodes)."""
        case = self._case
        places = self._space.mesh.nodes[self.nodes].T[None]
        places = (places if displacement is None else places + displacement).swapaxes(0, 1)
        result = np.zeros((len(values), case.dimension, len(self.nodes)))
        for formula in case.formulas.velocity:
            at = places[:, :, self._among(case.formulas.sources[formula.where])]
            result[:, :, self._among(formula.where)] = formula_values(formula.texts, case.parameters, values, at)
        return result

    def _around_inlets(self, values: Array, displacement: Array | None, of_formulas: Array) -> list[tuple[Any, Array]]:
        """Return, for each inlet, the displacement and the other conditions' velocities at its quadrature's nodes."""
        if not self.inlets:
            return []
        others = of_formulas + np.tensordot(self._case.weights(values).boundary, self._affine, 1)
        nears = [self._among(inlet.quadrature.nodes) for inlet in self.inlets]
        return [(at_nodes(displacement, near), others[:, :, near]) for near in nears]

    def values(self, values: Array, displacement: Array | None, bases: list[Array] | None = None) -> Array:
        """Return the velocities at `unknowns`: (B, unknowns). `bases` may have one for each inlet's speeds."""
        result = self._of_formulas(values, displacement)
        for number, (moved, others) in enumerate(self._around_inlets(values, displacement, result)):
            inlet = self.inlets[number]
            basis = None if bases is None else bases[number]
            result[:, :, self._among(inlet.inlet.nodes)] = inlet.velocities(values, moved, others, basis)
        return result[:, :, self._own].reshape(len(values), -1)

    def inlet_speeds(self, values: Array, displacement: Array | None) -> list[Array]:
        """Return each inlet's speeds (B, nodes), as examples from which to make the `bases`."""
        around = self._around_inlets(values, displacement, self._of_formulas(values, displacement))
        return [inlet.speeds(values, *near) for inlet, near in zip(self.inlets, around, strict=True)]


class TurningDirections:
    """The allowed directions at nodes whose wall or opening turns with the shape.

    As on a fixed mesh, a node's normal is that of its flux.
    """

    def __init__(self, case: Case, space: Space) -> None:
        shape = case.shape
        masters = FreeSpace(space, case.fixed_nodes, case.constraints).masters
        self._quadrature = Quadrature.on_sides(space, np.concatenate([shape.slip_sides, shape.opening_sides]))
        self._at_points = self._quadrature.tabulate(case)
        self.nodes = self._quadrature.nodes
        points = self._quadrature.points
        self.rows = np.searchsorted(case.constraints.confined_nodes, shape.turning_nodes)
        self._slips = np.isin(masters[shape.turning_nodes], masters[side_nodes(space.mesh, shape.slip_sides)])
        unmoved = case.constraints.projectors[self.rows]
        d = space.dimension
        self._edges = self._slips & (np.linalg.trace(unmoved) < d - 1.5)
        across = np.where(self._slips[:, None, None], np.eye(d) - unmoved, unmoved)
        normals = np.linalg.eigh(across)[1][:, :, -1]

        def one_hot(nodes: Array) -> sparse.csr_array:
            places = (np.arange(len(nodes)), masters[nodes])
            return sparse.csr_array((np.ones(len(nodes)), places), (len(nodes), space.n_nodes))

        shares = (
            self._quadrature.matrix[: len(self._quadrature)] @ one_hot(self.nodes) @ one_hot(shape.turning_nodes).T
        ).tocoo()
        assert points.normals is not None and points.sides is not None
        own = np.isin(points.sides[shares.row], shape.slip_sides) == self._slips[shares.col]
        own &= abs(shares.data) > 1e-12
        point = shares.row[own]
        node = shares.col[own]
        weights = shares.data[own]
        directions = points.normals.T[point]
        signs = np.sign(np.vecdot(directions, normals[node]))  # The faces of a plate's tip are opposite.
        walls = 2 * node + (self._edges[node] & beyond_an_edge(node, directions, len(normals)))
        entries = weights * np.where(self._edges[node], 1, signs)
        self._shares = sparse.csr_array((entries, (point, walls)), (shares.shape[0], 2 * len(normals)))

    def projectors(self, values: Array, displacement: Array) -> Array:
        """Return the projectors onto the allowed directions: (B, turning nodes, dimension, dimension)."""
        setting = self._at_points.geometry(values, self._quadrature.displacement(displacement))
        d = len(setting.normals)
        fluxes = (setting.normals * setting.weights).reshape(d * len(values), -1) @ self._shares
        axes, others = fluxes.reshape(d, len(values), -1, 2).transpose(3, 1, 2, 0)
        if self._edges.any():
            axes = np.where(self._edges[:, None], np.cross(axes, others), axes)
        along = axes[..., :, None] * axes[..., None, :] / np.vecdot(axes, axes)[..., None, None]
        return np.where((self._slips & ~self._edges)[:, None, None], np.eye(d) - along, along)
