"""Many lists of whole numbers, of any lengths, kept in one array; and finding the lists that are alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Lists:
    """Lists of whole numbers, end to end, such as the corners of each face of a mesh."""

    values: Array  # (the sum of the sizes,)
    sizes: Array  # (lists,)

    def __post_init__(self) -> None:
        sizes_fit = ((self.sizes >= 0) & (self.sizes <= len(self.values))).all()
        if not sizes_fit or self.sizes.sum() != len(self.values):
            raise ValueError("the lengths of its lists do not add up")

    def __len__(self) -> int:
        return len(self.sizes)

    @staticmethod
    def of_rows(rows: Array) -> "Lists":
        """Return the rows of a table as lists."""
        return Lists(rows.ravel(), np.full(len(rows), rows.shape[1]))

    @staticmethod
    def joined(parts: Sequence["Lists"]) -> "Lists":
        """Return the lists of all the `parts`, in their order."""
        none = np.zeros(0, dtype=np.int64)
        values = np.concatenate([none, *(part.values for part in parts)])
        return Lists(values, np.concatenate([none, *(part.sizes for part in parts)]))

    @staticmethod
    def cut_from(values: Array, starts: Array, sizes: Array) -> "Lists":
        """Return the stretches of `values` that have these `starts` and `sizes`."""
        return Lists(values[stretches(starts, sizes)], sizes)

    @cached_property
    def starts(self) -> Array:
        """Where each list starts among the values."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def owners(self) -> Array:
        """The list that each value is in."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def following(self) -> Array:
        """The value that follows each, when a list is read as a ring."""
        following = np.roll(self.values, -1)
        filled = self.sizes > 0
        following[(self.starts + self.sizes - 1)[filled]] = self.values[self.starts[filled]]
        return following

    def take(self, rows: Array) -> "Lists":
        """Return the lists with these numbers."""
        return Lists.cut_from(self.values, self.starts[rows], self.sizes[rows])

    def keeping(self, kept: Array) -> "Lists":
        """Return the same lists, with only the values that are marked as `kept`."""
        return Lists(self.values[kept], np.bincount(self.owners[kept], minlength=len(self)))

    def reversed_at(self, marked: Array) -> "Lists":
        """Return the same lists, with the `marked` ones backwards."""
        places = np.arange(len(self.values))
        mirrored = (2 * self.starts + self.sizes - 1)[self.owners] - places
        return Lists(self.values[np.where(marked[self.owners], mirrored, places)], self.sizes)

    def table(self, rows: Array, size: int) -> Array:
        """Return some lists that all have this `size` as a table: (rows, size)."""
        return self.values[self.starts[rows][:, None] + np.arange(size)]

    def by_size(self) -> Iterator[tuple[Array, Array]]:
        """Yield, for each size, the numbers of the lists that have it and their table."""
        for size, rows in rows_by_tag(self.sizes).items():
            yield rows, self.table(rows, size)


def stretches(starts: Array, sizes: Array) -> Array:
    """Return the whole numbers from each of the `starts` on, so many as its size says, end to end."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def rows_by_tag(tags: Array) -> dict[int, Array]:
    """Return the rows that have each of the `tags`."""
    order = np.argsort(tags, kind="stable")
    distinct, starts = np.unique(tags[order], return_index=True)
    return {int(tag): rows for tag, rows in zip(distinct, np.split(order, starts[1:]), strict=False)}


def sums_by(owners: Array, values: Array, count: int) -> Array:
    """Return the sum of the rows of `values` (n, columns) that each of `count` owners has: (count, columns)."""
    return np.column_stack([np.bincount(owners, column, count) for column in values.T])


def same_rows(rows: Array) -> tuple[Array, Array]:
    """Group the rows that have the same numbers, in any order. Return each group's first row, and each row's group."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    new = np.diff(rows[order], axis=0, prepend=-1).any(axis=1)
    sets = np.empty(len(rows), dtype=np.int64)
    sets[order] = np.cumsum(new) - 1
    return order[new], sets


def find_rows(wanted: Array, known: Array) -> Array:
    """Return, for each row `wanted`, the first of the `known` rows that has the same numbers, or -1."""
    first, sets = same_rows(np.vstack([known, wanted]))
    found = first[sets[len(known) :]]
    return np.where(found < len(known), found, -1)


def first_alike(lists: Lists) -> Array:
    """Return, for each list, the first of the `lists` that has the same numbers in any order."""
    firsts = np.arange(len(lists))
    for rows, table in lists.by_size():
        if table.size:
            first, sets = same_rows(table)
            firsts[rows] = rows[first[sets]]
    return firsts
