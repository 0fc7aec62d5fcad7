"""The connected pieces of a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._types import Array


def linked(first: Array, second: Array, count: int) -> Array:
    """Return each vertex's connected piece, in a graph of `count` vertices with edges from `first` to `second`."""
    links = sparse.coo_array((np.ones(first.size), (first.ravel(), second.ravel())), (count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def pieces(nodes: Array) -> Array:
    """Return each row's connected piece, when the rows of `nodes` (rows, n) that share a node are connected."""
    rows = np.broadcast_to(np.arange(len(nodes))[:, None], nodes.shape)
    # One graph has the rows as its first vertices, and the nodes after them.
    vertices = len(nodes) + nodes.max(initial=0) + 1
    labels = linked(rows, len(nodes) + nodes, vertices)[: len(nodes)]
    return np.unique(labels, return_inverse=True)[1]
