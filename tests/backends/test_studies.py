"""Exports, calibration and trade-offs on every backend. In Poiseuille flow, p = 16 nu speed."""

import numpy as np
import pytest

import xrom
from xrom._export import fitting
from xrom._studies import searching
from xrom._studies.calibration import calibrate, posterior

from ..export.running import in_python

pytestmark = pytest.mark.thorough


@pytest.fixture
def moved(pipe, backend, monkeypatch):
    """The batches are small because the stand-in runs every CUDA thread in turn."""
    monkeypatch.setattr(fitting, "_FIRST_SAMPLES", 128)
    monkeypatch.setattr(searching, "BATCH", 64)
    monkeypatch.setattr(posterior, "_SAMPLES", (32, 32))
    monkeypatch.setattr(calibrate, "_STEPS", 200)
    return pipe.to(**backend)


def test_export(moved, tmp_path):
    assert xrom.export(moved, tmp_path / "fit.py").ok
    outputs, valid = in_python(tmp_path / "fit.py")["evaluate"]([0.25, 0.75])
    assert valid and outputs == pytest.approx([3, 0.5, 1.5], rel=2e-3)


def test_calibrate(moved):
    fit = xrom.calibrate(moved, {"speed": [1], "p": [4]}, sigma={"p": 0.016})
    assert fit.ok and fit.best["nu"] == pytest.approx(0.25, rel=1e-3)
    assert fit.deviation["nu"] == pytest.approx(1e-3, rel=0.1)


def test_pareto(moved):
    cost, flux = xrom.pareto(moved, "p + 1 / nu", "flux", points=4).objectives.values()
    assert len(cost) == 4 and cost == pytest.approx(np.sqrt(96 * flux), rel=1e-4)
