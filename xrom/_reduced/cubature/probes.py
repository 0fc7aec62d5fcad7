"""A probe's value, from the coefficients of the bases."""

import numpy as np

from ..._case.case import Output
from ..._fem.space import Space
from ..._online.cubature import Inputs
from ..._outputs.moving_probe import MovingProbe
from ..._runtime.threads import slices
from ..._types import Array
from .inputs import Expander
from .projection import Projection

_MARGIN = 0.3  # of a cell's width


def swept_cells(space: Space, expander: Expander, output: Output, motion: Array) -> Array:
    """Return the cells that come near a probe's point on any of the shapes with these `motion` coefficients."""
    near = np.zeros(space.n_cells, dtype=bool)
    at_centers = expander.node_motion(space.mesh.cells[:, -1])
    reach = 2 * (1 + _MARGIN) * space.half_widths.max(axis=1)
    for chunk in slices(len(motion), 64):
        gaps = (space.centers - output.point).T + np.asarray(at_centers(motion[chunk]))
        near |= (np.linalg.norm(gaps, axis=1) <= reach).any(axis=0)
    return np.flatnonzero(near)


class Probe:
    def __init__(self, projection: Projection, output: Output, cells: Array | None = None) -> None:
        """Tabulate the bases for a probe. If it stays put in a moving mesh, it is sought in these `cells`, or all."""
        space = projection.model.space
        bases = projection.bases
        self._probe = probe = MovingProbe(space, output, projection.case.moves, cells)
        self._motion = projection.expander.node_motion(probe.nodes)
        self._of_velocity = output.kind == "velocity"
        if self._of_velocity:
            self._basis = bases.velocity[:, space.unknowns(probe.nodes)[output.component]]
            self._local = np.searchsorted(probe.nodes, space.mesh.cells[probe.cells])
        else:
            self._local = np.arange(len(probe.cells) * (1 + space.dimension)).reshape(len(probe.cells), -1)
            self._basis = bases.pressure.reshape(len(bases.pressure), space.n_cells, -1)[:, probe.cells]
            self._basis = self._basis.reshape(len(bases.pressure), -1)
        self._row_of = np.zeros(space.n_cells, dtype=int)
        self._row_of[probe.cells] = np.arange(len(probe.cells))

    def values(self, inputs: Inputs, velocity: Array, pressure: Array, *, like_first: bool = False) -> Array:
        """Return the probe's value (B,), which is NaN where its point is in none of its cells.

        With `like_first`, every sample takes the first one's cells, as a derivative needs.
        """
        count = len(velocity)
        located = self._probe.located(count, self._motion(inputs.motion), like_first=like_first)
        coefficients, weights = (velocity, located.velocity) if self._of_velocity else (pressure, located.pressure)
        local = (coefficients @ self._basis)[located.samples[:, None], self._local[self._row_of[located.cells]]]
        return located.totals(np.vecdot(local, weights), count)
