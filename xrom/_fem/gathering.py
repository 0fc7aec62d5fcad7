"""Copying between the nodes and the cells, compiled."""

import numpy as np

from .._runtime.compiling import compiled
from .._types import Array


@compiled
def gather(nodal: Array, connectivity: Array, local: Array) -> None:
    """Write `nodal` values (rows, components, nodes) cell by cell, into `local` (rows, components, its nodes, cells).

    A cell's last node is its centre. The others get their differences from that, so gradients lose no digits.
    """
    last = len(connectivity) - 1
    for row in range(nodal.shape[0]):
        for component in range(nodal.shape[1]):
            values = nodal[row, component]
            own = local[row, component]
            for cell in range(connectivity.shape[1]):
                own[last, cell] = values[np.uint64(connectivity[last, cell])]
            for node in range(last):
                for cell in range(connectivity.shape[1]):
                    own[node, cell] = values[np.uint64(connectivity[node, cell])] - own[last, cell]


@compiled
def scatter(local: Array, connectivity: Array, nodal: Array) -> None:
    """Add the cells' rows `local` to `nodal`. They have the same shapes as in `gather`."""
    for row in range(nodal.shape[0]):
        for component in range(nodal.shape[1]):
            totals = nodal[row, component]
            own = local[row, component]
            for node in range(len(connectivity)):
                for cell in range(connectivity.shape[1]):
                    totals[np.uint64(connectivity[node, cell])] += own[node, cell]
