"""A probe's value, from the coefficients of the bases."""

import numpy as np

from ..._case.case import Output
from ..._fem.space import Space
from ..._online.cubature.tables import Inputs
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
    """One probe of a cubature model."""

    def __init__(self, projection: Projection, output: Output, cells: Array | None = None) -> None:
        """Tabulate the bases for a probe. If it stays put in a moving mesh, it is sought in these `cells`, or all."""
        space = projection.model.space
        self._probe = MovingProbe(space, output, projection.case.moves, cells)
        self._motion = projection.expander.node_motion(self._probe.nodes)
        self._whole = projection.whole
        self._unknown = projection.case.layout.unknowns[output.kind]

        own_cells = self._probe.cells
        if self._unknown.nodal:
            entries = output.component * space.n_nodes + space.mesh.cells[own_cells]
        else:
            entries = self._unknown.width * own_cells[:, None] + np.arange(self._unknown.width)
        needed, columns = np.unique(entries, return_inverse=True)
        self._basis = projection.bases.by_unknown[output.kind][:, needed]
        self._columns = columns.reshape(entries.shape)  # of that basis, for each of its cells
        self._row_of_cell = np.zeros(space.n_cells, dtype=int)
        self._row_of_cell[own_cells] = np.arange(len(own_cells))

    def values(self, inputs: Inputs, coefficients: Array, *, like_first: bool = False) -> Array:
        """Return the probe's value (B,), which is NaN where its point is in none of its cells.

        With `like_first`, every sample takes the first one's cells, as a derivative needs.
        """
        count = len(coefficients)
        located = self._probe.located(count, self._motion(inputs.motion), like_first=like_first)
        nearby = self._whole.part(coefficients, self._unknown.name) @ self._basis
        in_cells = nearby[located.samples[:, None], self._columns[self._row_of_cell[located.cells]]]
        weights = located.velocity if self._unknown.nodal else located.pressure
        return located.totals(np.vecdot(in_cells, weights), count)
