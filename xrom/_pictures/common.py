"""What all figures share."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._case.unknowns import TEMPERATURE
from .._runtime.files import StrPath, replacing
from .._types import Array
from .ticks import tidy_ticks

_MOST_ELONGATED = 8  # A longer domain is drawn stretched.


def save_figure(figure: Figure, path: StrPath) -> None:
    """Write a figure as a PNG file."""
    tidy_ticks(figure)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)


def plain_text(text: str) -> str:
    """Return a user's text so that Matplotlib shows it as it is, and does not typeset it as mathematics."""
    return text.replace("$", r"\$")


def colors_of(scalar: str) -> str:
    """Return the name of the colour map for a scalar."""
    return "inferno" if scalar == TEMPERATURE else "cividis"


def fan(corners: int) -> list[tuple[int, int, int]]:
    """Return the triangles from the centre of a 2-D cell of second order to each pair of its neighbouring nodes."""
    ring = [node for side in range(corners) for node in (side, side + corners)]
    return [(a, b, 2 * corners) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]


def is_stretched(extents: Array) -> bool:
    """Return whether a domain with these `extents` is too elongated to draw to scale."""
    return bool(extents.max() > _MOST_ELONGATED * extents.min())


def label_axes(axes: Any, names: tuple[str, str], *, stretched: bool) -> None:
    """Name a picture's axes, and say so if it is `stretched` and not to scale."""
    ylabel = f"{names[1]} (not to scale)" if stretched else names[1]
    axes.set(aspect="auto" if stretched else "equal", xlabel=names[0], ylabel=ylabel)


def arrow_rows(places: Array, count: int) -> Array:
    """Return the rows of `places` (n, 2) that lie nearest to a grid with `count` points along its longer side."""
    extents = np.ptp(places, axis=0) + np.finfo(float).tiny
    lengths = extents * [1, 2] if is_stretched(extents) else extents.max()
    on_grid = (places - places.min(axis=0)) / lengths * count
    order = np.argsort(np.linalg.norm(on_grid % 1 - 0.5, axis=1))
    return order[np.unique(on_grid[order].astype(int) @ [count + 1, 1], return_index=True)[1]]
