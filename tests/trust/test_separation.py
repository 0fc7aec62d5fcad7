"""A mean wall shear is right where the flow separates, though an anchor's adjoint cannot see all of its error."""

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._training.cubature.separation import amplifications

from ..helpers import ROOT, true_errors

OUTPUTS = {
    "floor": {"shear": "bottom"},
    "roof": {"shear": "top"},
    "summed": {"integral": "wall_shear", "over": "bottom"},
    "peak": {"max": "wall_shear", "over": "bottom"},
    "dp": {"pressure": "left"},
}


def hill(highest):
    return xrom.Problem(
        xrom.rectangle((0, 4), (0, 1), (20, 6)),
        parameters={"a": [0, highest]},
        viscosity=0.02,
        boundary={"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"},
        shape={"all": {"move": [0, "a * (1 - y) * exp(-((x - 1) / 0.4)^2)"]}},
        outputs=OUTPUTS,
    )


@pytest.mark.parametrize(("highest", "expected"), [(0.05, []), (0.35, ["floor", "summed"])])
def test_only_sums_of_the_shear_beside_a_reversal_get_an_allowance(highest, expected):
    flows = hill(highest).solve(np.linspace(0, highest, 4)[:, None])._flows
    found = amplifications(flows.model, flows.states(np.arange(4)))
    assert [name for name, factor in zip(OUTPUTS, found, strict=True) if factor] == expected


def test_the_shear_behind_a_hill(tmp_path):
    xrom.train(hill(0.35)).save(tmp_path / "hill.xrom")
    rom = xrom.load(tmp_path / "hill.xrom")
    assert unwrap_model(rom).trained.separates
    mu = np.random.default_rng(0).uniform(0, 0.35, (24, 1))
    flows = rom.evaluate(mu)
    assert flows.ok.all()
    assert true_errors(flows, rom.problem.solve(mu))["floor"].max() < 1e-3


@pytest.mark.slow
def test_the_shear_behind_a_deep_stenosis():
    """These are the hardest of 800 samples. With no allowance they are `ok`, and off by up to 1.4e-3."""
    rom = xrom.train(xrom.load_case(ROOT / "examples" / "stenosis" / "case.toml"))
    hardest = [
        [7.960e-7, 0.4441, 0.009942, 0.3406],
        [8.949e-7, 0.4562, 0.009579, 0.4544],
        [9.456e-7, 0.4082, 0.009638, 0.3434],
        [9.763e-7, 0.4534, 0.009915, 0.4306],
        [6.093e-7, 0.4856, 0.009496, 0.4372],
        [4.930e-7, 0.4932, 0.009578, 0.4289],
    ]
    strongest = [1e-6, 0.5, 0.004, 0.5]  # An output's error is relative to its largest value.
    mu = np.array([*hardest, strongest])
    flows = rom.evaluate(mu)
    assert flows.ok.all()
    assert true_errors(flows, rom.problem.solve(mu, 1e-10))["wall_shear"].max() < 1e-3
