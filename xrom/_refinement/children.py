"""How each cell is divided, given which of its edges are halved.

A cell's nodes include the middles of its edges and faces. So every corner of a child is a node of its parent.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._mesh.cells import CellType
from .._mesh.mesh import Mesh, cell_type
from .._types import Array

_QUARTERS_OF_A_TRIANGLE = ((0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5))
_TIPS_OF_A_TETRAHEDRON = ((0, 4, 6, 7), (4, 1, 5, 8), (6, 5, 2, 9), (7, 8, 9, 3))
# Between the tips lies an octahedron. These are its three diagonals, each with the ring of nodes around it.
_DIAGONALS = {(4, 9): (5, 6, 7, 8), (5, 7): (4, 8, 9, 6), (6, 8): (4, 5, 9, 7)}


class Children(NamedTuple):
    """The cells of a finer mesh, each as a part of a coarse cell."""

    parents: Array  # (children,): the coarse cell
    corners: Array  # (children, corners): which of the parent's nodes each corner is

    @staticmethod
    def alike(parents: Array, corners: Array) -> "Children":
        """Return the children of some `parents` that are all divided in one way, into `corners` (parts, corners)."""
        return Children(np.repeat(parents, len(corners)), np.tile(corners, (len(parents), 1)))

    @staticmethod
    def joined(parts: "list[Children]") -> "Children":
        """Return all the children of some `parts`, in the order of their parents."""
        parents = np.concatenate([part.parents for part in parts])
        corners = np.vstack([part.corners for part in parts])
        order = np.argsort(parents, kind="stable")
        return Children(parents[order], corners[order])


def edge_directions(kind: CellType) -> Array:
    """Return the reference axis along which each edge of a quadrilateral or a hexahedron runs: (edges,)."""
    first, second = np.transpose(kind.edges)
    return abs(kind.places[second] - kind.places[first]).argmax(axis=1)


def evenly(mesh: Mesh) -> Children:
    """Return the children of a mesh that has every edge halved: four of each cell in 2-D, and eight in 3-D."""
    kind = cell_type(mesh)
    cells = np.arange(len(mesh.cells))
    if not kind.simplex:
        return Children.alike(cells, _boxes(kind, np.ones(kind.dimension, dtype=bool)))
    if kind.dimension == 2:
        return Children.alike(cells, np.array(_QUARTERS_OF_A_TRIANGLE))

    # The shortest diagonal gives the roundest children.
    ends = mesh.nodes[mesh.cells[:, list(_DIAGONALS)]]
    shortest = norm(ends[:, :, 1] - ends[:, :, 0], axis=-1).argmin(axis=1)
    parts = [Children.alike(cells, np.array(_TIPS_OF_A_TETRAHEDRON))]
    for number, (diagonal, ring) in enumerate(_DIAGONALS.items()):
        around = [(*diagonal, ring[step], ring[step - 1]) for step in range(4)]
        parts.append(Children.alike(cells[shortest == number], _right_handed(kind, np.array(around))))
    return Children.joined(parts)


def _right_handed(kind: CellType, corners: Array) -> Array:
    """Return tetrahedra (n, 4) among a cell's nodes, with two corners exchanged in any that is inside out."""
    places = kind.places[corners]
    inside_out = np.linalg.det(places[:, 1:] - places[:, :1]) < 0
    return np.where(inside_out[:, None], corners[:, [1, 0, 2, 3]], corners)


def _boxes(kind: CellType, halved: Array) -> Array:
    """Return the parts (parts, corners) of a quadrilateral or a hexahedron that is `halved` along some axes."""
    widths = np.where(halved, 0.5, 1.0)
    origins = np.array(list(product(*[(0.0, 0.5) if along else (0.0,) for along in halved])))
    places = origins[:, None] + widths * np.array(kind.reference)
    return (places[:, :, None] == kind.places).all(axis=-1).argmax(axis=-1)


def by_axes(mesh: Mesh, halved: Array) -> Children:
    """Return the children of quadrilaterals or hexahedra, which are `halved` (cells, dimension) along some axes."""
    kind = cell_type(mesh)
    parts = []
    for choice in np.unique(halved, axis=0):
        parents = np.flatnonzero((halved == choice).all(axis=1))
        parts.append(Children.alike(parents, _boxes(kind, choice)))
    return Children.joined(parts)


def by_bisection(mesh: Mesh, priorities: Array) -> Children:
    """Return the children of simplices, which are cut in two through one edge after another.

    `priorities` (cells, edges) is negative for an edge that stays whole. The others are cut in descending order, so
    two cells that share a face divide it alike. This is the method of Plaza and Carey (2000).
    """
    kind = cell_type(mesh)
    first, second = np.transpose(kind.edges)
    # A child's edge is one of its parent's only if both its ends are corners of the parent.
    none = len(kind.edges)
    edge_between = np.full((kind.nodes, kind.nodes), none)
    edge_between[first, second] = np.arange(none)
    edge_between[second, first] = np.arange(none)
    priorities = np.pad(priorities, ((0, 0), (0, 1)), constant_values=-1)

    parents = np.arange(len(mesh.cells))
    corners = np.tile(np.arange(kind.corners), (len(parents), 1))
    finished = []
    if kind.dimension == 2:  # Quarters keep the triangle's own shape.
        quartered = (priorities[:, :none] >= 0).all(axis=1)
        finished.append(Children.alike(parents[quartered], np.array(_QUARTERS_OF_A_TRIANGLE)))
        parents = parents[~quartered]
        corners = corners[~quartered]
    while len(parents):
        edges = edge_between[corners[:, first], corners[:, second]]
        own_priorities = priorities[parents[:, None], edges]
        is_cut = own_priorities.max(axis=1) >= 0
        finished.append(Children(parents[~is_cut], corners[~is_cut]))

        # In each half, the edge's middle takes the place of one of its ends.
        cut = own_priorities[is_cut].argmax(axis=1)
        rows = np.arange(len(cut))
        middles = kind.corners + edges[is_cut][rows, cut]
        halves = np.stack([corners[is_cut], corners[is_cut]])
        halves[0, rows, first[cut]] = middles
        halves[1, rows, second[cut]] = middles
        parents = np.tile(parents[is_cut], 2)
        corners = halves.reshape(-1, kind.corners)
    return Children.joined(finished)
