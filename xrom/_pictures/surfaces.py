"""Drawing the sides of a 3-D mesh."""

from typing import Any

import numpy as np
from matplotlib.colors import LightSource
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from .._mesh.mesh import Mesh, cell_type, side_nodes
from .._types import Array
from .common import fan


def facets(mesh: Mesh, sides: Array) -> Array:
    """Return the nodes of the flat triangles that cover each side: (sides, triangles, 3)."""
    return side_nodes(mesh, sides)[:, fan(cell_type(mesh).side_corners)]


def draw_surface(axes: Any, mesh: Mesh, triangles: Array, colors: Array, window: Array) -> None:
    """Draw `triangles` (n, 3) of the mesh's nodes in their `colors` (n, 4), shaded a little to show the shape."""
    corners = mesh.nodes[triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + np.finfo(float).tiny
    shaded = colors.copy()
    shaded[:, :3] *= 0.72 + 0.28 * abs(normals @ LightSource(120, 50).direction)[:, None]
    edges = shaded * [1, 1, 1, 0] + (shaded[:, 3:] == 1) * [0, 0, 0, 1]  # They close the seams between opaque ones.
    axes.add_collection3d(Poly3DCollection(corners, facecolors=shaded, edgecolors=edges, linewidths=0.3))
    low, high = window
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]), xlabel="x", ylabel="y", zlabel="z")
    shown = (high - low).clip((high - low).max() / 12)
    axes.set_box_aspect(shown, zoom=0.9)
    if (shown > high - low).any():
        axes.set_title("not to scale", fontsize="small")
    for axis, extent in zip((axes.xaxis, axes.yaxis, axes.zaxis), high - low, strict=True):
        axis.get_major_locator().set_params(nbins=max(1, round(5 * extent / (high - low).max())))
