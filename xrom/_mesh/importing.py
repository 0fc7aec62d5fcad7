"""From a mesh file's elements, of any kinds and orders, to cells of one kind and of at most second order."""

from collections.abc import Iterator

import numpy as np

from .. import _elements_3d as elements_3d
from .._errors import XromError
from .._numerics.lists import find_rows, same_rows
from .._readers.meshes.elements import LINE, QUADRILATERAL, TRIANGLE, Elements, MeshFile
from .._types import Array
from . import splitting
from .arrays_2d import edge_keys, in_its_plane, sides_of
from .arrays_3d import complete_mesh_3d
from .building import checked_points, middle_weights
from .conforming import conforming, groups_through
from .limits import check_count
from .mesh import AxisymmetricMesh, Mesh

_HALVES = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[1, 2, 3, 5, 6, 8], [1, 3, 0, 8, 7, 4]]])
"""The six nodes of each half of a quadrilateral, for each diagonal."""


def import_mesh(file: MeshFile, scale: float) -> Mesh:
    """Return the checked mesh of what a reader found in a `file`, with its coordinates times `scale`."""
    file = conforming(file)
    d = max((block.dimension for block in file.blocks if len(block.nodes)), default=0)
    if d < 2:
        raise XromError(
            "It has no triangles or quadrilaterals, and no 3-D cells. In Gmsh, add a Physical Surface and mesh in "
            "2-D, or add a Physical Volume and mesh in 3-D."
        )
    blocks = [block for block in file.blocks if block.dimension == d and len(block.nodes)]
    cells, number = _without_repeats(blocks)
    check_count(len(cells))
    mesh = (_plane_mesh if d == 2 else _mesh_3d)(file, scale, blocks, cells, number)
    return AxisymmetricMesh(**vars(mesh)) if file.roles.axisymmetric else mesh


def _distinct(blocks: list[Elements], cells: Array) -> Iterator[tuple[Elements, Array]]:
    """Yield each block with only its share of the distinct `cells`, and which of those they are."""
    start = 0
    for block in blocks:
        own = np.flatnonzero((cells >= start) & (cells < start + len(block.nodes)))
        if len(own):
            yield block._replace(nodes=block.nodes[cells[own] - start]), own
        start += len(block.nodes)


def _regions(blocks: list[Elements], parents: Array, number: Array) -> dict[str, Array]:
    return {name: np.flatnonzero(np.isin(parents, number[rows])) for name, rows in _groups(blocks).items()}


def _mesh_3d(file: MeshFile, scale: float, blocks: list[Elements], cells: Array, number: Array) -> Mesh:
    """Return the mesh of a file's 3-D cells, with its faces' groups as the boundaries."""
    points = scale * checked_points(file.points)
    kept = list(_distinct(blocks, cells))
    if points.shape[1] != 3:
        raise XromError("It is damaged: it has 3-D cells, but points with two coordinates. Save it again.")
    middles = [part for block, _ in kept for part in splitting.given_middles(points, block)]
    whole = len({block.corners for block in blocks}) == 1 and blocks[0].corners in (4, 8)
    parts = []
    diagonals = []
    for count in {block.corners for block, _ in kept}:
        alike = [(block.nodes[:, :count], own) for block, own in kept if block.corners == count]
        corners, parents = map(np.concatenate, zip(*alike, strict=True))
        if not whole:
            diagonals += splitting.diagonal_middles(points, corners, middles)
            corners, rows = splitting.tetrahedra(corners)
            parents = parents[rows]
        parts.append((corners, parents))
    corners, parents = map(np.concatenate, zip(*parts, strict=True))
    regions = _regions(blocks, parents, number)
    return Mesh(
        *complete_mesh_3d(points, corners, middles + diagonals, _surfaces(file, corners, list(regions)), regions)
    )


def _surfaces(file: MeshFile, cells: Array, regions: list[str]) -> dict[str, Array]:
    """Return the faces of each named surface of a 3-D mesh file, as `_curves` does for a 2-D one."""
    sides = cells[:, elements_3d.FACES[cells.shape[1]]]
    sides = sides.reshape(-1, sides.shape[2])
    members = dict[str, list[Array]]()
    for block in file.blocks:
        for name, rows in block.groups.items() if block.dimension == 2 else ():
            faces = block.nodes[rows, : block.corners]
            faces = splitting.triangles(faces).reshape(-1, 3) if sides.shape[1] == 3 else faces
            members.setdefault(name, []).append(faces[:, np.arange(sides.shape[1]) % faces.shape[1]])
    surfaces = {name: np.vstack(parts) for name, parts in members.items()}
    found = find_rows(np.vstack([sides[:0], *surfaces.values()]), sides) >= 0
    on_cells = np.split(found, np.cumsum([len(faces) for faces in surfaces.values()], dtype=int))
    surfaces = {
        name: faces if on.all() else faces[:0] for (name, faces), on in zip(surfaces.items(), on_cells, strict=False)
    }
    first, sets = same_rows(sides)
    return _with_node_sets(file, surfaces, sides[first[np.bincount(sets) == 1]], regions)


def _with_node_sets(file: MeshFile, named: dict[str, Array], outline: Array, regions: list[str]) -> dict[str, Array]:
    for name, members in file.node_sets.items():
        if name not in named and name not in regions and (within := np.isin(outline, members).all(axis=1)).any():
            named[name] = outline[within]
    return named


def _plane_mesh(file: MeshFile, scale: float, faces: list[Elements], cells: Array, number: Array) -> Mesh:
    """Return the mesh of a file's plane cells, with its lines' groups as the boundaries."""
    used = np.unique(np.concatenate([block.nodes.ravel() for block in faces]))
    points = scale * in_its_plane(file.points, used)
    kinds = {(block.corners, block.order, block.nodes.shape[1]) for block in faces}
    if len(kinds) == 1 and faces[0].order <= 2:
        nodes = np.vstack([block.nodes for block in faces])[cells]
        parents = np.arange(len(cells))
    else:
        points, nodes, parents = _of_one_kind(points, faces, cells)
    regions = _regions(faces, parents, number)
    return Mesh.from_arrays(points, nodes, _curves(file, sides_of(nodes), len(points), list(regions)), regions)


def _without_repeats(faces: list[Elements]) -> tuple[Array, Array]:
    """Return the rows of the distinct cells, and the distinct cell of each row, as a file may repeat cells.

    The rows are counted through all the blocks.
    """
    corners = np.vstack(
        [
            np.pad(block.nodes[:, : block.corners], ((0, 0), (0, 8 - block.corners)), constant_values=-1)
            for block in faces
        ]
    )
    first, same = same_rows(corners)
    return np.sort(first), np.argsort(np.argsort(first))[same]


def _groups(blocks: list[Elements]) -> dict[str, Array]:
    """Return the rows of each named group, counted through all the blocks."""
    return groups_through([block.groups for block in blocks], [len(block.nodes) for block in blocks])


def _curves(file: MeshFile, sides: Array, count: int, regions: list[str]) -> dict[str, Array]:
    """Return the edges of each named curve of a 2-D mesh file.

    A curve that strays from the cells' `sides` gets no edges, so it is refused only if a case names it.
    """
    lines = [block for block in file.blocks if block.corners == LINE]
    edges = np.vstack([np.zeros((0, 2), dtype=np.int64), *(block.nodes[:, :2] for block in lines)])
    keys, first, uses = np.unique(edge_keys(sides, count), return_index=True, return_counts=True)
    on_cells = np.isin(edge_keys(edges, count), keys)
    curves = {}
    for name, rows in _groups(lines).items():
        follows_the_cells = on_cells[rows].all()
        curves[name] = edges[rows] if follows_the_cells else edges[:0]
    return _with_node_sets(file, curves, sides[first[uses == 1]], regions)


def _second_order_places(points: Array, block: Elements) -> Array:
    """Return the coordinates of the cells' corners, and then of their sides' middles: (cells, 2 corners, 2)."""
    corners = block.corners
    order = block.order
    places = points[block.nodes]
    inner = corners + np.arange(corners * (order - 1)).reshape(corners, order - 1)
    sides = np.column_stack([np.arange(corners), inner, np.roll(np.arange(corners), -1)])
    return np.concatenate([places[:, :corners], middle_weights(order) @ places[:, sides]], axis=1)


def _halved(corners: Array, places: Array) -> tuple[Array, Array]:
    """Return quadrilaterals as pairs of triangles: their corners, and the coordinates of their nodes.

    The diagonal bends as the sides do, or thin curved cells would fold.
    """
    ring = places[:, :4]
    before = ring - np.roll(ring, 1, axis=1)
    after = np.roll(ring, -1, axis=1) - ring
    turns = before[..., 0] * after[..., 1] - before[..., 1] * after[..., 0]
    inward = turns * turns.sum(axis=1, keepdims=True) <= 0  # The diagonal must pass through such a corner.
    lengths = np.linalg.norm(ring[:, :2] - ring[:, 2:], axis=2)
    diagonal = np.where(inward.any(axis=1), inward.argmax(axis=1) % 2, lengths[:, 1] < 0.999 * lengths[:, 0])
    bend = (places[:, 4:].sum(axis=1) - ring.sum(axis=1)) / 2
    cell = np.arange(len(ring))
    middle = (ring[cell, diagonal] + ring[cell, diagonal + 2]) / 2 + bend
    nodes = _HALVES[diagonal]
    cell = cell[:, None, None]
    whole = np.concatenate([places, middle[:, None]], axis=1)
    return corners[cell, nodes[..., :3]].reshape(-1, 3), whole[cell, nodes].reshape(-1, 6, 2)


def _of_one_kind(points: Array, faces: list[Elements], cells: Array) -> tuple[Array, Array, Array]:
    """Return the points, second-order cells of one kind, and which of the distinct `cells` each came from."""
    mixed = {block.corners for block in faces} == {TRIANGLE, QUADRILATERAL}
    parts = []
    for block, parents in _distinct(faces, cells):
        corners = block.nodes[:, : block.corners]
        places = _second_order_places(points, block)
        if mixed and block.corners == QUADRILATERAL:
            corners, places = _halved(corners, places)
            parents = np.repeat(parents, 2)
        parts.append((corners, places, parents))
    corners, places, parents = (np.concatenate(column) for column in zip(*parts, strict=True))
    _, first, edge = np.unique(edge_keys(sides_of(corners), len(points)), return_index=True, return_inverse=True)
    middles = places[:, corners.shape[1] :].reshape(-1, 2)[first]
    return np.vstack([points, middles]), np.hstack([corners, len(points) + edge.reshape(corners.shape)]), parents
