"""Which anchor is nearest to a sample."""

import numpy as np
from scipy.spatial.distance import cdist

from xrom._case.anchors import Anchors
from xrom._expressions.parameters import Parameters


def test_distances_are_those_of_the_stretched_unit_box():
    parameters = Parameters.define({"a": [0, 1], "b": [0, 1], "c": [0, 1]})
    points, values = np.random.default_rng(0).random((2, 50, 3))
    stretch = np.array([0.2, 1, 4])
    anchors = Anchors(parameters, points, stretch)
    distances = cdist(stretch * values, stretch * points)
    assert np.array_equal(anchors.by_distance(values), distances.argsort(axis=1))
    assert np.array_equal(anchors.nearest(values), distances.argmin(axis=1))
