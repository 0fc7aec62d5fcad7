"""A picture of a mesh in which each cell's colour shows its size."""

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .._fem.space import Space
from .._mesh.mesh import Mesh, cell_type, outline
from .._runtime.files import StrPath
from .._types import Array
from .common import label_axes, save_figure
from .mesh import cell_rings
from .surfaces import draw_surface, facets
from .windows import window_of

_THICKEST_LINE = 0.3  # points


def draw_cell_sizes(space: Space, path: StrPath) -> None:
    """Save a picture of a plane mesh's cells, or of a 3-D mesh's surface from two sides."""
    mesh = space.mesh
    sizes = space.plain_volume.sum(axis=0) ** (1 / space.dimension)
    scale = ScalarMappable(LogNorm(0.99 * sizes.min(), 1.01 * sizes.max()), "viridis")
    if space.dimension == 2:
        line_widths = _THICKEST_LINE * np.minimum(1, 100 * sizes / np.ptp(mesh.nodes, axis=0).max())
        figure = _plane_figure(mesh, scale.to_rgba(sizes), line_widths)
    else:
        figure = _figure_3d(mesh, scale.to_rgba(sizes))
    figure.colorbar(scale, ax=figure.axes, label="cell size", shrink=0.8)
    figure.suptitle(f"{len(mesh.cells):,} {cell_type(mesh).plural}")
    save_figure(figure, path)


def _plane_figure(mesh: Mesh, colors: Array, line_widths: Array) -> Figure:
    aspect = float(np.divide(*np.ptp(mesh.nodes, axis=0)))
    figure = Figure((12, float(np.clip(1.2 + 10 / aspect, 3, 10))), layout="constrained")
    axes = figure.subplots()
    cells = PolyCollection(list(cell_rings(mesh)), facecolors=colors, edgecolors="black", linewidths=line_widths)
    axes.add_collection(cells)
    axes.margins(0.02)
    label_axes(axes, ("x", "y"), stretched=not 1 / 12 < aspect < 12)
    return figure


def _figure_3d(mesh: Mesh, colors: Array) -> Figure:
    figure = Figure((12, 6), layout="constrained")
    sides = outline(mesh)
    triangles = facets(mesh, sides)
    of_sides = colors[sides // len(cell_type(mesh).sides)]
    for number, (elevation, azimuth) in enumerate([(25, -60), (-25, 120)], 1):
        axes = figure.add_subplot(1, 2, number, projection="3d", elev=elevation, azim=azimuth)
        draw_surface(
            axes, mesh, triangles.reshape(-1, 3), np.repeat(of_sides, triangles.shape[1], axis=0), window_of(mesh, None)
        )
    return figure
