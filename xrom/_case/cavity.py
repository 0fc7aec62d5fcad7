"""The driven cavity of Elman and Forstall, as the parts of an ordinary case."""

from typing import Any

import numpy as np

from .._errors import XromError, check_integer
from .._mesh.mesh import Mesh
from .._mesh.structured import rectangle

MAX_INTERVALS = 1024
MAX_BLOCKS = 16


def cavity_sections(n: int = 32, blocks: int = 2) -> dict[str, Any]:
    """Return the arguments of `Problem` for the cavity. Its blocks count by rows from the top left."""
    n = check_integer("n", n, 4, MAX_INTERVALS)
    if n % 2:
        raise XromError(f"n must be even, as each element spans two intervals. Use {n - 1} or {n + 1}, not {n}.")
    side = n // 2
    blocks = check_integer(f"blocks (for n = {n})", blocks, 1, min(side, MAX_BLOCKS))
    square = rectangle((-1, 1), (-1, 1), (side, side))
    strip = (2 * np.arange(side) + 1) * blocks // n  # the block that holds each element's centre
    block = (strip[::-1, None] * blocks + strip).ravel()
    numbers = range(1, blocks**2 + 1)
    edges = square.boundaries
    walls = np.concatenate([edges["left"], edges["right"], edges["bottom"]])
    return {
        "mesh": Mesh(
            square.nodes,
            square.cells,
            {f"block{i}": np.flatnonzero(block == i - 1) for i in numbers},
            {"lid": edges["top"], "walls": walls, **edges},
        ),
        "parameters": {f"nu{i}": [0.01, 1.0] for i in numbers},
        "viscosity": {f"block{i}": f"nu{i}" for i in numbers},
        "boundary": {"lid": {"velocity": ["1 - x**4", 0]}, "walls": "no-slip"},
        "outputs": {
            "energy": {"integral": "kinetic-energy"},
            "lid_drag": {"force": "lid", "component": "x"},
            "u_center": {"velocity": [0, 0], "component": "x"},
            "v_center": {"velocity": [0, 0], "component": "y"},
        },
    }
