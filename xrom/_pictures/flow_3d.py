"""A picture of one 3-D flow: the speed on three slices, the pressure on the surface, and each field on two slices."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from .._fem.space import Space
from .._mesh.cells import AXES
from .._mesh.mesh import Mesh, cell_type
from .._mesh.slicing import cut, fullest_level
from .._reduced.flows import Flows
from .._types import Array
from .common import arrow_rows, colors_of, is_stretched, label_axes, plain_text
from .surfaces import draw_surface, facets
from .windows import among, cells_within, sides_within

_ARROWS = 26  # along the longer side of a slice
_LEVELS = 64


def _draw_slice(
    axes: Any, mesh: Mesh, values: Array, velocity: Array, axis: int, colors: ScalarMappable, window: Array
) -> None:
    """Draw some nodal `values` and the flow's arrows, on the plane across one `axis` that cuts the most cells."""
    level = fullest_level(mesh, axis)
    plane = [other for other in range(3) if other != axis]
    found = cut(mesh, axis, level)
    places = found.values(mesh.nodes).reshape(-1, 3)[:, plane]
    flow = found.values(velocity).reshape(-1, 3)
    triangles = Triangulation(places[:, 0], places[:, 1], np.arange(len(places)).reshape(-1, 3))
    # Gouraud shading would mix the corners' colours, and across a coarse cell that gives some that are not on the bar.
    levels = np.linspace(*colors.get_clim(), num=_LEVELS + 1)
    shown = found.values(values[:, None]).ravel()
    axes.tricontourf(triangles, shown, levels, norm=colors.norm, cmap=colors.cmap, extend="both")

    rows = arrow_rows(places, _ARROWS)
    along = flow[rows][:, plane]
    if (fastest := np.linalg.norm(along, axis=1).max()) > 1e-6 * abs(velocity).max():
        axes.quiver(*places[rows].T, *along.T, color="white", scale=fastest * _ARROWS, width=0.003, minlength=0)
    label = 0.0 if abs(level) < 1e-5 * np.ptp(mesh.nodes[:, axis]) else level
    axes.set_title(f"{AXES[axis]} = {label:.4g}")
    ends = np.array([places.min(axis=0), places.max(axis=0)]).clip(*window[:, plane])
    ends = ends if np.ptp(ends, axis=0).all() else window[:, plane]
    axes.set(xlim=ends[:, 0], ylim=ends[:, 1])
    label_axes(axes, (AXES[plane[0]], AXES[plane[1]]), stretched=is_stretched(np.ptp(ends, axis=0)))


def flow_figure_3d(flow: Flows, space: Space, window: Array) -> Figure:
    """Return the figure of one 3-D flow: its speed on slices, and its pressure on the walls."""
    is_shown = cells_within(space.mesh, window)
    velocity = flow.velocity()[0]
    mesh = space.mesh
    case = flow.model.case
    fields = len(case.transported)
    figure = Figure((11, 7 + 2.8 * fields), layout="constrained")
    speed = np.linalg.norm(velocity, axis=1)
    fluid = _part(mesh, among(space.fluid_cells, is_shown))
    speeds = ScalarMappable(Normalize(0, speed[fluid.cells].max() or 1.0))
    grid = figure.add_gridspec(2 + fields, 2, height_ratios=(2, 1, *[1] * fields))
    panels = [figure.add_subplot(grid[place]) for place in ((0, 0), (1, 0), (1, 1))]
    thinnest_first = np.argsort(np.ptp(window, axis=0), kind="stable").tolist()  # It gets the large panel.
    for axes, axis in zip(panels, thinnest_first, strict=True):
        _draw_slice(axes, fluid, speed, velocity, axis, speeds, window)
    figure.colorbar(speeds, ax=panels[1:], label="speed", location="bottom", shrink=0.5)
    _draw_pressure(figure, figure.add_subplot(grid[0, 1], projection="3d"), flow, space, window)
    for row, name in enumerate(case.transported, start=2):
        values = flow.field(name)[0]
        own = _part(mesh, among(case.scalars[name].cells, is_shown))
        least = values[own.cells].min()
        colors = ScalarMappable(Normalize(least, least + (np.ptp(values[own.cells]) or 1.0)), colors_of(name))
        pair = [figure.add_subplot(grid[row, column]) for column in range(2)]
        for axes, axis in zip(pair, thinnest_first, strict=False):
            _draw_slice(axes, own, values, velocity, axis, colors, window)
        figure.colorbar(colors, ax=pair, label=plain_text(name), location="bottom", shrink=0.5)
    return figure


def _part(mesh: Mesh, cells: Array) -> Mesh:
    """Return a mesh of only some `cells`, with all the nodes."""
    return Mesh(mesh.nodes, mesh.cells[cells], {}, {})


def _draw_pressure(figure: Figure, axes: Any, flow: Flows, space: Space, window: Array) -> None:
    """Draw the gauge pressure on the surface of one flow's own shape, with its colour bar."""
    mesh = space.mesh
    sides = sides_within(mesh, space.wetted, window)
    triangles = facets(mesh, sides)
    cells = sides // len(cell_type(mesh).sides)
    gauge_pressure = flow.model.case.layout.pressure(flow.state(0))
    coefficients = gauge_pressure.reshape(space.n_cells, -1) * flow.model.case.densities(flow.values)
    basis = space.pressure_values(cells[:, None], mesh.nodes[triangles].mean(axis=2))
    pressure = np.vecdot(basis, coefficients[cells, None]).ravel()
    shading = ScalarMappable(Normalize(*np.quantile(pressure, [0.01, 0.99])), "plasma")
    draw_surface(axes, mesh, triangles.reshape(-1, 3), shading.to_rgba(pressure), window)
    figure.colorbar(shading, ax=axes, label="pressure", extend="both", shrink=0.8)
