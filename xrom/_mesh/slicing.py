"""A plane through a 3-D mesh, as triangles on which nodal fields are interpolated linearly."""

from typing import NamedTuple

import numpy as np

from .._types import Array
from .mesh import Mesh, cell_type

# By how many of a tetrahedron's corners, sorted by height, lie below the plane: the edges that its triangles span.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Slice(NamedTuple):
    """The triangles in which a plane meets a mesh. Each corner of each triangle lies between two nodes."""

    cells: Array  # (triangles,)
    ends: Array  # (triangles, 3, 2)
    shares: Array  # (triangles, 3): of the second end

    def values(self, nodal: Array) -> Array:
        """Return a field `nodal` (nodes, ...) at the triangles' corners: (triangles, 3, ...)."""
        shares = self.shares.reshape(*self.shares.shape, *[1] * (nodal.ndim - 1))
        return (1 - shares) * nodal[self.ends[..., 0]] + shares * nodal[self.ends[..., 1]]


def cut(mesh: Mesh, axis: int, level: float) -> Slice:
    """Return the slice of a mesh where the coordinate along `axis` equals `level`.

    Each cell is taken as the flat tetrahedra between its centre, a side's middle, an edge's middle and a corner.
    """
    kind = cell_type(mesh)
    heights = mesh.nodes[:, axis] - level
    crossed = np.flatnonzero((heights[mesh.cells].min(axis=1) < 0) & (heights[mesh.cells].max(axis=1) >= 0))
    count = kind.side_corners
    pieces = [
        (side[(edge + step) % count], side[count + edge], side[-1], kind.nodes - 1)
        for side in kind.sides
        for edge, step in np.ndindex(count, 2)
    ]
    nodes = mesh.cells[crossed][:, pieces].reshape(-1, 4)
    cells = np.repeat(crossed, len(pieces))
    nodes = np.take_along_axis(nodes, heights[nodes].argsort(axis=1), axis=1)
    below = (heights[nodes] < 0).sum(axis=1)
    cut_edges = [nodes[below == number][:, edges] for number, edges in _CUTS.items()]
    ends = np.concatenate([edges.reshape(-1, 3, 2) for edges in cut_edges])
    owners = np.concatenate([np.repeat(cells[below == number], len(edges)) for number, edges in _CUTS.items()])
    low, high = np.moveaxis(heights[ends], -1, 0)
    return Slice(owners, ends, low / (low - high))


def fullest_level(mesh: Mesh, axis: int) -> float:
    """Return where a plane across the `axis` meets the most of the mesh, preferring the middle if it is close."""
    places = mesh.nodes[mesh.cells, axis]
    low = places.min(axis=1)
    high = places.max(axis=1)
    offsets = np.linspace(-0.45, 0.45, 19) + 1e-7
    middle = (low.min() + high.max()) / 2
    levels = middle + offsets * (high.max() - low.min())
    areas = np.ptp(mesh.nodes[mesh.cells], axis=1).prod(axis=1) / (high - low)
    totals = ((low < levels[:, None]) & (high >= levels[:, None])) @ areas
    return float(levels[np.where(totals >= 0.65 * totals.max(), abs(offsets), 1).argmin()])
