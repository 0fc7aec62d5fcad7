"""One flow on its own mesh and on the finer one. The change in an output is most of the first mesh's error."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.results import reported, reported_spread
from .._fem.space import Space
from .._fem.transport_data import LEAST_VARIATION
from .._full_model.scales import relative
from .._runtime.threads import serial_blas
from .._types import Array
from .correction import fine_flow
from .finer import Finer, Transfer
from .jumps import Jump, outputs_at_jumps

# The change is about 0.9 of the error in a smooth flow, and 0.5 of it where the walls have re-entrant corners.
_ERROR_OVER_CHANGE = 1.7
_UNRESOLVED = 0.03  # of the greatest speed, or of a field's range


class Finding(NamedTuple):
    """What one comparison shows."""

    point: Array  # the parameters
    outputs: Array  # (outputs,), on the case's own mesh
    changes: Array  # (outputs,); NaN if the finer mesh's flow was not found
    divergent: Array  # (outputs,): whether each has no limit as the cells shrink,
    jump: Jump | None  # and a jump in a given value, which is why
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
        velocities = self.transfer.fine.layout.whole_velocity(states)
        return norm(velocities.reshape(*states.shape[:-1], -1, self._space.n_nodes), axis=-2)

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

    def _divergence(self) -> tuple[Array, Jump | None]:
        """Return whether each output has no limit, and a jump that causes that."""
        case = self.transfer.finer.coarse.case
        measured, jump = outputs_at_jumps(self.transfer)
        if jump is None:
            return measured, None
        nudges = 1e-3 * abs(self.raw_outputs) * measured
        uses_one = reported_spread(case, self.transfer.point[None], self.raw_outputs, nudges)[0] > 0
        return measured | uses_one, jump

    def _unresolved_place(self) -> Array | None:
        """Return the place at which the velocity or a transported field changes most, if that is by much.

        The coarse cells on a wall do not count. No mesh resolves a sharp corner or a jump, and the estimate allows for
        those. A layer on a wall that is not resolved spoils the next cells too.
        """
        cells = self._space.mesh.cells
        parents = self.transfer.finer.subdivision.parents
        is_given = ~self.transfer.fine.equations.free_space.nodes
        on_a_wall = np.isin(parents, parents[is_given[cells].any(axis=1)])
        greatest_speed = max(self.speeds(self.start).max(), self.transfer.fine.least_speed)
        changes = relative(self.speeds(self.fine_state - self.start), np.array(greatest_speed))
        layout = self.transfer.fine.layout
        for name in self.transfer.finer.fine.case.transported:
            excess = layout.part(self.start, name)
            extent = max(np.ptp(layout.unknowns[name].sized(excess)), LEAST_VARIATION * abs(excess).max())
            changes = np.maximum(changes, relative(abs(layout.part(self.fine_state, name) - excess), extent))
        changes[cells[on_a_wall]] = 0
        return self._space.mesh.nodes[changes.argmax()] if changes.max() > _UNRESOLVED else None
