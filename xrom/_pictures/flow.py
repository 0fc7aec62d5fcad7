"""A picture of one flow."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from .._case.unknowns import SWIRL, TEMPERATURE
from .._fem.probe import inside
from .._fem.space import Space
from .._mesh.mesh import cell_type
from .._reduced.flows import Flows
from .._runtime.files import StrPath
from .._types import Array
from .common import colors_of, fan, is_stretched, label_axes, plain_text, save_figure
from .flow_3d import flow_figure_3d
from .windows import among, cells_within, window_of

_WIDE = 1.8  # times its height
_SOLID = ListedColormap(["0.8"])


def draw_flow(flow: Flows, path: StrPath, zoom: Any = None) -> None:
    """Save a picture of one flow, or of the part that a user's `zoom` asks for."""
    case = flow.model.case
    space = flow.model.space_at(flow.values[0])
    window = window_of(space.mesh, zoom)
    figure = (_plane_figure if case.dimension == 2 else flow_figure_3d)(flow, space, window)
    if len(case.parameters.names) <= 6:
        figure.suptitle(case.parameters.describe(flow.values[0]))
    save_figure(figure, path)


def _panels(extents: Array, count: int) -> tuple[Figure, list[Any]]:
    """Return a figure with so many panels for a domain with these `extents`: in a column if it is wide."""
    aspect = float(np.divide(*extents))
    if aspect > _WIDE:
        figure = Figure((10, count * (0.8 + 8 / min(aspect, 8))), layout="constrained")
        return figure, [figure.add_subplot(count, 1, number + 1) for number in range(count)]
    columns = 2 if count in (2, 4) else 3
    rows = math.ceil(count / columns)
    figure = Figure((5 * columns, 4.3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _draw_streamlines(axes: Any, flow: Flows, space: Space, window: Array) -> None:
    """Draw the streamlines of the flow in the plane."""
    low, high = window
    wide = np.divide(*(high - low)) > _WIDE
    x, y = (np.linspace(a, b, count) for a, b, count in zip(low, high, (320, 80) if wide else (160, 160), strict=True))
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    velocity = np.full(grid.shape, np.nan)
    within = inside(space, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    velocity[within] = flow.velocity_at(grid[within])[0, :, :2]
    density = (2, 0.8) if wide else 1.3
    axes.streamplot(x, y, *velocity.transpose(2, 0, 1), color="white", linewidth=0.6, arrowsize=0.6, density=density)


def _plane_figure(flow: Flows, space: Space, window: Array) -> Figure:
    """Return the figure of a 2-D flow: streamlines over the speed, the pressure, and then each scalar."""
    case = flow.model.case
    nodes = space.mesh.nodes
    low, high = window
    is_shown = cells_within(space.mesh, window)
    figure, panels = _panels(high - low, 2 + len(case.scalars))

    def triangles(cells: Array) -> Triangulation:
        corners = case.mesh.cells[cells][:, fan(cell_type(case.mesh).corners)].reshape(-1, 3)
        return Triangulation(nodes[:, 0], nodes[:, 1], corners)

    def shade(axes: Any, label: str, values: Array, extend: str = "neither", **options: Any) -> None:
        cells = np.arange(space.n_cells) if label == TEMPERATURE else space.fluid_cells
        if len(cells) < space.n_cells:
            axes.tripcolor(triangles(case.solid_cells), np.zeros(len(nodes)), shading="gouraud", cmap=_SOLID)
        shown = values[case.mesh.cells[among(cells, is_shown)]]
        options = {"vmin": shown.min(), "vmax": shown.max()} | options
        shading = axes.tripcolor(triangles(cells), values, shading="gouraud", **options)
        figure.colorbar(shading, label=plain_text(label), extend=extend)

    velocity = flow.velocity()[0]
    shade(panels[0], "speed in the plane" if case.swirls else "speed", np.linalg.norm(velocity[:, :2], axis=1))
    _draw_streamlines(panels[0], flow, space, window)
    pressure = flow.pressure_at(nodes)[0]
    # A corner's peak would wash out the rest.
    least, most = np.quantile(pressure[np.unique(case.mesh.cells[among(space.fluid_cells, is_shown)])], [0.01, 0.99])
    shade(panels[1], "pressure", pressure, "both", cmap="plasma", vmin=least, vmax=most)
    for axes, name in zip(panels[2:], case.scalars, strict=True):
        shade(axes, name, velocity[:, 2] if name == SWIRL else flow.field(name)[0], cmap=colors_of(name))
    for axes in panels:
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        label_axes(axes, ("x", "radius") if case.axisymmetric else ("x", "y"), stretched=is_stretched(high - low))
    return figure
