"""The built-in rectangle."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import XromError, brief, check_choice, check_integer, check_positive, is_number
from .._types import Array
from .mesh import Mesh
from .planar import check_size


def rectangle(
    x: Sequence[float] = (0.0, 1.0),
    y: Sequence[float] = (0.0, 1.0),
    cells: Sequence[int] = (16, 16),
    shape: str = "quad",
    grading: Sequence[float | Sequence[float]] = (1.0, 1.0),
) -> Mesh:
    """A mesh of "quad" or "triangle" cells, with boundaries left, right, bottom and top.

    `grading` has, for x and for y, the last cell's size over the first's. A list of such ratios grades equal parts of
    that side in turn: (1, (4, 0.25)) is finest at the bottom and the top.
    """
    check_choice("cell shape", shape, ("quad", "triangle"))
    for name, pair in (("x", x), ("y", y), ("cells", cells)):
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2 or not all(map(is_number, pair)):
            raise XromError(f"The rectangle's {name} must be two numbers, not {brief(pair)}.")
    if x[0] >= x[1] or y[0] >= y[1]:
        raise XromError("The rectangle's x and y must each be [low, high] with low < high.")
    nx, ny = (check_integer("The rectangle's number of cells", count, 1) for count in cells)
    check_size(nx * ny)
    if not isinstance(grading, list | tuple | np.ndarray) or len(grading) != 2:
        raise XromError(f"The rectangle's grading needs an entry for x and one for y, not {brief(grading)}.")
    xs, ys = np.meshgrid(_grid_lines(x, nx, grading[0]), _grid_lines(y, ny, grading[1]))
    grid = np.arange(xs.size).reshape(xs.shape)
    quads = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=-1).reshape(-1, 4)
    lines = {"left": grid[:, 0], "right": grid[:, -1], "bottom": grid[0], "top": grid[-1]}
    return Mesh.from_arrays(
        np.column_stack([xs.ravel(), ys.ravel()]),
        quads if shape == "quad" else quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        {name: np.column_stack([line[:-1], line[1:]]) for name, line in lines.items()},
    )


def _grid_lines(ends: Sequence[float], count: int, grading: Any) -> Array:
    given = grading if isinstance(grading, list | tuple | np.ndarray) else [grading]
    ratios = [check_positive("A ratio of the rectangle's grading", ratio) for ratio in given]
    if not 0 < len(ratios) <= count:
        raise XromError(f"The rectangle's grading has {len(ratios)} parts, but that side has {count} cells.")
    if set(ratios) == {1}:
        return np.linspace(ends[0], ends[1], count + 1)
    parts = np.array_split(np.arange(count), len(ratios))
    sizes = [np.geomspace(1, ratio, len(part)) for ratio, part in zip(ratios, parts, strict=True)]
    reached = np.cumsum(np.concatenate([[0], *(part / part.sum() for part in sizes)]))
    return np.interp(reached, [0, reached[-1]], ends)
