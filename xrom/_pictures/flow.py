"""A picture of one flow."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from .._fem.probe import inside
from .._mesh.mesh import cell_type
from .._reduced.flows import Flows
from .._runtime.files import StrPath
from .common import fan, is_stretched, label_axes, save_figure
from .flow_3d import flow_figure_3d


def draw_flow(flow: Flows, path: StrPath) -> None:
    """Save a picture of one flow."""
    case = flow.model.case
    figure = _plane_figure(flow) if case.dimension == 2 else flow_figure_3d(flow)
    if len(case.parameters.names) <= 6:
        figure.suptitle(case.parameters.describe(flow.values[0]))
    save_figure(figure, path)


def _plane_figure(flow: Flows) -> Figure:
    """Return the figure of a 2-D flow: streamlines over the speed, and the pressure."""
    case = flow.model.case
    space = flow.model.space_at(flow.values[0])
    nodes = space.mesh.nodes
    cells = case.mesh.cells
    corners = cell_type(case.mesh).corners
    triangles = Triangulation(nodes[:, 0], nodes[:, 1], cells[:, fan(corners)].reshape(-1, 3))
    low = nodes.min(axis=0)
    high = nodes.max(axis=0)
    aspect = float(np.divide(*(high - low)))
    wide = aspect > 1.8
    figure = Figure((10, 1.6 + 16 / min(aspect, 8)) if wide else (10, 4.3), layout="constrained")
    above, below = figure.subplots(2, 1) if wide else figure.subplots(1, 2)

    shading = above.tripcolor(triangles, np.linalg.norm(flow.velocity()[0], axis=1), shading="gouraud")
    figure.colorbar(shading, label="speed")
    x, y = (np.linspace(a, b, count) for a, b, count in zip(low, high, (320, 80) if wide else (160, 160), strict=True))
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    velocity = np.full(grid.shape, np.nan)
    within = inside(space, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    velocity[within] = flow.velocity_at(grid[within])[0]
    above.streamplot(
        x,
        y,
        *velocity.transpose(2, 0, 1),
        color="white",
        linewidth=0.6,
        arrowsize=0.6,
        density=(2, 0.8) if wide else 1.3,
    )

    pressure = flow.pressure_at(nodes)[0]
    least, most = np.quantile(pressure, [0.01, 0.99])  # A corner's peak would wash out the rest.
    shading = below.tripcolor(triangles, pressure, shading="gouraud", cmap="plasma", vmin=least, vmax=most)
    figure.colorbar(shading, label="pressure", extend="both")
    for axes in (above, below):
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        label_axes(axes, ("x", "radius") if case.axisymmetric else ("x", "y"), stretched=is_stretched(high - low))
    return figure
