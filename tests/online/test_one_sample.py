"""The compiled route for one sample at a time gives what a batch does."""

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._reduced.affine.one_sample import OneSamplePatches

from ..helpers import mixed


@pytest.fixture(params=["rom", "channel_rom"])
def warm(request):
    """A model that has had enough single samples to take the compiled route."""
    rom = request.getfixturevalue(request.param)
    for point in mixed(rom.problem, 24):
        rom.evaluate(point)
    return rom


def test_it_answers_as_a_batch_does(warm, monkeypatch):
    taken = []
    answer = OneSamplePatches.answer
    monkeypatch.setattr(OneSamplePatches, "answer", lambda self, values: taken.append(1) or answer(self, values))
    mu = mixed(warm.problem, 60, seed=9)
    batch = warm.evaluate(mu)
    singles = [warm.evaluate(point) for point in mu]
    assert len(taken) == len(mu)
    assert [one.status for one in singles] == list(batch.status)
    close = 0.1 * warm.tolerance
    for name, expected in batch.outputs().items():
        assert [one.outputs()[name] for one in singles] == pytest.approx(expected, abs=close * abs(expected).max())
    assert [one.error_estimate() for one in singles] == pytest.approx(batch.error_estimate(), rel=0.1, abs=close)
    speed = abs(batch.velocity()).max()
    assert np.array([one.velocity() for one in singles]) == pytest.approx(batch.velocity(), abs=close * speed)


def test_it_keeps_every_guard(warm):
    low, high = warm.problem.bounds.T
    with pytest.raises(xrom.XromError, match="outside its range"):
        warm.evaluate(2 * high - low)
    with pytest.raises(xrom.XromError):
        warm.evaluate(np.nan * low)
    assert not warm.evaluate((low + high) / 2, max_error=1e-14).ok


def test_single_solves_keep_off_the_kernels_that_need_a_batch(warm):
    assert unwrap_model(warm).suited_to_one_answer().backend.is_compiled
    assert not unwrap_model(warm).suited_to(1).backend.is_compiled
