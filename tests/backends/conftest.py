import array_api_strict
import pytest

import xrom
from xrom._backends.cupy import CuPyBackend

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


@pytest.fixture(params=["numpy", "strict", "stand-in", "cuda"])
def backend(request):
    if request.param == "strict":
        return {"backend": array_api_strict, "device": array_api_strict.Device("device1")}
    if request.param == "stand-in":
        request.getfixturevalue("fake_cupy")
        return {"backend": "cupy", "device": 1}
    if request.param == "cuda":
        try:
            CuPyBackend(None, "float64")
        except xrom.XromError as error:
            pytest.skip(f"no GPU: {str(error)[:70]}")
    return {"backend": "numpy" if request.param == "numpy" else "cupy"}
