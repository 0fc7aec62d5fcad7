"""The probes' values, from the coefficients of the bases."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._backends.generic import Backend
from ..._case.outputs import Output
from ..._fem.space import Space
from ..._online.cubature.tables import ByUnknown, Inputs
from ..._outputs.moving_probe import MovingProbes, Reading
from ..._runtime.threads import slices
from ..._types import Array
from .inputs import Expander, NodeMotion
from .projection import Projection

_MARGIN = 0.3  # of a cell's width


def _swept_cells(space: Space, expander: Expander, motion: Array, output: Output) -> Array:
    """Return the cells that come near a probe's point on any of the shapes with these `motion` coefficients."""
    near = np.zeros(space.n_cells, dtype=bool)
    at_centers = expander.node_motion(space.mesh.cells[:, -1])
    reach = 2 * (1 + _MARGIN) * space.half_widths.max(axis=1)
    for chunk in slices(len(motion), 64):
        gaps = (space.centers - output.point).T + np.asarray(at_centers(motion[chunk]))
        near |= (np.linalg.norm(gaps, axis=1) <= reach).any(axis=0)
    return np.flatnonzero(near)


def swept_probes(
    backend: Backend, space: Space, expander: Expander, outputs: Sequence[Output], motion: Array
) -> MovingProbes:
    """Return probes that are sought only in the cells that pass near them, on the shapes `motion`."""
    return MovingProbes(backend, space, outputs, moves=True, sought_in=partial(_swept_cells, space, expander, motion))


class Probes:
    """The probes of a cubature model."""

    def __init__(self, projection: Projection, backend: Backend, probes: MovingProbes) -> None:
        """Tabulate the bases wherever some `probes` may read them."""
        self._probes = probes
        self._motion = NodeMotion(
            probes.backend, projection.expansions.displacements, projection.case.dimension, probes.nodes
        )
        self._backend = backend
        self._entries = probes.all_entries()
        bases = projection.bases.by_unknown
        self._bases = {name: backend.upload(bases[name][:, entries]) for name, entries in self._entries.items()}

    def values(self, inputs: Inputs, whole: ByUnknown, *, like_first: bool = False) -> tuple[Array, Array]:
        """Return the values (B, probes) from the `whole` bases' coefficients, and whether each point is in its cells.

        With `like_first`, every sample takes the first one's cells, as a derivative needs.
        """

        def read(name: str, reading: Reading) -> Array:
            nearby = self._backend.download(whole[name] @ self._bases[name])
            return nearby[reading.samples[:, None], np.searchsorted(self._entries[name], reading.entries)]

        located = self._probes.located(len(inputs.values), self._motion(inputs.motion), like_first=like_first)
        return located.values(read), located.is_inside
