"""One mesh from several parts that each have their own points, such as the zones of a CGNS file."""

from collections.abc import Iterator

import numpy as np

from ..._numerics.links import linked
from ..._numerics.lists import Lists
from ..._types import Array
from .elements import Block, MeshFile, gathered, mesh_file
from .roles import Roles

_NEAR = 1e-3  # of the distance to the next point. Points so near each other are one.
_MOST_MEETING = 8  # parts at one point


def _shared_points(points: Array, parts: Array) -> Array:
    """Return, for each point, the first at the same place. Points of one of the `parts` stay apart."""
    from scipy.spatial import KDTree

    places, place_of = np.unique(points, axis=0, return_inverse=True)  # A tree is slow on many equal points.
    gaps, nearest = KDTree(places).query(places, k=min(_MOST_MEETING + 1, len(places)))
    is_near = gaps < _NEAR * gaps[:, -1:]
    is_near &= gaps < 1e-6 * abs(points).max()
    cluster = linked(np.nonzero(is_near)[0], nearest[is_near], len(places))[place_of.ravel()]
    _, first = np.unique(cluster, return_index=True)
    leaders = first[cluster]
    return np.where(parts[leaders] != parts, leaders, np.arange(len(points)))


def _renumbered(part: MeshFile, rows: Array) -> Iterator[Block]:
    """Yield the blocks of a `part`, whose points have these `rows` in the whole."""

    def moved(numbers: Array) -> Array:
        if numbers.min(initial=0) < 0:
            raise ValueError("an element has a node that the file lacks")
        return rows[numbers]

    for block in part.blocks:
        yield block._replace(nodes=moved(block.nodes))
    for polygons in part.polygons:
        yield polygons._replace(corners=Lists(moved(polygons.corners.values), polygons.corners.sizes))
    for polyhedra in part.polyhedra:
        yield polyhedra._replace(faces=Lists(moved(polyhedra.faces.values), polyhedra.faces.sizes))


def joined(parts: list[MeshFile]) -> MeshFile:
    """Return one mesh of some `parts`, which are joined where their points coincide."""
    if len(parts) == 1:
        return parts[0]
    points = np.vstack([part.points for part in parts])
    sizes = [len(part.points) for part in parts]
    shared = _shared_points(points, np.repeat(np.arange(len(parts)), sizes))
    blocks: list[Block] = []
    node_sets = []
    for part, rows in zip(parts, np.split(shared, np.cumsum(sizes)[:-1]), strict=True):
        blocks += _renumbered(part, rows)
        node_sets += [(name, rows[members]) for name, members in part.node_sets.items()]
    roles = {name: role for part in parts for name, role in part.roles.boundaries.items()}
    return mesh_file(points, blocks, gathered(node_sets), Roles(roles))
