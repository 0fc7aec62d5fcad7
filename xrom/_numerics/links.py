"""Which things hang together."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._types import Array


def linked(first: Array, second: Array, count: int) -> Array:
    """For each of `count` things its piece, when each of `first` is linked to that of `second`."""
    links = sparse.coo_array((np.ones(first.size), (first.ravel(), second.ravel())), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def pieces(nodes: Array) -> Array:
    """For each row of `nodes` its piece. Rows that share a node are in the same one."""
    rows = np.broadcast_to(np.arange(len(nodes))[:, None], nodes.shape)
    labels = linked(rows, len(nodes) + nodes, len(nodes) + nodes.max(initial=0) + 1)[: len(nodes)]
    return np.unique(labels, return_inverse=True)[1]
