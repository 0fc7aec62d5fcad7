"""Sharing a tree's fronts between threads, and placing their updates in one workspace."""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from .tree import Tree

_BALANCE = 1.15  # the busiest thread's work over the mean
_OVERHEAD = 1e4  # the flops that a front's calls are worth


class Schedule(NamedTuple):
    """Which thread factorises which fronts, and where each front leaves its update for its parent."""

    shares: list[list[range]]  # each thread's subtrees
    top: Array  # the other fronts, in order
    update_starts: Array  # (fronts,): of each one's update, (border, border)
    workspace: int


def _shares(tree: Tree, threads: int) -> list[list[range]]:
    """Return each thread's subtrees. The heaviest subtree is split until they can be dealt out evenly."""
    totals = np.concatenate([[0], np.cumsum(tree.flops + _OVERHEAD)])
    subtrees = [range(len(tree.flops))]
    while True:
        subtrees.sort(key=lambda some: totals[some.start] - totals[some.stop])
        shares = [list[range]() for _ in range(threads)]
        loads = np.zeros(threads)
        for some in subtrees:
            shares[loads.argmin()].append(some)
            loads[loads.argmin()] += totals[some.stop] - totals[some.start]
        heaviest, *rest = subtrees
        balanced = loads.max() <= _BALANCE * loads.mean()
        if balanced or len(heaviest) == 1 or len(subtrees) >= 4 * threads:
            return [share for share in shares if share]
        middle = heaviest.start + len(heaviest) // 2
        subtrees = [range(heaviest.start, middle), range(middle, heaviest.stop - 1), *rest]


def schedule(tree: Tree, threads: int) -> Schedule:
    """Return the schedule of a tree's factorisation on so many threads.

    An update lives until its parent is summed. So a thread needs room for two at each height, a left and a right.
    """
    shares = _shares(tree, threads)
    sizes = tree.borders**2
    heights = tree.front_heights
    is_right = np.append(heights[1:] > 0, False)
    slots = 2 * heights + is_right
    below = np.zeros(len(sizes), dtype=bool)
    per_thread = 2 * tree.levels + 2
    for thread, share in enumerate(shares, 1):
        for some in share:
            slots[some.start : some.stop - 1] += thread * per_thread
            slots[some.stop - 1] = (threads + 1) * per_thread + some.stop  # It waits for the top.
            below[some.start : some.stop] = True
    slots = np.unique(slots, return_inverse=True)[1]
    room = np.zeros(slots.max() + 1, dtype=np.int64)
    np.maximum.at(room, slots, sizes)
    return Schedule(shares, np.flatnonzero(~below), (np.cumsum(room) - room)[slots], int(room.sum()))
