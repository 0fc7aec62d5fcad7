"""Continuation: from a problem that is solved, at 0, to the one that is wanted, at 1, by strides that adapt.

The caller says what the way is, such as turning the inertia up or moving the parameters. It keeps the solutions too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array

_STRETCH = 1.25  # A stride may be this much longer, if it then ends the way.


class Strides(NamedTuple):
    """How the length of a stride adapts."""

    growth: float  # its factor after a success
    shrinkage: float  # and after a failure
    least: float  # A sample gives up when its stride is shorter than this,
    least_share: float = 0.0  # or than this share of the way that it has come.


def follow(
    advance: Callable[[Array, Array], Array],
    may_go_on: Callable[[], Array | bool],
    strides: Strides,
    start: Array,
    first_stride: float = 1.0,
) -> Array:
    """Take a batch of samples along the way, and return how far each has come: (B,). Those that arrived have 1.

    Args:
        advance: Takes some rows and their goals, tries to solve each there from its last solution, and returns
            whether it did.
        may_go_on: Returns whether each sample, or all, still have the steps or the time for another stride.
        strides: How the strides adapt.
        start: How far each sample has come already: (B,).
        first_stride: The length that is tried first.
    """
    reached = start.copy()
    lengths = np.full(len(start), first_stride)
    while True:
        long_enough = lengths >= np.maximum(strides.least, strides.least_share * reached)
        rows = np.flatnonzero((reached < 1) & long_enough & may_go_on())
        if not len(rows):
            return reached
        ends_the_way = reached[rows] + _STRETCH * lengths[rows] > 1
        goals = np.where(ends_the_way, 1.0, reached[rows] + lengths[rows])
        solved = advance(rows, goals)
        lengths[rows] = (goals - reached[rows]) * np.where(solved, strides.growth, strides.shrinkage)
        reached[rows[solved]] = goals[solved]


def follow_one(
    advance: Callable[[float], bool],
    may_go_on: Callable[[], bool],
    strides: Strides,
    start: float = 0.0,
    first_stride: float = 1.0,
) -> bool:
    """Take one sample along the way, and return whether it arrived. `advance` takes only the goal."""

    def advance_rows(rows: Array, goals: Array) -> Array:
        return np.array([advance(float(goals[0]))])

    return bool(follow(advance_rows, may_go_on, strides, np.array([start]), first_stride)[0] == 1)
