"""A picture of a mesh that names its regions and boundaries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._errors import listing
from .._mesh.mesh import Mesh, cell_centers, cell_type, outline, side_count, side_nodes
from .._runtime.files import StrPath
from .._types import Array
from .common import label_axes, plain_text, save_figure
from .surfaces import draw_surface, facets
from .windows import sides_within, window_of

_MOST_NAMES = 60
_MOST_OUTLINED_CELLS = 20_000


def _most_central(points: Array) -> tuple[float, float]:
    """Return the one of some plane `points` that is nearest to their mean."""
    x, y = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
    return x, y


def _lines(mesh: Mesh, sides: Array) -> Array:
    """Return the places (sides, 3, 2) of each side's first end, its middle and its other end."""
    return mesh.nodes[side_nodes(mesh, sides)[:, [0, 2, 1]]]


def cell_rings(mesh: Mesh) -> Array:
    """Return the places (cells, nodes, 2) of the nodes around each cell of a plane mesh, in order."""
    corners = cell_type(mesh).corners
    around_a_cell = [node for side in range(corners) for node in (side, side + corners)]
    return mesh.nodes[mesh.cells[:, around_a_cell]]


def draw_mesh(mesh: Mesh, path: StrPath, zoom: Any = None) -> None:
    """Save a picture of a mesh, or of the part that a user's `zoom` asks for, that names its regions and boundaries."""
    window = window_of(mesh, zoom)
    save_figure(
        _plane_figure(mesh, window, is_zoomed=zoom is not None)
        if mesh.nodes.shape[1] == 2
        else _figure_3d(mesh, window),
        path,
    )


def _figure_3d(mesh: Mesh, window: Array) -> Figure:
    """Return the figure of a 3-D mesh from two opposite sides. It is translucent, so that a body inside shows."""
    figure = Figure((12, 6), layout="constrained")
    colors = np.zeros((side_count(mesh), 4))
    colors[outline(mesh)] = (0.7, 0.7, 0.7, 0.15)
    legend = []
    surfaces = _largest_first(mesh.boundaries)
    for number, (name, sides) in enumerate(surfaces[:_MOST_NAMES]):
        color = colormaps["tab10" if len(surfaces) <= 10 else "tab20"](number % 20)
        hides_the_others = number == 0 and len(surfaces) > 1
        colors[sides] = (*color[:3], 0.2 if hides_the_others else 0.7)
        legend.append(Patch(color=color, label=plain_text(name)))
    sides = sides_within(mesh, np.flatnonzero(colors[:, 3]), window)
    triangles = facets(mesh, sides)
    for number, (elevation, azimuth) in enumerate([(25, -60), (-25, 120)], 1):
        axes = figure.add_subplot(1, 2, number, projection="3d", elev=elevation, azim=azimuth)
        draw_surface(axes, mesh, triangles.reshape(-1, 3), np.repeat(colors[sides], triangles.shape[1], axis=0), window)
    if legend:
        figure.legend(legend, [str(patch.get_label()) for patch in legend], loc="outside right upper")
    if mesh.regions:
        figure.suptitle(plain_text(f"Regions: {listing(list(mesh.regions))}"))
    return figure


def _plane_figure(mesh: Mesh, window: Array, *, is_zoomed: bool) -> Figure:
    """Return the figure of a plane mesh. A very long one is stretched across."""
    aspect = float(np.divide(*np.ptp(window, axis=0)))
    height = float(np.clip(1.6 + 10 / aspect, 3, 10))
    figure = Figure((11, height), layout="constrained")
    axes = figure.subplots()
    _draw_regions(axes, mesh)
    axes.add_collection(LineCollection(list(_lines(mesh, outline(mesh))), colors="black"))
    _draw_boundaries(axes, mesh)
    axes.margins(0.08, 0.2)
    if is_zoomed:
        axes.set(xlim=window[:, 0], ylim=window[:, 1])
    label_axes(axes, ("x", "y"), stretched=not 1 / 12 < aspect < 12)
    return figure


def _draw_regions(axes: Axes, mesh: Mesh) -> None:
    """Draw a plane mesh's cells, with each region shaded and named."""
    rings = cell_rings(mesh)
    shades = np.tile([0.96, 0.96, 0.96, 1], (len(rings), 1))
    for number, (name, cells) in enumerate(_largest_first(mesh.regions)[:_MOST_NAMES]):
        shades[cells] = colormaps["Pastel1"](number % 8)
        box = {"facecolor": shades[cells[0]], "edgecolor": "grey"}
        axes.annotate(plain_text(name), _most_central(cell_centers(mesh)[cells]), ha="center", style="italic", bbox=box)
    width = 0.3 if len(rings) <= _MOST_OUTLINED_CELLS else 0
    axes.add_collection(PolyCollection(list(rings), facecolors=shades, edgecolors="darkgrey", linewidths=width))


def _draw_boundaries(axes: Axes, mesh: Mesh) -> None:
    """Draw a plane mesh's boundaries in colours, each with a label that points inwards."""
    curves = _largest_first(mesh.boundaries)
    for number, (name, sides) in enumerate(curves[:_MOST_NAMES]):
        lines = _lines(mesh, sides)
        color = colormaps["tab10"](number % 10)
        axes.add_collection(LineCollection(list(lines), colors=color, linewidths=3))
        place = _most_central(lines[:, 1])
        on_the_left = place[0] < np.mean(axes.dataLim.intervalx)
        axes.annotate(
            plain_text(name),
            place,
            (12 if on_the_left else -12, 22 if number % 2 else -28),
            ha="left" if on_the_left else "right",
            textcoords="offset points",
            color=color,
            weight="bold",
            bbox={"facecolor": "white", "edgecolor": color},
            arrowprops={"arrowstyle": "-", "color": color},
        )


def _largest_first(groups: Mapping[str, Array]) -> list[tuple[str, Array]]:
    """Return the groups that are not empty, from the largest down, so that small ones are drawn on top."""
    filled = [(name, members) for name, members in groups.items() if len(members)]
    return sorted(filled, key=lambda group: len(group[1]), reverse=True)
