"""Choosing which edges to halve, so that the cells with the most error are divided and the mesh stays conforming."""

import numpy as np
from numpy.linalg import norm

from .._mesh.mesh import Mesh, cell_type
from .._numerics.links import linked
from .._types import Array
from .children import Children, by_axes, by_bisection, edge_directions


def where_needed(mesh: Mesh, indicators: Array, share: float, images: Array) -> Children:
    """Return children that divide the parts of a mesh which hold a `share` of its error, at the least cost.

    Args:
        mesh: The coarse mesh.
        indicators: Each cell's part of the error, by the reference axis that it comes from: (cells, dimension).
            For simplices only their sum counts.
        share: The part of the total that is to be divided, from 0 to 1.
        images: The pairs of nodes (2, pairs) that are periodic images. Their edges are halved together.
    """
    kind = cell_type(mesh)
    middles = mesh.cells[:, kind.corners : kind.corners + len(kind.edges)]  # An edge is known by its middle node.
    if kind.simplex:
        return _of_simplices(mesh, middles, _bulk(indicators.sum(axis=1), 1.0, share), images)

    # To halve a box along an axis, all its edges along that axis are halved. That goes on through a sheet of cells.
    directions = edge_directions(kind)
    first_along = np.array([np.argmax(directions == axis) for axis in range(kind.dimension)])
    parallel = np.array([middles.ravel(), middles[:, first_along[directions]].ravel()])
    together = np.hstack([parallel, images])
    sheet_of_node = linked(together[0], together[1], len(mesh.nodes))
    _, sheets = np.unique(sheet_of_node[middles[:, first_along]], return_inverse=True)
    errors = np.bincount(sheets.ravel(), indicators.ravel())
    costs = np.bincount(sheets.ravel())
    return by_axes(mesh, _bulk(errors, costs, share)[sheets])


def _bulk(errors: Array, costs: Array | float, share: float) -> Array:
    """Return which parts to divide: those with the most error for their cost, up to a `share` of all the error.

    This is Dörfler's marking. Parts that tie with the last are marked too, so a symmetric mesh stays symmetric.
    """
    worth = errors / costs
    order = np.argsort(-worth)
    last = np.searchsorted(np.cumsum(errors[order]), share * errors.sum())
    return worth >= 0.999 * worth[order[min(last, len(order) - 1)]]


def _of_simplices(mesh: Mesh, middles: Array, marked: Array, images: Array) -> Children:
    """Return the children of simplices, of which those that are `marked` have every edge halved."""
    kind = cell_type(mesh)
    groups = linked(images[0], images[1], len(mesh.nodes))[middles]  # (cells, edges): an edge with its images
    ends = mesh.nodes[mesh.cells[:, np.array(kind.edges)]]
    lengths = np.zeros(len(mesh.nodes))
    lengths[groups] = norm(ends[:, :, 1] - ends[:, :, 0], axis=-1)
    ranks = np.argsort(np.argsort(lengths, kind="stable"))[groups]
    longest = np.take_along_axis(groups, ranks.argmax(axis=1)[:, None], axis=1)[:, 0]

    # A cell that is cut at all is cut through its longest edge first. That keeps its angles from shrinking.
    halved = np.zeros(len(mesh.nodes), dtype=bool)
    halved[groups[marked]] = True
    while (is_waiting := halved[groups].any(axis=1) & ~halved[longest]).any():
        halved[longest[is_waiting]] = True
    return by_bisection(mesh, np.where(halved[groups], ranks, -1))
