"""Charts of the studies: verification, uncertainty, calibration and trade-offs."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._runtime.files import StrPath
from .._types import Array
from .common import plain_text, save_figure

_MOST_OUTPUTS = 12
_MOST_PARAMETERS = 8


def draw_verification(errors: Mapping[str, Array], estimates: Array, tol: float, path: StrPath) -> None:
    """Draw the distributions of the errors, and the velocity's estimated error against its true one."""
    figure = Figure((11.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, values in list(errors.items())[:_MOST_OUTPUTS]:
        known = np.sort(values[np.isfinite(values)]).clip(1e-16)
        left.step(known, np.arange(1, len(known) + 1) / len(values), where="post", label=plain_text(name))
    left.axvline(tol, color="grey", linestyle=":", label="tolerance")
    left.set(xscale="log", xlabel="relative error", ylabel="share of samples within it")
    figure.legend(*left.get_legend_handles_labels(), fontsize="small", loc="outside left upper")
    right.loglog(errors["velocity"].clip(1e-16), estimates.clip(1e-16), ".", label="samples")
    right.axline((tol, tol), (10 * tol, 10 * tol), color="grey", linestyle="--", label="estimate = error")
    right.set(xlabel="true velocity error", ylabel="error estimate")
    right.legend(fontsize="small", loc="upper left")
    save_figure(figure, path)


def draw_study(outputs: Mapping[str, Array], indices: Mapping[str, Array], names: list[str], path: StrPath) -> None:
    """Draw each output's histogram, and its Sobol' indices.

    An output's `indices` have the axes (first order or total; value, low or high; parameter).
    """
    shown = list(outputs)[:_MOST_OUTPUTS]
    figure = Figure((10, 0.7 + 2 * len(shown)), layout="constrained")
    for name, (left, right) in zip(shown, figure.subplots(len(shown), 2, squeeze=False), strict=True):
        values = outputs[name]
        pad = 1e-9 * abs(values).max() + 1e-300
        left.hist(values, bins=np.linspace(values.min() - pad, values.max() + pad, 41))
        left.set(xlabel=plain_text(name), ylabel="samples", yticks=[])
        if name not in indices:
            right.set_axis_off()
            continue
        for shift, label, (value, low, high) in zip((-0.2, 0.2), ("first order", "total"), indices[name], strict=True):
            right.bar(np.arange(len(names)) + shift, value, 0.4, label=label)
            right.vlines(np.arange(len(names)) + shift, low, high, color="black")
        right.set_xticks(range(len(names)), names, rotation=90 if len(names) > 8 else 0)
        right.set(ylabel="Sobol' index")
        if not figure.legends:
            figure.legend(*right.get_legend_handles_labels(), ncols=2, loc="outside upper right")
    save_figure(figure, path)


def draw_calibration(
    samples: Mapping[str, Array],
    best: Mapping[str, float],
    intervals: Mapping[str, tuple[float, float]],
    residuals: Mapping[str, Array],
    path: StrPath,
) -> None:
    """Draw the corner plot of some `samples`, and below it each output's `residuals` over their uncertainties."""
    names = list(samples)[:_MOST_PARAMETERS]
    side = max(2.4 * len(names), 5)
    figure = Figure((max(side, 7), side + 2.4), layout="constrained")
    parts = figure.add_gridspec(2, height_ratios=(side, 2.4))
    corner = figure.add_subfigure(parts[0])
    below = figure.add_subfigure(parts[1])
    grid = corner.subplots(len(names), len(names), sharex="col", squeeze=False)
    for (row, up), (column, across) in itertools.product(enumerate(names), repeat=2):
        axes = grid[row, column]
        if column > row:
            axes.remove()
        elif column == row:
            axes.hist(samples[across], 40)
            axes.axvspan(*intervals[across], color="0.9", zorder=0)
            axes.axvline(best[across], color="C1")
            axes.set(yticks=[])
        else:
            axes.hist2d(samples[across], samples[up], 40, cmap="Blues")
            axes.plot(best[across], best[up], "+", color="C1", markersize=10)
            axes.set(ylabel=plain_text(up) if column == 0 else "")
            axes.tick_params(labelleft=column == 0)
        if row == len(names) - 1:
            axes.set(xlabel=plain_text(across))
    corner.suptitle("The best fit, and 95% intervals")

    axes = below.subplots()
    axes.axhspan(-2, 2, color="0.9")
    for name, values in list(residuals.items())[:_MOST_OUTPUTS]:
        axes.plot(1 + np.arange(len(values)), values, "o", label=plain_text(f" {name}"))
    axes.set(xlabel="run", ylabel="residual / uncertainty")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    save_figure(figure, path)


def draw_front(
    objectives: Mapping[str, Array], parameters: Mapping[str, Array], checked: list[int], path: StrPath
) -> None:
    """Draw a front, with any third objective as its colour, and beside it the `parameters` along it."""
    (first, x), (second, y), *third = objectives.items()
    names = list(parameters)[:_MOST_PARAMETERS]
    figure = Figure((11 if names else 6, max(4.5, 1.1 * len(names))), layout="constrained")
    grid = figure.add_gridspec(max(len(names), 1), 2 if names else 1)
    colors = third[0][1] if third else None
    axes = figure.add_subplot(grid[:, 0], xlabel=plain_text(first), ylabel=plain_text(second))
    dots = axes.scatter(x, y, 20, colors)
    axes.scatter(x[checked], y[checked], 110, "none", edgecolors="C1", label="also solved in full")
    axes.legend(fontsize="small")
    if third:
        figure.colorbar(dots, label=plain_text(third[0][0]))
    for row, name in enumerate(names):
        axes = figure.add_subplot(grid[row, 1], ylabel=plain_text(name))
        axes.scatter(x, parameters[name], 12, colors)
        axes.tick_params(labelbottom=name == names[-1])
        axes.set(xlabel=plain_text(first) if name == names[-1] else "")
    save_figure(figure, path)
