"""The built-in rectangle and box."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import XromError, brief, check_choice, check_integer, check_positive, is_number
from .._types import Array
from .arrays_3d import complete_mesh_3d
from .cells import AXES, HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, CellType
from .limits import check_size
from .mesh import Mesh
from .splitting import tetrahedra, triangles


def rectangle(
    x: Sequence[float] = (0.0, 1.0),
    y: Sequence[float] = (0.0, 1.0),
    cells: Sequence[int] = (16, 16),
    shape: str = "quad",
    grading: Sequence[float | Sequence[float]] = (1.0, 1.0),
) -> Mesh:
    """Make a structured mesh of a rectangle.

    Args:
        x: The lowest and the highest x.
        y: The lowest and the highest y.
        cells: The number of divisions along x and along y.
        shape: "quad", or "triangle" to cut each quadrilateral in two.
        grading: For x and for y, the last cell's size over the first's. A list of such ratios grades equal parts of
            that side in turn: (1, (4, 0.25)) is finest at the bottom and the top.

    Returns:
        The mesh, whose boundaries are left, right, bottom and top.

    Raises:
        XromError: A range is empty, a count or a ratio is not positive, or there are too many cells.

    Examples:
        >>> len(xrom.rectangle(x=(0, 4), cells=(8, 2), shape="triangle").cells)
        32
    """
    check_choice("cell shape", shape, ("quad", "triangle"))
    along_x, along_y = _grid("rectangle", [x, y], cells, grading, TRIANGLE if shape == "triangle" else QUADRILATERAL)
    xs, ys = np.meshgrid(along_x, along_y)
    grid = np.arange(xs.size).reshape(xs.shape)
    quads = _quadrilaterals(grid)
    lines = {"left": grid[:, 0], "right": grid[:, -1], "bottom": grid[0], "top": grid[-1]}
    return Mesh.from_arrays(
        np.column_stack([xs.ravel(), ys.ravel()]),
        quads if shape == "quad" else quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3),
        {name: np.column_stack([line[:-1], line[1:]]) for name, line in lines.items()},
    )


def box(
    x: Sequence[float] = (0.0, 1.0),
    y: Sequence[float] = (0.0, 1.0),
    z: Sequence[float] = (0.0, 1.0),
    cells: Sequence[int] = (8, 8, 8),
    shape: str = "hex",
    grading: Sequence[float | Sequence[float]] = (1.0, 1.0, 1.0),
) -> Mesh:
    """Make a structured mesh of a box.

    Args:
        x: The lowest and the highest x.
        y: The lowest and the highest y.
        z: The lowest and the highest z.
        cells: The number of divisions along x, y and z.
        shape: "hex", or "tet" to cut each hexahedron into six tetrahedra.
        grading: For x, y and z, the last cell's size over the first's. A list of such ratios grades equal parts of
            that side in turn.

    Returns:
        The mesh, whose boundaries are left and right (x), bottom and top (y), and back and front (z).

    Raises:
        XromError: A range is empty, a count or a ratio is not positive, or there are too many cells.

    Examples:
        >>> len(xrom.box(cells=(2, 2, 2), shape="tet").cells)
        48
    """
    check_choice("cell shape", shape, ("hex", "tet"))
    along_x, along_y, along_z = _grid("box", [x, y, z], cells, grading, TETRAHEDRON if shape == "tet" else HEXAHEDRON)
    zs, ys, xs = np.meshgrid(along_z, along_y, along_x, indexing="ij")
    grid = np.arange(xs.size).reshape(xs.shape)
    corners = np.concatenate([_quadrilaterals(grid[:-1]), _quadrilaterals(grid[1:])], axis=1)
    planes = {"left": grid[:, :, 0], "right": grid[:, :, -1], "bottom": grid[:, 0], "top": grid[:, -1]}
    planes |= {"back": grid[0], "front": grid[-1]}
    faces = {name: _quadrilaterals(plane) for name, plane in planes.items()}
    if shape == "tet":
        corners = tetrahedra(corners)[0]
        faces = {name: triangles(own).reshape(-1, 3) for name, own in faces.items()}
    points = np.column_stack([xs.ravel(), ys.ravel(), zs.ravel()])
    return Mesh(*complete_mesh_3d(points, corners, [], faces, {}))


def _quadrilaterals(grid: Array) -> Array:
    """Return the corners (cells, 4) of the quadrilaterals over the last two axes of a `grid` of point numbers."""
    corners = [grid[..., :-1, :-1], grid[..., :-1, 1:], grid[..., 1:, 1:], grid[..., 1:, :-1]]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _grid(what: str, ranges: list[Sequence[float]], cells: Sequence[int], grading: Any, kind: CellType) -> list[Array]:
    """Return the checked grid lines along each axis. If the `kind` is a simplex, the `cells` will be split."""
    d = len(ranges)
    arguments: list[tuple[str, Any, int]] = [(AXES[axis], ends, 2) for axis, ends in enumerate(ranges)]
    for name, given, count in [*arguments, ("cells", cells, d)]:
        has_right_length = isinstance(given, Sequence | np.ndarray) and len(given) == count
        if not (has_right_length and all(map(is_number, given))):
            raise XromError(
                f"The {what}'s {name} must be {'two' if count == 2 else 'three'} numbers, not {brief(given)}."
            )
    axes = "x and y" if d == 2 else "x, y and z"
    if any(low >= high for low, high in ranges):
        raise XromError(f"The {what}'s {axes} must each be [low, high] with low < high.")
    counts = [check_integer(f"The {what}'s number of cells", count, 1) for count in cells]
    check_size(kind, (math.factorial(d) if kind.simplex else 1) * math.prod(counts))
    if not isinstance(grading, list | tuple | np.ndarray) or len(grading) != d:
        raise XromError(f"The {what}'s grading needs an entry for each of {axes}, not {brief(grading)}.")
    return [_grid_lines(what, *side) for side in zip(ranges, counts, grading, strict=True)]


def _grid_lines(what: str, ends: Sequence[float], count: int, grading: Any) -> Array:
    """Return the `count` + 1 grid lines between two `ends`, with one side's `grading`."""
    given = grading if isinstance(grading, list | tuple | np.ndarray) else [grading]
    ratios = [check_positive(f"A ratio of the {what}'s grading", ratio) for ratio in given]
    if not 0 < len(ratios) <= count:
        raise XromError(f"The {what}'s grading has {len(ratios)} parts, but that side has {count} cells.")
    if set(ratios) == {1}:
        return np.linspace(ends[0], ends[1], count + 1)
    parts = np.array_split(np.arange(count), len(ratios))
    sizes = [np.geomspace(1, ratio, len(part)) for ratio, part in zip(ratios, parts, strict=True)]
    reached = np.cumsum(np.concatenate([[0], *(part / part.sum() for part in sizes)]))
    return np.interp(reached, [0, reached[-1]], ends)
