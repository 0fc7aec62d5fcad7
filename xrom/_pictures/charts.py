"""Charts of a verification and of an uncertainty study."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from .._runtime.files import StrPath
from .._types import Array
from .common import plain_text, save_figure

_MOST_OUTPUTS = 12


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
