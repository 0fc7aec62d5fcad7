import importlib

import array_api_strict
import pytest

import xrom
from xrom._backends.cupy import CuPyBackend
from xrom._training.patches import bases as patch_bases

from ..cuda import standin
from ..fem.test_porous import filter_in_a_channel
from ..fem.test_resistance import loaded_fork
from ..heat import cases as heat
from ..helpers import channel, missing_tool
from ..shapes import cases


@pytest.fixture(scope="session")
def small_models():
    """One for each element. They are small because the stand-in runs every CUDA thread in turn."""
    options = {"preset": "paper", "n_trial": 30, "tol": 3e-3}
    return {"quad": xrom.train(channel((3, 2), "quad"), **options), "triangle": xrom.train(channel((2, 2)), **options)}


def _duct(**more):
    return xrom.Problem(
        xrom.box((0, 2), cells=(3, 2, 2)),
        parameters={"nu": [0.1, 0.3], "a": [-0.05, 0.1]},
        boundary={"left": {"flow_rate": "0.8 + a"}, "right": "outflow", "all": "no-slip"},
        outputs={"drag": {"force": "bottom", "component": "x"}, "shear": {"shear": "top"}},
        **{"viscosity": "nu"} | more,
    )


def _channel():
    outputs = cases.OUTPUTS | {"ratio": "drag / nu"}
    return channel((4, 2), outputs=outputs, fluid={"density": 1.1})


def _wide():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(patch_bases, "_MOST_NARROW_MODES", 8)
        return xrom.train(xrom.cavity(8, 2), tol=3e-3)


def _pipe():
    parameters = {"nu": [0.1, 0.2], "a": [-0.05, 0.1], "b": 0.1}
    law = "nu * max(shear_rate, 0.1)^-0.2"
    return cases.problem("pipe", cells=(5, 2), parameters=parameters, viscosity=law)


KINDS = {
    "affine": lambda: xrom.train(_channel(), tol=3e-3),
    "wide patches": _wide,
    "affine in 3-D": lambda: xrom.train(_duct(), tol=3e-3),
    "axisymmetric and thinning": lambda: xrom.train(_pipe(), tol=1e-2),
    "porous": lambda: xrom.train(filter_in_a_channel(), tol=1e-2),
    "resistances": lambda: xrom.train(loaded_fork(), tol=1e-2),
    "shape in 3-D": lambda: xrom.train(_duct(shape={"all": {"move": [0, "a * y * x", 0]}}), tol=1e-2),
    "thinning in 3-D": lambda: xrom.train(_duct(viscosity="nu * (1 + shear_rate^2)^-0.1"), tol=1e-2),
    **heat.MODELS,
}


@pytest.fixture(scope="session")
def model_of(trained_once, request):
    """A default model of each kind that `evaluate` treats in its own way."""
    return lambda kind: request.getfixturevalue("shape_rom") if kind == "shape" else trained_once(kind, KINDS[kind])


@pytest.fixture
def fake_cupy():
    with standin.installed() as cupy:
        yield cupy


@pytest.fixture(scope="session")
def torch():
    try:
        module = importlib.import_module("torch")
    except ImportError:
        missing_tool("PyTorch is not installed (the test-torch extra)")
    module.set_num_threads(1)
    return module


@pytest.fixture(params=["numpy", "strict", "stand-in", "torch", "cuda"])
def backend(request):
    if request.param == "strict":
        return {"backend": array_api_strict, "device": array_api_strict.Device("device1")}
    if request.param == "stand-in":
        request.getfixturevalue("fake_cupy")
        return {"backend": "cupy", "device": 1}
    if request.param == "torch":
        request.getfixturevalue("torch")
    if request.param == "cuda":
        try:
            CuPyBackend(None, "float64")
        except xrom.XromError as error:
            pytest.skip(f"no GPU: {str(error)[:70]}")
    return {"backend": "cupy" if request.param == "cuda" else request.param}
