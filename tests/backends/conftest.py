import pytest

import xrom

from ..cuda import standin
from ..helpers import channel


@pytest.fixture(scope="session")
def small_models():
    """One for each element. They are small because the stand-in runs every CUDA thread in turn."""
    options = {"preset": "paper", "n_trial": 30, "tol": 3e-3}
    return {"quad": xrom.train(channel((3, 2), "quad"), **options), "triangle": xrom.train(channel((2, 2)), **options)}


@pytest.fixture
def fake_cupy():
    with standin.installed() as cupy:
        yield cupy
