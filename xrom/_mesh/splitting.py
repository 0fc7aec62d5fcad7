"""From a file's 3-D elements, of any kinds and orders, to hexahedra if all are that, and otherwise to tetrahedra.

A cell is split into the cones from its lowest-numbered corner over its other faces. A face of four corners is split
through its own lowest, so the two cells that share it agree.
"""

import numpy as np

from .. import _elements_3d as elements_3d
from .._numerics.lists import find_rows
from .._readers.meshes.elements import Elements
from .._types import Array
from .arrays_3d import Middles
from .building import middle_weights


def given_middles(points: Array, block: Elements) -> list[Middles]:
    """Return where a block's elements have the middles of their spans. Beyond second order, only the edges count."""
    nodes = block.nodes
    inner = block.order - 1
    middles = []
    for number, span in enumerate(block.spans if inner else ()):
        start = block.corners + number * inner
        if len(span) == 2:
            along = nodes[:, [span[0], *range(start, start + inner), span[1]]]
            middles.append(Middles(nodes[:, span], middle_weights(block.order) @ points[along]))
        elif inner == 1 and start < nodes.shape[1]:
            middles.append(Middles(nodes[:, span], points[nodes[:, start]]))
    return middles


def triangles(faces: Array) -> Array:
    """Return `faces` (faces, 3 or 4) as triangles (faces, 1 or 2, 3), cutting each from its lowest-numbered corner."""
    if faces.shape[1] == 3:
        return faces[:, None]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def tetrahedra(corners: Array) -> tuple[Array, Array]:
    """Of some cells of one kind; and which cell each came from."""
    apexes = corners.min(axis=1)
    parts = []
    parents = []
    for face in elements_3d.FACES[corners.shape[1]]:
        cells = np.flatnonzero((corners[:, face] != apexes[:, None]).all(axis=1))
        for bases in triangles(corners[cells][:, face]).swapaxes(0, 1):
            parts.append(np.column_stack([apexes[cells], bases]))
            parents.append(cells)
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.vstack(parts)[order], np.concatenate(parents)[order]


def diagonal_middles(points: Array, corners: Array, edges: list[Middles]) -> list[Middles]:
    """A diagonal of these cells bends as the `edges` around it do, or thin curved cells would fold."""
    known = [part for part in edges if part.corners.shape[1] == 2]
    if not known or corners.shape[1] == elements_3d.TETRAHEDRON:
        return []
    ends = np.vstack([part.corners for part in known])
    bends = np.vstack([np.vstack([part.places for part in known]) - points[ends].mean(axis=1), np.zeros(3)])

    def across(diagonals: Array, around: Array, share: float) -> Middles:
        bend = bends[find_rows(around.reshape(-1, 2), ends)].reshape(len(around), -1, 3).sum(axis=1)
        return Middles(diagonals, points[diagonals].mean(axis=1) + share * bend)

    faces = np.vstack([corners[:, face] for face in elements_3d.FACES[corners.shape[1]] if len(face) == 4])
    middles = [across(triangles(faces)[:, 1, :2], np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1), 1 / 2)]
    if corners.shape[1] == elements_3d.HEXAHEDRON:
        opposite = corners[np.arange(len(corners)), np.array([6, 7, 4, 5, 2, 3, 0, 1])[corners.argmin(axis=1)]]
        around = corners[:, elements_3d.EDGES_AS_IN_VTK[elements_3d.HEXAHEDRON]]
        middles.append(across(np.column_stack([corners.min(axis=1), opposite]), around, 1 / 4))
    return middles
