"""Sparse Chebyshev series, against NumPy's polynomials and known functions."""

import numpy as np
import pytest
from numpy.polynomial import chebyshev

from xrom._numerics.chebyshev import basis, chebyshev_points, fit_series


def points(count, m, seed=0):
    return chebyshev_points(np.random.default_rng(seed).random((count, m)))


def test_the_terms_are_numpys_products():
    units = points(20, 3)
    degrees = np.indices((4, 3, 5)).reshape(3, -1).T
    assert pytest.approx(chebyshev.chebvander3d(*(2 * units.T - 1), (3, 2, 4))) == basis(degrees, units).T


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_few_parameters_that_matter_among_twenty(seed):
    first, second, third = np.random.default_rng(seed).choice(20, 3, replace=False)

    def function(x):
        return np.column_stack([np.sin(3 * x[:, first] * x[:, second]) - 0.3, 1e6 + np.cos(6 * x[:, third] - 3)])

    units = points(3000, 20, seed)
    series, _ = fit_series(units, function(units), np.full(2, 1e-5), 400)
    fresh = points(500, 20, seed + 10)
    assert len(series.degrees) < 400 and series(fresh) == pytest.approx(function(fresh), abs=1e-4, rel=0)


def test_a_power_law_needs_a_term_for_each_parameter():
    units = points(200, 3)
    values = -np.exp(units @ [[7], [-4], [2]])
    series, residuals = fit_series(units, values, np.array([1e-5]), 100)
    assert series.signs == [-1] and len(series.degrees) <= 5 and abs(residuals).max() < 1e-5


def test_the_residuals_tell_when_the_terms_run_out():
    units = points(400, 1)
    values = np.sign(units - 0.3)
    series, residuals = fit_series(units, values, np.array([1e-3]), 100)
    assert residuals == pytest.approx(values - series(units)) and abs(residuals).max() > 0.3


def test_one_variable_may_have_a_steep_rise_as_at_a_bifurcation():
    units = points(1024, 1)
    series, _ = fit_series(units, np.tanh(60 * (units - 0.4)), np.array([3e-4]), 200)
    fresh = np.linspace(0, 1, 2001)[:, None]
    assert series(fresh) == pytest.approx(np.tanh(60 * (fresh - 0.4)), abs=1e-3)
