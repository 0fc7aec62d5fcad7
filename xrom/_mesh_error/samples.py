"""The samples at which the mesh's error is looked at."""

import numpy as np

from .._case.case import Case
from .._case.sampling import Sampler, without_repeats
from .._types import Array

_CANDIDATES = 512
_DRAW = 2**30  # a number that no other draw of a sampler has


def spread_samples(case: Case, sampler: Sampler, count: int) -> Array:
    """Return up to `count` samples (samples, m): half at the extremes of a sampler's range, and half inside it.

    They take turns, so the first few serve alone if time runs out.
    """
    parameters = case.parameters
    if not parameters.names:
        return np.zeros((1, 0))
    drawn = sampler.draw(_CANDIDATES, _DRAW)
    inside = parameters.cluster_centers(drawn, count // 2)
    hardest = sampler.hardest_vertex[None] if sampler.covers_box else drawn[:1]
    others = parameters.farthest(drawn, taken=np.vstack([hardest, inside]), count=count - len(inside) - 1)
    extremes = np.vstack([hardest, drawn[others]])
    turns = np.concatenate([np.arange(len(extremes)), np.arange(len(inside)) + 1.5])
    return without_repeats(np.vstack([extremes, inside])[np.argsort(turns)])
