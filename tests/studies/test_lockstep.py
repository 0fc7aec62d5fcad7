"""Searches that run in step."""

import threading

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from xrom._api.model import unwrap_model
from xrom._runtime.lockstep import in_lockstep
from xrom._studies.goals import Goals, Objective
from xrom._studies.surface import Box, Surface


def test_each_search_ends_as_it_would_alone_and_they_share_batches():
    def search(low):
        return lambda function: minimize_scalar(function, bounds=(low, low + 4), method="bounded")

    batches = []
    lows = [1, 7, 14.5]
    found = in_lockstep([search(low) for low in lows], lambda places: batches.append(places) or np.cos(places))
    alone = [search(low)(np.cos) for low in lows]
    assert [one.x for one in found] == [one.x for one in alone]
    assert len(batches[0]) == 3 and len(batches) == max(one.nfev for one in alone)


@pytest.mark.parametrize("culprit", ["a task", "the batch"])
def test_a_failure_ends_every_search(culprit):
    def endless(ask):
        while True:
            ask(1)

    def failing(ask):
        ask(1)
        raise KeyboardInterrupt

    def answer_all(questions):
        if culprit == "the batch":
            raise KeyboardInterrupt
        return questions

    threads = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        in_lockstep([endless, failing, endless], answer_all)
    assert threading.active_count() == threads


def test_rough_readings_are_near_the_exact_ones_even_on_the_boxs_faces(shape_rom):
    reduced = unwrap_model(shape_rom)
    goals = Goals(reduced.case, [Objective("drag * nu", 1)], ["energy + a >= 0.5"])
    surface = Surface(reduced, goals, Box(reduced.case.parameters.bounds))
    places = [np.array([0.3, 0.5, 0.6]), np.array([1.0, 0.0, 1.0])]
    for place, rough in zip(places, surface.rough(places), strict=True):
        exact = surface.exact(place)
        assert rough.table == pytest.approx(exact.table, rel=1e-5)
        sizes = abs(exact.slopes()).max(axis=1, keepdims=True)
        assert rough.slopes() / sizes == pytest.approx(exact.slopes() / sizes, abs=0.01)
