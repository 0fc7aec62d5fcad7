"""Validation screens every sample, and spends the careful estimate where the screen may mislead."""

from types import SimpleNamespace

import numpy as np
import pytest

from xrom._full_model.errors import Errors
from xrom._training.validation import confirmed

TOL = 1e-3
TRAINING = SimpleNamespace(state=SimpleNamespace(output_scales=np.ones(1)), tolerance=TOL)


def errors_of(worst):
    return Errors(np.column_stack([worst, worst / 2]), np.zeros((len(worst), 1)))


def checked(screened, true):
    asked = []
    errors, _ = confirmed(TRAINING, errors_of(screened), lambda rows: asked.extend(rows) or errors_of(true[rows]))
    return errors.worst(np.ones(1)), asked


@pytest.fixture
def true():
    return TOL * np.random.default_rng(0).uniform(0.06, 0.3, 500)


def test_a_good_screen_spares_most_samples_but_not_the_doubtful(true):
    true[[3, 250]] = 1.2 * TOL
    screened = 0.9 * true
    screened[77] = np.nan
    worst, asked = checked(screened, true)
    assert len(asked) < 70 and {3, 77, 250} <= set(asked)
    assert np.flatnonzero(worst > TOL).tolist() == [3, 250]


def test_a_screen_that_falls_short_is_not_believed(true):
    true[3] = 1.2 * TOL
    worst, _ = checked(true / 10, true)
    assert np.array_equal(worst, true)
