"""Lists of any lengths in one array, against Python's own lists."""

import numpy as np
import pytest

from xrom._numerics.lists import Lists, first_alike


def plain(lists):
    return [part.tolist() for part in np.split(lists.values, lists.starts[1:])]


@pytest.mark.parametrize("seed", range(5))
def test_they_behave_as_lists_of_lists(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 4, 40)
    lists = Lists(rng.integers(0, 4, sizes.sum()), sizes)
    truth = plain(lists)
    rows = rng.integers(0, 40, 10)
    marked = rng.random(40) < 0.5
    assert plain(lists.take(rows)) == [truth[row] for row in rows]
    assert plain(lists.keeping(lists.values > 1)) == [[value for value in one if value > 1] for one in truth]
    assert plain(lists.reversed_at(marked)) == [one[:: 1 - 2 * mark] for one, mark in zip(truth, marked, strict=True)]
    assert lists.following.tolist() == [value for one in truth for value in one[1:] + one[:1]]
    ordered = [sorted(one) for one in truth]
    assert first_alike(lists).tolist() == [ordered.index(one) if one else row for row, one in enumerate(ordered)]


@pytest.mark.parametrize("sizes", [[1, 1], [4, -1], [2**62] * 4 + [3]])
def test_lengths_that_do_not_add_up_are_refused(sizes):
    with pytest.raises(ValueError, match="do not add up"):
        Lists(np.arange(3), np.array(sizes))
