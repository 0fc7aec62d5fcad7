"""Halving a mesh's cells over and over. A cell's path has a bit for each halving, and the first is the highest."""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

from ..._types import Array


def by_coordinates(centers: Array, neighbours: Array, levels: int) -> Array:
    """Return each cell's path (cells,), from halving the cells with these `centers` `levels` times.

    Each part is cut across the axis that severs the fewest pairs of `neighbours` (2, pairs). That is best on a grid.
    """
    offsets = centers.T - centers.min(axis=0)[:, None]
    rounded = np.round(offsets * (2**30 / (offsets.max() or 1)))  # Rounding keeps a grid's lines together.
    ranks = [np.unique(coordinate, return_inverse=True)[1] for coordinate in rounded]
    path = np.zeros(len(centers), dtype=np.int64)
    for level in range(levels):
        in_one_part = path[neighbours[0]] == path[neighbours[1]]
        neighbours = neighbours[:, in_one_part]
        path = 2 * path + _halves(path, 2**level, ranks, neighbours)
    return path


def _halves(part: Array, parts: int, ranks: list[Array], neighbours: Array) -> Array:
    """Return 1 for each cell in the second half of its `part`, and otherwise 0. `ranks` order them along each axis."""
    first, second = neighbours
    sizes = np.bincount(part, minlength=parts)
    medians = (np.cumsum(sizes) - (sizes + 1) // 2).clip(max=len(part) - 1)  # their places, once sorted by part
    fewest_cuts = np.full(parts, np.inf)
    half = np.zeros_like(part)
    for rank in ranks:
        keys = part * len(part) + rank
        beyond = keys >= np.sort(keys)[medians][part]
        cuts = np.bincount(part[first], beyond[first] != beyond[second], parts).astype(float)
        splits_nothing = np.bincount(part, beyond, parts) == sizes
        cuts[splits_nothing] = neighbours.size + 1
        half = np.where((cuts < fewest_cuts)[part], beyond, half)
        fewest_cuts = np.minimum(fewest_cuts, cuts)
    return half


def _adjacency(count: int, neighbours: Array) -> sparse.csr_array:
    first, second = neighbours[:, neighbours[0] != neighbours[1]]
    return sparse.csr_array((np.ones(2 * len(first)), (np.r_[first, second], np.r_[second, first])), (count, count))


def by_graph(count: int, neighbours: Array, levels: int) -> Array | None:
    """Return the path of each of `count` cells, from METIS; or None where METIS is not installed, or fails.

    METIS's recursive bisection numbers the parts of each first half before those of the second, so a part's number is
    its path.
    """
    if importlib.util.find_spec("pymetis") is None or getattr(sys, "frozen", False):
        return None
    graph = _adjacency(count, neighbours)
    numbers = np.concatenate([[2**levels, count], graph.indptr, graph.indices]).astype(np.int64)
    command = [sys.executable, "-P", str(Path(__file__).with_name("metis.py"))]
    try:
        finished = subprocess.run(command, input=numbers.tobytes(), capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return np.frombuffer(finished.stdout, dtype=np.int64).copy() if len(finished.stdout) == 8 * count else None
