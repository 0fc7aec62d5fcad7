"""The built-in rectangle."""

from collections.abc import Sequence

import numpy as np

from .._errors import XromError, brief, check_choice, check_integer, is_number
from .mesh import Mesh
from .planar import check_size


def rectangle(
    x: Sequence[float] = (0.0, 1.0),
    y: Sequence[float] = (0.0, 1.0),
    cells: Sequence[int] = (16, 16),
    shape: str = "quad",
) -> Mesh:
    """A uniform mesh of "quad" or "triangle" cells, with boundaries left, right, bottom and top."""
    check_choice("cell shape", shape, ("quad", "triangle"))
    for name, pair in (("x", x), ("y", y), ("cells", cells)):
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2 or not all(map(is_number, pair)):
            raise XromError(f"The rectangle's {name} must be two numbers, not {brief(pair)}.")
    if x[0] >= x[1] or y[0] >= y[1]:
        raise XromError("The rectangle's x and y must each be [low, high] with low < high.")
    nx, ny = (check_integer("The rectangle's number of cells", count, 1) for count in cells)
    check_size(nx * ny)
    xs, ys = np.meshgrid(np.linspace(x[0], x[1], nx + 1), np.linspace(y[0], y[1], ny + 1))
    grid = np.arange(xs.size).reshape(xs.shape)
    quads = np.stack([grid[:-1, :-1], grid[:-1, 1:], grid[1:, 1:], grid[1:, :-1]], axis=-1).reshape(-1, 4)
    lines = {"left": grid[:, 0], "right": grid[:, -1], "bottom": grid[0], "top": grid[-1]}
    return Mesh.from_arrays(
        np.column_stack([xs.ravel(), ys.ravel()]),
        quads if shape == "quad" else quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        {name: np.column_stack([line[:-1], line[1:]]) for name, line in lines.items()},
    )
