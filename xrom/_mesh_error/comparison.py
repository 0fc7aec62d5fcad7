"""One flow on its own mesh and on the finer one. The change in an output is most of the first mesh's error."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.case import VELOCITY_KINDS
from .._case.results import reported, reported_spread
from .._fem.space import Space
from .._mesh.mesh import cell_type, side_nodes, sides_in
from .._runtime.threads import serial_blas
from .._types import Array
from .correction import fine_flow
from .finer import Finer, Transfer

# The change is about 0.9 of the error in a smooth flow, and 0.5 of it where the walls have re-entrant corners.
_ERROR_OVER_CHANGE = 1.7
_JUMP = 0.7  # A smooth velocity's second difference is at most half of its change.
_NEGLIGIBLE = 0.01  # of the greatest given velocity
_UNRESOLVED = 0.03  # of the greatest speed


class Finding(NamedTuple):
    """What one comparison shows."""

    point: Array  # the parameters
    outputs: Array  # (outputs,), on the case's own mesh
    changes: Array  # (outputs,); NaN if the finer mesh's flow was not found
    divergent: Array  # (outputs,): whether each has no limit as the cells shrink,
    jump: Array | None  # and a place at which the given velocity jumps, which is why
    unresolved: Array | None  # a place at which the flow changes greatly, if there is one

    @property
    def signed_errors(self) -> Array:
        """The estimates (outputs,) of the exact flow's outputs less the mesh's, if every output had a limit."""
        return _ERROR_OVER_CHANGE * self.changes

    @property
    def errors(self) -> Array:
        """The estimates (outputs,) of the mesh's absolute errors. They are infinite where there is no limit."""
        return np.where(self.divergent, np.inf, abs(self.signed_errors))


class Comparison:
    """A converged flow of the full model, and the same flow on the finer mesh."""

    def __init__(self, finer: Finer, point: Array, state: Array) -> None:
        self.state = state
        with serial_blas():
            self.transfer = Transfer(finer, point)
            self.interpolated = self.transfer.interpolated(state)
            self.start = self.transfer.fine.conformed(self.interpolated)
            self.fine_state = fine_flow(self.transfer, state, self.start)

    @property
    def _space(self) -> Space:
        return self.transfer.fine.equations.space

    def speeds(self, states: Array) -> Array:
        """Return the magnitude of the velocity in some fine `states`, at each node: (..., nodes)."""
        velocities = self.transfer.fine.layout.velocity(states)
        return norm(velocities.reshape(*states.shape[:-1], self._space.dimension, -1), axis=-2)

    @cached_property
    def raw_outputs(self) -> Array:
        """The raw outputs (1, outputs) on the case's own mesh."""
        transfer = self.transfer
        return transfer.finer.coarse.raw_outputs(transfer.point[None], self.state[None], [transfer.coarse])

    def finding(self) -> Finding:
        """Return how the outputs change, and what stands in the way of believing that."""
        transfer = self.transfer
        values = transfer.point[None]
        outputs = reported(transfer.finer.coarse.case, values, self.raw_outputs)[0]
        changes = np.full(len(outputs), np.nan)
        if np.isfinite(self.fine_state).all():
            changes = transfer.finer.fine.outputs(values, self.fine_state[None], [transfer.fine])[0] - outputs
        divergent, jump = self._divergence()
        return Finding(transfer.point, outputs, changes, divergent, jump, self._unresolved_place())

    def _near_a_jump(self) -> Array:
        """Return whether each fine node is on an edge along which the given velocity jumps: (nodes,).

        However short that edge is, the second difference along it is as large as the whole change in the coarse cell.
        """
        data = self.transfer.fine
        space = self._space
        kind = cell_type(space.mesh)
        parents = self.transfer.finer.subdivision.parents
        is_given = ~data.equations.free_space.nodes
        given = data.boundary.reshape(space.dimension, -1).T
        edge_nodes = [(*ends, kind.corners + number) for number, ends in enumerate(kind.edges)]
        edges = space.mesh.cells[:, edge_nodes]  # (cells, edges, 3): the two ends, and the middle
        cells, numbers = np.nonzero(is_given[edges].all(axis=2))
        edges = edges[cells, numbers]

        velocities = given[edges]  # (edges, 3, dimension)
        second_differences = norm(velocities[:, 0] + velocities[:, 1] - 2 * velocities[:, 2], axis=1)
        lowest = np.full((parents[-1] + 1, space.dimension), np.inf)
        highest = -lowest
        np.minimum.at(lowest, parents[cells], velocities.min(axis=1))
        np.maximum.at(highest, parents[cells], velocities.max(axis=1))
        changes = norm(highest[parents[cells]] - lowest[parents[cells]], axis=1)
        near = np.zeros(space.n_nodes, dtype=bool)
        near[edges[second_differences > _JUMP * changes + _NEGLIGIBLE * abs(given).max()]] = True
        return near

    def _divergence(self) -> tuple[Array, Array | None]:
        """Return whether each output has no limit, and the place of a jump that causes that.

        At a jump the stresses grow as one over the distance. So they have no integral over a boundary that meets it.
        """
        case = self.transfer.finer.coarse.case
        mesh = self._space.mesh
        measured = np.zeros(len(case.outputs), dtype=bool)
        near_a_jump = self._near_a_jump()
        place = None
        for number, output in enumerate(case.outputs.values()):
            if output.boundaries and output.kind not in VELOCITY_KINDS:
                nodes = side_nodes(mesh, sides_in(mesh, output.boundaries)).ravel()
                at_jump = nodes[near_a_jump[nodes]]
                if len(at_jump):
                    measured[number] = True
                    place = mesh.nodes[at_jump[0]]
        if place is None:
            return measured, None
        nudges = 1e-3 * abs(self.raw_outputs) * measured
        uses_one = reported_spread(case, self.transfer.point[None], self.raw_outputs, nudges)[0] > 0
        return measured | uses_one, place

    def _unresolved_place(self) -> Array | None:
        """Return the place at which the velocity changes most, if that is by much.

        The coarse cells on a wall do not count. No mesh resolves a sharp corner or a jump, and the estimate allows for
        those. A layer on a wall that is not resolved spoils the next cells too.
        """
        cells = self._space.mesh.cells
        parents = self.transfer.finer.subdivision.parents
        is_given = ~self.transfer.fine.equations.free_space.nodes
        on_a_wall = np.isin(parents, parents[is_given[cells].any(axis=1)])
        changes = self.speeds(self.fine_state - self.start)
        changes[cells[on_a_wall]] = 0
        greatest_speed = max(self.speeds(self.start).max(), self.transfer.fine.least_speed)
        if not changes.max() > _UNRESOLVED * greatest_speed:
            return None
        return self._space.mesh.nodes[changes.argmax()]
