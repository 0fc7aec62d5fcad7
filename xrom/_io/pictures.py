"""Figures, drawn without pyplot so that they need no screen and leave the user's plots alone."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from .._fem.probe import inside
from .._types import Array
from .files import StrPath, replacing

if TYPE_CHECKING:
    from .._solution import Solution

_MOST_OUTPUTS = 12


def _save(figure: Figure, path: StrPath) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)


def draw_flow(flow: "Solution", path: StrPath) -> None:
    """Streamlines over the speed, and the pressure."""
    case, space = flow._problem._case, flow._problem._full.space
    nodes, cells, corners = case.mesh.nodes, case.mesh.cells, case.mesh._corners
    ring = [node for side in range(corners) for node in (side, side + corners)]
    fan = [(a, b, 2 * corners) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
    triangles = Triangulation(nodes[:, 0], nodes[:, 1], cells[:, fan].reshape(-1, 3))
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    aspect = float(np.divide(*(high - low)))
    wide = aspect > 1.8
    figure = Figure((10, 1.6 + 16 / min(aspect, 8)) if wide else (10, 4.3), layout="constrained")
    above, below = figure.subplots(*((2, 1) if wide else (1, 2)))

    shading = above.tripcolor(triangles, np.linalg.norm(flow.velocity(), axis=1), shading="gouraud")
    figure.colorbar(shading, label="speed")
    x, y = (np.linspace(a, b, count) for a, b, count in zip(low, high, (320, 80) if wide else (160, 160), strict=True))
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    velocity, within = np.full(grid.shape, np.nan), inside(space, grid.reshape(-1, 2)).reshape(grid.shape[:2])
    velocity[within] = flow.velocity_at(grid[within])
    above.streamplot(
        x,
        y,
        *velocity.transpose(2, 0, 1),
        color="white",
        linewidth=0.6,
        arrowsize=0.6,
        density=(2, 0.8) if wide else 1.3,
    )

    pressure = flow.pressure_at(nodes)
    least, most = np.quantile(pressure, [0.01, 0.99])  # A corner's peak would wash out the rest.
    shading = below.tripcolor(triangles, pressure, shading="gouraud", cmap="RdBu_r", vmin=least, vmax=most)
    figure.colorbar(shading, label="pressure", extend="both")
    for axes in (above, below):
        axes.set(aspect="equal" if 1 / 8 < aspect < 8 else "auto", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if len(case.parameters.names) <= 6:
        figure.suptitle(case.parameters.describe(flow.parameters))
    _save(figure, path)


def draw_verification(errors: Mapping[str, Array], estimates: Array, tol: float, path: StrPath) -> None:
    """The errors' distributions, and the estimate against the true velocity error."""
    figure = Figure((10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, values in list(errors.items())[:_MOST_OUTPUTS]:
        known = np.sort(values[np.isfinite(values)]).clip(1e-16)
        left.step(known, np.arange(1, len(known) + 1) / len(values), where="post", label=_plain(name))
    left.axvline(tol, color="grey", linestyle=":")
    left.set(xscale="log", xlabel="relative error", ylabel="share of samples within it")
    left.legend(fontsize="small")
    right.loglog(errors["velocity"].clip(1e-16), estimates.clip(1e-16), ".")
    right.axline((tol, tol), (10 * tol, 10 * tol), color="grey", linestyle=":")
    right.set(xlabel="true velocity error", ylabel="error estimate")
    _save(figure, path)


def draw_study(outputs: Mapping[str, Array], indices: Mapping[str, Array], names: list[str], path: StrPath) -> None:
    """For each output its histogram, and its Sobol' `indices` (first order and total; value, low, high; m)."""
    shown = list(outputs)[:_MOST_OUTPUTS]
    figure = Figure((10, 0.4 + 2 * len(shown)), layout="constrained")
    for name, (left, right) in zip(shown, figure.subplots(len(shown), 2, squeeze=False), strict=True):
        values = outputs[name]
        pad = 1e-9 * abs(values).max() + 1e-300
        left.hist(values, bins=np.linspace(values.min() - pad, values.max() + pad, 41))
        left.set(xlabel=_plain(name), yticks=[])
        if name not in indices:
            right.set_axis_off()
            continue
        for shift, label, (value, low, high) in zip((-0.2, 0.2), ("first order", "total"), indices[name], strict=True):
            right.bar(np.arange(len(names)) + shift, value, 0.4, label=label)
            right.vlines(np.arange(len(names)) + shift, low, high, color="black")
        right.set_xticks(range(len(names)), names, rotation=90 * (len(names) > 8))
        right.set(ylabel="Sobol' index")
        right.legend(fontsize="small")
    _save(figure, path)


def _plain(text: str) -> str:
    """Users' names are not mathematics to typeset."""
    return text.replace("$", r"\$")
