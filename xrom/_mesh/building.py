"""What the building of a mesh needs in either dimension."""

from typing import Any

import numpy as np

from .._errors import XromError
from .._numerics.links import pieces
from .._types import Array
from .cells import describe_cell

_FARTHEST = 1e50  # Products of larger coordinates could overflow.

Parts = tuple[Array, Array, dict[str, Array], dict[str, Array]]
"""The nodes, cells, regions and boundaries of a `Mesh`."""


def checked_points(points: Any) -> Array:
    """Return a user's points as a new array of floats, (n, 2) or (n, 3), or refuse them."""
    points = np.array(points, dtype=float)
    are_coordinates = points.shape[1:] in ((2,), (3,)) and len(points) > 0
    if not (are_coordinates and (abs(points) < _FARTHEST).all()):
        raise XromError("The mesh's points must be finite, in an array of shape (n, 2) or (n, 3).")
    return points


def indices(what: str, values: Any, count: int) -> Array:
    """Return a user's `values` as integers, or refuse them unless they all number one of `count` things."""
    values = np.asarray(values)
    if values.size and (values.dtype.kind not in "iu" or values.min() < 0 or values.max() >= count):
        raise XromError(f"{what} must hold whole numbers from 0 to {count - 1}.")
    return values.astype(np.int64)


def center_weights(corners: int) -> Array:
    """Return the weights that give a 2-D cell's centre from its corners and then the middles of its sides."""
    of_corner_and_middle = (-1 / 9, 4 / 9) if corners == 3 else (-1 / 4, 1 / 2)
    return np.repeat(of_corner_and_middle, corners)


def middle_weights(order: int) -> Array:
    """Return the weights that give the middle of an edge of this `order` from its evenly spaced nodes."""
    powers = np.vander(np.linspace(-0.5, 0.5, order + 1), increasing=True)
    powers_at_the_middle = np.eye(order + 1)[0]
    return np.linalg.solve(powers.T, powers_at_the_middle)


def overlap(nodes: Array, cells: Array, folded_sides: Array, flipped: Array) -> XromError:
    """Return the error for a mesh whose cells overlap, which names the cell that is most likely at fault.

    `folded_sides` (cells, sides) marks where they overlap, and `flipped` (cells,) the cells that had to be turned over.
    """
    against_the_majority = flipped != (flipped.mean() > 0.5)
    blame = folded_sides.sum(axis=1) * (1 + 4 * against_the_majority)
    return XromError(
        f"The mesh has an inverted cell, which overlaps its neighbours: "
        f"{describe_cell(nodes, cells, int(blame.argmax()))}. Mesh it again."
    )


def check_joined(nodes: Array, cells: Array, side_middles: Array) -> None:
    """Refuse a mesh that falls into pieces. `side_middles` (cells, sides) are the nodes by which cells meet."""
    label = pieces(side_middles)
    if label.max() > 0:
        apart = int(np.argmax(label != label[0]))
        raise XromError(
            f"The mesh falls into {label.max() + 1} pieces that share no {'edge' if nodes.shape[1] == 2 else 'face'}; "
            f"one holds {describe_cell(nodes, cells, apart)}. Merge duplicate nodes (Gmsh: Coherence)."
        )
