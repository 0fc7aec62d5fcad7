"""Windows: the parts of a domain that a picture may be zoomed to. Each is its two far corners, (2, dimension)."""

from typing import Any

import numpy as np

from .._errors import XromError, brief, is_number, unknown
from .._mesh.mesh import Mesh, outline, side_nodes
from .._numerics.links import pieces
from .._types import Array

_MARGIN = 0.4  # around a boundary or a region, of its longest side
_SMALL_BODY = 0.25  # of the domain's longest side
_WAKE = 1.0  # the margin around a small body


def around(points: Array, nodes: Array, margin: float = _MARGIN) -> Array:
    """Return a window around some `points`, which does not leave the box of all the `nodes`."""
    reach = margin * np.ptp(points, axis=0).max()
    window = np.array([points.min(axis=0) - reach, points.max(axis=0) + reach])
    return window.clip(nodes.min(axis=0), nodes.max(axis=0))


def named_nodes(mesh: Mesh) -> dict[str, Array]:
    """Return the nodes of each boundary and region. A boundary comes before a region with its name."""
    nodes = {name: side_nodes(mesh, sides).ravel() for name, sides in mesh.boundaries.items()}
    nodes |= {name: mesh.cells[cells].ravel() for name, cells in mesh.regions.items() if name not in nodes}
    return {name: own for name, own in nodes.items() if len(own)}


def around_the_bodies(mesh: Mesh) -> Array | None:
    """Return a window on the bodies in a flow, if there are any and they would be lost in the whole domain."""
    sides = side_nodes(mesh, outline(mesh))
    piece = pieces(sides)
    outermost = piece[mesh.nodes[sides, 0].min(axis=1).argmin()]
    points = mesh.nodes[sides[piece != outermost].ravel()]
    if not len(points) or np.ptp(points, axis=0).max() > _SMALL_BODY * np.ptp(mesh.nodes, axis=0).max():
        return None
    return around(points, mesh.nodes, _WAKE)


def window_of(mesh: Mesh, zoom: Any) -> Array:
    """Return the window that a user's `zoom` asks for: a name, or the ends of a range along each axis in turn."""
    whole = around(mesh.nodes, mesh.nodes)
    if zoom is None:
        return whole
    if isinstance(zoom, str):
        named = named_nodes(mesh)
        if zoom not in named:
            raise unknown("boundary or region", zoom, named)
        return around(mesh.nodes[named[zoom]], mesh.nodes)
    ends = np.array(zoom, dtype=object).ravel()
    if len(ends) != whole.size or not all(map(is_number, ends)) or not (ends[::2] < ends[1::2]).all():
        form = ", ".join(f"{axis} from, {axis} to" for axis in "xyz"[: whole.shape[1]])
        raise XromError(f"A zoom is a boundary, a region, or the rising ranges {form}; not {brief(zoom)}.")
    window = ends.astype(float).reshape(-1, 2).T
    if (window[0] >= whole[1]).any() or (window[1] <= whole[0]).any():
        extent = ", ".join(f"{end:.4g}" for end in whole.T.ravel())
        raise XromError(f"The zoom {brief(zoom)} misses the domain, which spans {extent}.")
    return window


def cells_within(mesh: Mesh, window: Array) -> Array:
    """Return whether each cell may reach into a `window`."""
    places = mesh.nodes[mesh.cells]
    return ((places.max(axis=1) >= window[0]) & (places.min(axis=1) <= window[1])).all(axis=1)


def among(cells: Array, is_shown: Array) -> Array:
    """Return those of some `cells` that are shown. If none is, return them all."""
    return cells[is_shown[cells]] if is_shown[cells].any() else cells


def sides_within(mesh: Mesh, sides: Array, window: Array) -> Array:
    """Return those of some `sides` whose middles are in a `window`. If none is, return them all."""
    middles = mesh.nodes[side_nodes(mesh, sides)[:, -1]]
    is_within = ((middles >= window[0]) & (middles <= window[1])).all(axis=1)
    return sides[is_within] if is_within.any() else sides
