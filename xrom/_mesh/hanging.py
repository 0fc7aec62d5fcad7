"""Hanging nodes. One is a corner of some cells that lies on an edge of another, which does not list it."""

from collections.abc import Callable

import numpy as np

from .._numerics.lists import Lists, first_alike, stretches, sums_by
from .._types import Array
from .polygons import area_vectors, middles

STRICTLY = 1e-4  # of an edge's length: how far off it a node may be, where a gap could also be meant
LOOSELY = 0.25  # the same, where a cell must be closed somehow. A refined wall's nodes may be on the true surface.
_MOST_AT_A_NODE = 8  # edges that are compared
_MOST_ROUNDS = 32  # Each round adds one node to an edge.
_NEAREST_FACES = 12


def edge_numbers(polygons: Lists, count: int) -> Array:
    """Return a number for each edge of some `polygons` between `count` points, the same whichever way it runs."""
    return np.minimum(polygons.values, polygons.following) * count + np.maximum(polygons.values, polygons.following)


def hanging_nodes(points: Array, edges: Array, groups: Array, tolerance: float) -> tuple[Array, Array]:
    """Find the `edges` (n, 2) along which a shorter one of the same group runs, from one of their ends.

    Return the rows of those edges, and for each the node at which the shorter one stops.
    """
    rays = np.vstack([edges, edges[:, ::-1]])
    order = np.lexsort((rays[:, 0], np.tile(groups, 2)))
    rays = rays[order]
    rows = order % max(len(edges), 1)
    along = points[rays[:, 1]] - points[rays[:, 0]]
    long_rows = [np.zeros(0, dtype=np.int64)]
    nodes = [np.zeros(0, dtype=np.int64)]
    for apart in range(1, _MOST_AT_A_NODE):
        together = (rays[apart:, 0] == rays[:-apart, 0]) & (groups[rows[apart:]] == groups[rows[:-apart]])
        first = np.flatnonzero(together)
        for long, short in ((first, first + apart), (first + apart, first)):
            square = np.vecdot(along[long], along[long])
            reach = np.vecdot(along[long], along[short])
            offset = np.linalg.norm(np.cross(along[long], along[short]), axis=1)
            is_within = (reach < 0.999 * square) & (offset < tolerance * np.minimum(reach, square - reach) * 2)
            long_rows.append(rows[long[is_within]])
            nodes.append(rays[short[is_within], 1])
    return np.concatenate(long_rows), np.concatenate(nodes)


def with_hanging_nodes(
    points: Array, polygons: Lists, open_edges: Callable[[Lists], tuple[Array, Array]], tolerance: float
) -> Lists:
    """Return `polygons` that list the nodes which hang on their edges.

    `open_edges(polygons)` gives the places among the values of the edges that lack a partner, and a group for each.
    """
    for _ in range(_MOST_ROUNDS):
        places, groups = open_edges(polygons)
        edges = np.column_stack([polygons.values[places], polygons.following[places]])
        rows, nodes = hanging_nodes(points, edges, groups, tolerance)
        if not len(rows):
            break
        numbers = edge_numbers(polygons, len(points))
        split, first = np.unique(numbers[places[rows]], return_index=True)
        found = np.searchsorted(split, numbers).clip(max=len(split) - 1)
        before = np.flatnonzero(split[found] == numbers)
        values = np.insert(polygons.values, before + 1, nodes[first][found[before]])
        polygons = Lists(values, polygons.sizes + np.bincount(polygons.owners[before], minlength=len(polygons)))
    return polygons


def unshared(faces: Lists, named: Lists) -> Array:
    """Return the rows of the cells' `faces` that are in one cell alone, and are not among those `named`."""
    firsts = first_alike(Lists.joined([faces, named]))
    return np.flatnonzero(np.bincount(firsts)[firsts[: len(faces)]] == 1)


def with_hanging_edges(points: Array, faces: Lists) -> Array:
    """Return the rows of the `faces` that have a node of another on one of their edges."""
    _, first, edge = np.unique(edge_numbers(faces, len(points)), return_index=True, return_inverse=True)
    edges = np.column_stack([faces.values[first], faces.following[first]])
    rows, _ = hanging_nodes(points, edges, np.zeros(len(edges), dtype=np.int64), STRICTLY)
    return np.unique(faces.owners[np.isin(edge, rows)])


def covering_faces(points: Array, faces: Lists, large: Array) -> tuple[Array, Array]:
    """Find which of the `large` ones among some `faces` are just covered by smaller ones.

    Return the rows of those smaller faces, and for each the row of the face that it lies on.
    """
    from scipy.spatial import KDTree

    centres = middles(points, faces)
    vectors = area_vectors(points, faces)
    areas = np.linalg.norm(vectors, axis=1)
    nearest = KDTree(centres[large]).query(centres, k=list(range(1, min(_NEAREST_FACES, len(large)) + 1)))[1]
    small = np.repeat(np.arange(len(faces)), nearest.shape[1])
    under = large[nearest.ravel()]
    height = abs(np.vecdot(centres[small] - centres[under], vectors[under]))
    is_near = (areas[small] < 0.999 * areas[under]) & (height < 0.01 * areas[under] ** 1.5)
    small = small[is_near]
    under = under[is_near]

    edges = stretches(faces.starts[under], faces.sizes[under])
    pair = np.repeat(np.arange(len(under)), faces.sizes[under])
    from_centre = (points[ends[edges]] - centres[small[pair]] for ends in (faces.values, faces.following))
    turns = np.vecdot(np.cross(*from_centre), vectors[under[pair]])
    is_inside = np.bincount(pair, turns <= 0, len(under)) == 0
    small = small[is_inside]
    under = under[is_inside]
    covered = sums_by(under, areas[small, None], len(faces))[:, 0]
    is_whole = abs(covered - areas)[under] < 0.01 * areas[under]
    return small[is_whole], under[is_whole]
