"""The strides of continuation, on ways whose obstacles are known."""

import numpy as np
import pytest

from xrom._numerics.continuation import Strides, follow, follow_one

STRIDES = Strides(growth=2, shrinkage=0.5, least=1e-3)


def test_each_sample_finds_the_stride_that_it_can_take():
    longest = np.array([1, 0.3, 0.01, 1e-4])
    places = np.zeros(4)
    tries = np.zeros(4, dtype=int)

    def advance(rows, goals):
        tries[rows] += 1
        solved = goals - places[rows] <= longest[rows]
        places[rows[solved]] = goals[solved]
        return solved

    assert follow(advance, lambda: True, STRIDES, np.zeros(4)).tolist() == places.tolist() == [1, 1, 1, 0]
    assert tries[0] == 1 and tries[1] < 12 and 100 < tries[2] < 300 and tries[3] == 10


@pytest.mark.parametrize(("least_share", "gap"), [(0, 2e-3), (0.1, 0.12)])
def test_it_stops_close_before_the_end_of_a_branch(least_share, gap):
    goals = []
    strides = STRIDES._replace(least_share=least_share)
    assert not follow_one(lambda goal: goals.append(goal) or goal < 0.6, lambda: True, strides)
    assert gap / 20 < 0.6 - max(goal for goal in goals if goal < 0.6) < gap


def test_a_sample_with_no_steps_left_stays_where_it_is():
    reached = follow(lambda rows, goals: goals > 0, lambda: np.array([True, False]), STRIDES, np.array([0.2, 0.2]))
    assert reached.tolist() == [1, 0.2]
