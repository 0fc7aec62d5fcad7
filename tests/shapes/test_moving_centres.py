"""A moment about a point that depends on the parameters."""

import numpy as np
import pytest

import xrom

from ..helpers import FAULTS, assert_trustworthy, channel, mixed
from . import cases

OUTPUTS = {
    "moving": {"moment": "bottom", "about": ["1 + 2*a", "sin(b)"]},
    "fixed": {"moment": "bottom", "about": [0, 0]},
    "fx": {"force": "bottom", "component": "x"},
    "fy": {"force": "bottom", "component": "y"},
}


def shifted(outputs, mu):
    return outputs["fixed"] - (1 + 2 * mu[:, 1]) * outputs["fy"] + np.sin(mu[:, 2]) * outputs["fx"]


@pytest.mark.parametrize("shape", [cases.CASES["widening"]["shape"], None], ids=["moved", "unmoved"])
def test_it_is_the_moment_about_the_origin_less_the_forces(shape, tmp_path):
    problem = cases.problem("widening", cells=(6, 3), outputs=OUTPUTS, shape=shape)
    mu = mixed(problem, 6)
    flows = problem.solve(mu, 1e-11)
    assert flows.outputs()["moving"] == pytest.approx(shifted(flows.outputs(), mu), rel=1e-10)
    step = np.array([0, 1e-6, 0])
    ahead, behind = (problem.solve(mu[-1] + sign * step, 1e-12).outputs()["moving"] for sign in (1, -1))
    assert flows[-1].output_gradients()["moving"][1] == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)

    xrom.train(problem, tol=1e-2).save(tmp_path / "model.xrom")
    reduced = xrom.load(tmp_path / "model.xrom").evaluate(mu)
    assert reduced.ok.all()
    assert reduced.outputs()["moving"] == pytest.approx(flows.outputs()["moving"], abs=2e-2)


def test_the_torque_on_an_eccentric_shaft_is_couettes_and_sommerfelds():
    problem = xrom.load_case(FAULTS / "shaft" / "case.toml")
    radii = np.hypot(*problem.nodes.T)
    inner = radii.min()
    outer = radii.max()
    omega = 10
    couette = 4 * np.pi * 0.05 * omega * inner**2 * outer**2 / (outer**2 - inner**2)
    torques = problem.solve([[omega, 0], [omega, 0.5e-3]]).outputs()["torque"]
    ratio = 0.5e-3 / (outer - inner)
    sommerfeld = 2 * (1 + 2 * ratio**2) / ((2 + ratio**2) * np.sqrt(1 - ratio**2))  # for a thin film
    assert torques[0] == pytest.approx(-couette, rel=1e-4)
    assert torques[1] / torques[0] == pytest.approx(sommerfeld, rel=0.05)


@pytest.mark.slow
def test_the_shaft_trains():
    rom = xrom.train(xrom.load_case(FAULTS / "shaft" / "case.toml"))
    assert_trustworthy(rom, mixed(rom.problem, 21))


def test_a_centre_of_constants_keeps_a_case_affine():
    parameters = {"nu": [0.05, 0.5], "tilt": [-0.5, 0.5], "speed": [0.5, 1.5], "push": [-1, 1], "chord": 2}
    outputs = {"named": {"moment": "top", "about": ["chord / 4", 0]}, "plain": {"moment": "top", "about": [0.5, 0]}}
    problem = channel(parameters=parameters, outputs=outputs)
    found = problem.solve([0.2, 0, 1, 0]).outputs()
    assert found["named"] == found["plain"] and problem._model.case.affine


@pytest.mark.parametrize(
    ("about", "message"),
    [(["x", 0], "varies with x"), (["nuu", 0], "Did you mean 'nu'"), (["1/tilt", 0], "not finite"), (["nu"], "x, y")],
)
def test_a_bad_centre_is_refused(about, message):
    with pytest.raises(xrom.XromError, match=message):
        channel(outputs={"pitch": {"moment": "top", "about": about}})
