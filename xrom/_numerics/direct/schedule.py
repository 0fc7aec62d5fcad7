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

    def work(subtree: range) -> float:
        return float(totals[subtree.stop] - totals[subtree.start])

    subtrees = [range(len(tree.flops))]
    while True:
        subtrees.sort(key=work, reverse=True)
        shares = [list[range]() for _ in range(threads)]
        loads = np.zeros(threads)
        for subtree in subtrees:
            idlest = loads.argmin()
            shares[idlest].append(subtree)
            loads[idlest] += work(subtree)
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
    heights = tree.front_heights
    is_right_child = np.append(heights[1:] > 0, False)  # Its parent comes next.

    # Give each front a slot, which it shares with others whose updates never live at the same time.
    slots = 2 * heights + is_right_child
    slots_of_a_thread = 2 * tree.levels + 2
    in_a_share = np.zeros(len(slots), dtype=bool)
    for thread, share in enumerate(shares, start=1):
        for subtree in share:
            root = subtree.stop - 1
            slots[subtree.start : root] += thread * slots_of_a_thread
            slots[root] = (threads + 1) * slots_of_a_thread + subtree.stop  # Its own, as it waits for the top.
            in_a_share[subtree.start : subtree.stop] = True

    # Make each slot as large as its largest update.
    _, slots = np.unique(slots, return_inverse=True)
    room = np.zeros(slots.max() + 1, dtype=np.int64)
    np.maximum.at(room, slots, tree.borders**2)
    starts = np.cumsum(room) - room
    return Schedule(shares, top=np.flatnonzero(~in_a_share), update_starts=starts[slots], workspace=int(room.sum()))
