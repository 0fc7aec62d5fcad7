"""Tick labels that do not collide, at any scale."""

import itertools
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

_PLAIN_POWERS = (-3, 5)  # of ten. Beyond them, the labels share a factor.
_CLEARANCE = 3  # pixels
_MOST_ROUNDS = 3


def _numbered_axes(figure: Figure) -> Iterator[Any]:
    """Yield each axis whose ticks Matplotlib chooses, on a linear scale."""
    for axes in figure.get_axes():
        for axis in (axes.xaxis, axes.yaxis, getattr(axes, "zaxis", None)):
            if axis is not None and isinstance(axis.get_major_locator(), MaxNLocator):
                yield axis


def _shown_labels(axis: Any) -> list[Any]:
    low, high = sorted(axis.get_view_interval())
    slack = 1e-9 * (high - low)
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=False)
    return [label for place, label in ticks if low - slack <= place <= high + slack and label.get_text()]


def crowded(figure: Figure) -> list[Any]:
    """Return each axis of a drawn figure on which two neighbouring labels touch."""

    def is_crowded(axis: Any) -> bool:
        boxes = [label.get_window_extent().padded(_CLEARANCE / 2) for label in _shown_labels(axis)]
        return any(first.overlaps(second) for first, second in itertools.pairwise(boxes))

    return list(filter(is_crowded, _numbered_axes(figure)))


def tidy_ticks(figure: Figure) -> None:
    """Give small and large numbers a shared power of ten, and thin out the ticks whose labels would still collide."""
    for axis in _numbered_axes(figure):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_powerlimits(_PLAIN_POWERS)
            formatter.set_useMathText(True)
    for _ in range(_MOST_ROUNDS):
        figure.draw_without_rendering()
        if not (axes := crowded(figure)):
            return
        for axis in axes:
            bins = max(1, (len(_shown_labels(axis)) - 1) // 2)
            axis.get_major_locator().set_params(nbins=bins, min_n_ticks=1)
