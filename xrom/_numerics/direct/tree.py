"""The symbolic factorisation: the dense fronts along a dissection's tree.

The tree is a complete binary one, in postorder. Its leaves sum the cells' matrices. A node of the mesh is eliminated
in the lowest front that has all of its cells below it, and until then is on the fronts' borders.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array


class Fronts(NamedTuple):
    """The fronts of a tree, as the flat arrays that the compiled kernels read.

    A node's *rank* is its place in the order of elimination. A front's own nodes are its pivots and then its border,
    each in order of rank.
    """

    width: int  # the unknowns of a node, which lie side by side
    heights: Array  # (fronts,): the children of front f are f - 1 and f - 2^height
    pivot_starts: Array  # (fronts + 1,): ranks
    border_starts: Array  # (fronts + 1,): into the next two
    border: Array  # ranks
    in_parent: Array  # their places among the parent's own nodes
    cell_starts: Array  # (fronts + 1,): into the next
    cells: Array
    in_leaf: Array  # (cells, nodes): the places among their leaf's own nodes; -1 for a node with no unknowns
    lower_starts: Array  # (fronts + 1,): of the panels (own unknowns, pivots), by columns
    upper_starts: Array  # the same for the transposes (border, pivots) of the rows beside the pivots


def _numbers(paths: Array, heights: Array | int) -> Array:
    """Return the numbers, in postorder, of the fronts that are `heights` above the leaves with these `paths`."""
    last = paths | ((1 << heights) - 1)
    return 2 * last - np.bitwise_count(last) + heights


def _starts(sizes: Array) -> Array:
    """Return where each of some pieces with these `sizes` starts when they lie end to end, and then their total."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


class Tree:
    """The elimination tree of a mesh: which front eliminates each node, and how large each front is."""

    def __init__(self, cells: Array, paths: Array, levels: int, width: int, heights: Array | None = None) -> None:
        """Build the tree for `cells` (cells, nodes) that were halved `levels` times, along the `paths` (cells,).

        The cells number their nodes from 0, and have -1 for a node with no unknowns. Every other node has `width`
        unknowns. `heights` (nodes,) can put a node's elimination off to a higher front.
        """
        self._cells = cells
        self._paths = paths
        self.levels = levels
        self.width = width
        count = int(cells.max(initial=-1)) + 1
        kept = cells >= 0
        nodes = cells[kept]
        leaves = np.broadcast_to(paths[:, None], cells.shape)[kept]

        # The highest bit in which the paths of a node's first and last leaves differ is the cut that separates them.
        low = np.full(count, 2**levels)
        high = np.zeros(count, dtype=np.int64)
        np.minimum.at(low, nodes, leaves)
        np.maximum.at(high, nodes, leaves)
        self._heights = np.frexp(low ^ high)[1].astype(np.int64) if heights is None else heights
        self._owners = _numbers(low, self._heights)
        self.order = np.argsort(self._owners, kind="stable")  # the nodes, by rank
        self.ranks = np.argsort(self.order)

        self._scale = count + 1  # A key is a front's number times the scale, plus a rank.
        borders = []
        height_of_rank = self._heights[self.order]
        keys = leaves * self._scale + self.ranks[nodes]
        # Going up the tree, a front's border is its children's nodes that are eliminated higher still.
        for height in range(levels):
            keys = np.sort(keys[height_of_rank[keys % self._scale] > height])
            ids, ranks = np.divmod(keys[np.diff(keys, prepend=-1) > 0], self._scale)
            borders.append([_numbers(ids << height, height), ranks, _numbers(ids << height, height + 1)])
            keys = ids // 2 * self._scale + ranks
        self._borders = np.hstack([np.zeros((3, 0), dtype=np.int64), *borders])  # fronts, ranks and parents
        size = 2 ** (levels + 1) - 1
        self.pivots = width * np.bincount(self._owners, minlength=size)  # each front's unknowns, as are the next
        self.borders = width * np.bincount(self._borders[0], minlength=size)

    @cached_property
    def flops(self) -> Array:
        """The operations of each front in an LU factorisation: (fronts,). Cholesky's method takes half."""
        pivots = self.pivots.astype(float)
        border = self.borders.astype(float)
        return 2 * pivots * (pivots * pivots / 3 + pivots * border + border * border)

    def entries(self, *, symmetric: bool) -> int:
        """Return the number of entries that a factorisation keeps."""
        return int(self.pivots @ (self.pivots + (1 if symmetric else 2) * self.borders))

    @cached_property
    def typical_front(self) -> float:
        """The mean number of a front's unknowns, over the entries of a factorisation."""
        sizes = self.pivots + self.borders
        entries = self.pivots * (sizes + self.borders)
        return float(entries @ sizes.astype(float) / max(1, entries.sum()))

    @cached_property
    def front_heights(self) -> Array:
        """How far each front is above the leaves: (fronts,)."""
        heights = np.zeros(1, dtype=np.int64)
        for height in range(1, self.levels + 1):
            heights = np.concatenate([heights, heights, [height]])
        return heights

    @cached_property
    def fronts(self) -> Fronts:
        """The layout of every front, which the numerical factorisation needs and a forecast of its size does not."""
        fronts, ranks, parents = self._borders[:, np.argsort(self._borders[0], kind="stable")]
        pivot_starts = _starts(self.pivots // self.width)
        border_starts = _starts(self.borders // self.width)
        keys = fronts * self._scale + ranks

        def places(front: Array, rank: Array) -> Array:
            on_border = np.searchsorted(keys, front * self._scale + rank) - border_starts[front]
            return np.minimum(rank, pivot_starts[front + 1]) - pivot_starts[front] + on_border

        leaves = _numbers(self._paths, 0)
        cell_ranks = np.append(self.ranks, 0)[self._cells]
        return Fronts(
            width=self.width,
            heights=self.front_heights,
            pivot_starts=pivot_starts,
            border_starts=border_starts,
            border=np.ascontiguousarray(ranks),
            in_parent=places(parents, ranks),
            cell_starts=_starts(np.bincount(leaves, minlength=len(self.pivots))),
            cells=np.argsort(leaves, kind="stable"),
            in_leaf=np.ascontiguousarray(np.where(self._cells >= 0, places(leaves[:, None], cell_ranks), -1)),
            lower_starts=_starts(self.pivots * (self.pivots + self.borders)),
            upper_starts=_starts(self.pivots * self.borders),
        )

    def delayed(self, fronts: Array) -> "Tree":
        """Return the tree in which the pivots of these `fronts` are left to their parents."""
        heights = self._heights + np.isin(self._owners, fronts)
        return Tree(self._cells, self._paths, self.levels, self.width, heights)
