"""Ridge regression, against NumPy's least squares."""

from itertools import pairwise

import numpy as np
import pytest

from xrom._numerics.ridge import Ridge, column_scales


def fitted(features, weights, ridge):
    fit = Ridge(ridge)
    fit.grow(features[:0], features, weights)
    return fit


@pytest.mark.parametrize("seed", range(3))
def test_it_is_weighted_least_squares_whatever_the_columns_scales(seed):
    rng = np.random.default_rng(seed)
    plain = rng.standard_normal((1500, 12))
    scales = 10 ** rng.uniform(-8, 8, 12)
    weights = rng.uniform(0.1, 1, 1500)
    targets = rng.standard_normal((1500, 3))
    expected = np.linalg.lstsq(weights[:, None] * plain, weights[:, None] * targets)[0]
    assert scales[:, None] * fitted(plain * scales, weights, 1e-15).fit(targets) == pytest.approx(expected, abs=1e-12)


def test_repeated_and_empty_columns_do_no_harm():
    column = np.random.default_rng(0).standard_normal((50, 1))
    features = np.hstack([column, column, 0 * column])
    assert features @ fitted(features, np.ones(50), 1e-18).fit(3 * column) == pytest.approx(3 * column)


def test_the_leverages_sum_to_the_number_of_features():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200, 10)) @ rng.standard_normal((10, 10))
    leverage_map = fitted(features, np.ones(200), 1e-15).leverage_map(rng.standard_normal((10, 4000)))
    assert np.sum((features @ leverage_map) ** 2) == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("sizes", [[(40, 5), (1300, 9), (2500, 20)], [(60, 5), (60, 9), (90, 9)]])
def test_growing_by_samples_and_features_gives_the_fit_of_them_all(sizes):
    rng = np.random.default_rng(0)
    features = rng.standard_normal(sizes[-1]).astype(np.float32)
    weights = rng.uniform(0.1, 1, len(features))
    targets = rng.standard_normal((len(features), 2))
    fit = Ridge(1e-15)
    faded = weights.copy()
    for (samples, columns), (more_samples, more_columns) in pairwise([(0, 0), *sizes]):
        fit.fade(0.5)
        faded[:samples] *= 0.5
        new = slice(samples, more_samples)
        fit.grow(features[:samples, columns:more_columns], features[new, :more_columns], weights[new])
    expected = np.linalg.lstsq(faded[:, None] * features, faded[:, None] * targets)[0]
    assert fit.fit(targets) == pytest.approx(expected, abs=1e-12)


def test_a_feature_that_is_only_rounding_gets_no_weight():
    """A flow's features in a solid are such. Their weights once overflowed single precision."""
    rng = np.random.default_rng(0)
    features = rng.standard_normal((50, 3)) * [1, 1e-8, 1e-37]
    ridge = Ridge(1e-15)
    ridge.grow(np.zeros((0, 3)), features, np.ones(50), kinds=np.array([0, 0, 0]))
    assert ridge.fit(features @ [[2], [3e8], [0]])[:, 0] == pytest.approx([2, 3e8, 0])
    assert not ridge.leverage_map(rng.standard_normal((3, 4)))[2].any()


def test_a_feature_in_other_units_is_no_rounding():
    features = np.random.default_rng(0).standard_normal((50, 3)) * [1, 1e-14, 1e-28]
    scales = column_scales(features, kinds=np.array([0, 1, 1]))
    assert scales == pytest.approx([1, 1e14, 0], rel=0.3)
