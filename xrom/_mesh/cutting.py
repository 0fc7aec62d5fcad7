"""Curves inside the domain: cut open as walls with two faces, or crossed as sections."""

import numpy as np

from .._numerics.links import linked, pieces
from .._types import Array
from .mesh import Mesh, cell_type, side_nodes, twins


def both_faces(mesh: Mesh, sides: Array) -> Array:
    """Return these `sides`, with the sides that the inner ones meet."""
    others = twins(mesh)[sides]
    return np.union1d(sides, others[others >= 0])


def cut_open(mesh: Mesh, sides: Array) -> Mesh:
    """Return the mesh with a copy of the nodes of these inner `sides` for each face. A free end stays one node."""
    twin = twins(mesh)
    local = np.array(cell_type(mesh).sides)
    cut = np.zeros(len(twin), dtype=bool)
    cut[both_faces(mesh, sides)] = True
    flat = mesh.cells.ravel()

    def slots(some: Array) -> Array:
        """Where the sides' nodes stand in `flat`, in the order of their numbers."""
        cell, side = np.divmod(some, len(local))
        places = cell[:, None] * mesh.cells.shape[1] + local[side]
        return np.take_along_axis(places, flat[places].argsort(axis=1), axis=1)

    whole = np.flatnonzero(~cut & (twin >= 0))
    fans = linked(slots(whole), slots(twin[whole]), len(flat))
    affected = np.flatnonzero(np.isin(flat, side_nodes(mesh, sides)))
    _, first, fan = np.unique(fans[affected], return_index=True, return_inverse=True)
    originals = flat[affected[first]]
    copies = np.setdiff1d(np.arange(len(originals)), np.unique(originals, return_index=True)[1])
    numbers = originals.copy()
    numbers[copies] = len(mesh.nodes) + np.arange(len(copies))
    cells = flat.copy()
    cells[affected] = numbers[fan]
    boundaries = {name: np.concatenate([own, twin[own[cut[own]]]]) for name, own in mesh.boundaries.items()}
    return Mesh(
        np.vstack([mesh.nodes, mesh.nodes[originals[copies]]]),
        cells.reshape(mesh.cells.shape),
        mesh.regions,
        boundaries,
    )


def faces(mesh: Mesh, sides: Array) -> list[tuple[Array, Array]] | None:
    """Return the sides of the two faces of each piece of the inner `sides`, or None if they branch."""
    every = both_faces(mesh, sides)
    opened = cut_open(mesh, sides)
    nodes = side_nodes(opened, every)
    copied = np.arange(len(opened.nodes)) >= len(mesh.nodes)
    copied[side_nodes(mesh, every)[nodes >= len(mesh.nodes)]] = True
    sheet = pieces(np.where(copied[nodes], nodes, nodes[:, -1:]))  # A free end would join the two faces.
    opposite = sheet[np.searchsorted(every, twins(mesh)[every])]
    pairs = np.unique(np.column_stack([sheet, opposite]), axis=0)
    if len(pairs) != sheet.max() + 1 or (pairs[:, 0] == pairs[:, 1]).any():
        return None
    return [(every[sheet == a], every[sheet == b]) for a, b in pairs if a < b]
