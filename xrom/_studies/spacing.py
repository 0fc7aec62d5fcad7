"""The geometry of a Pareto front. Every array here has the scaled objectives of one point in each row."""

import numpy as np
from scipy.spatial.distance import cdist

from .._types import Array

SAME = 2e-4  # Points so near each other are one.
_GAP = 3  # times the usual step between neighbours. The front is broken there.


def undominated(points: Array) -> Array:
    """Return the rows that no other is as good as in every objective, with one for each that repeats."""
    kept = list[int]()
    for row in np.argsort(points.sum(axis=1), kind="stable").tolist():
        others = points[kept]
        if not ((others <= points[row]).all(axis=1) | (abs(others - points[row]).max(axis=1) < SAME)).any():
            kept.append(row)
    return np.array(kept, dtype=int)


def first_references(count: int, objectives: int) -> Array:
    """Return about `count` reference points, evenly spread over the unit cube as it is seen along its diagonal."""
    if objectives == 2:
        shares = np.linspace(0, 1, count)
        return np.column_stack([shares, 1 - shares])
    side = np.linspace(0, 1, 1 + int(np.ceil(np.sqrt(count / 3))))
    cube = np.stack(np.meshgrid(side, side, side), axis=-1).reshape(-1, 3)
    return cube[cube.min(axis=1) == 0]


def evenly_along(curve: Array, count: int) -> Array:
    """Return `count` points at equal distances along the pieces of a `curve` that trades two objectives."""
    curve = curve[np.argsort(curve[:, 0])]
    steps = np.linalg.norm(np.diff(curve, axis=0), axis=1)
    is_gap = steps > _GAP * np.median(steps)
    lengths = np.append(0, np.cumsum(np.where(is_gap, 0, steps)))
    wanted = np.linspace(0, lengths[-1], count)
    points = np.column_stack([np.interp(wanted, lengths, column) for column in curve.T])
    points[0] = curve[0]
    return points


def farthest_apart(points: Array, count: int) -> Array:
    """Return up to `count` rows: the best in each objective, and then each time the farthest from those before."""
    chosen = list(dict.fromkeys(points.argmin(axis=0).tolist()))[:count]
    gaps = cdist(points, points[chosen]).min(axis=1)
    while len(chosen) < min(count, len(points)):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.array(chosen)
