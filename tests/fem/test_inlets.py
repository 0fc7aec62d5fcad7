"""A flow rate is fully developed, even beside walls that move."""

import numpy as np
import pytest
from scipy import integrate, optimize

import xrom

from ..helpers import FAULTS, assert_ok_is_right, mixed, true_errors

OUTPUTS = {"p_in": {"pressure": "left"}, "rate": {"flux": "left"}}


def belt(cells=(4, 4), kind="quad", y=(0, 1), **changes):
    sections = {
        "parameters": {"Q": [0, 1], "U": [-1, 1]},
        "viscosity": 1,
        "boundary": {"left": {"flow_rate": "Q"}, "right": "outflow", "top": {"velocity": ["U", 0]}, "all": "no-slip"},
        "outputs": OUTPUTS,
    }
    return xrom.Problem(xrom.rectangle((0, 2), y, cells, kind), **sections | changes)


def test_a_channel_with_a_belt():
    flow = xrom.load_case(FAULTS / "moving-wall-inlet.toml").solve([1])
    assert flow.outputs() == pytest.approx({"p_in": 12, "u_mid": 1.25}, rel=1e-7)


@pytest.mark.parametrize("kind", ["quad", "triangle"])
@pytest.mark.parametrize("height", [1, 1.3])
@pytest.mark.parametrize(("rate", "speed"), [(0, 1), (0.5, 1), (1, -0.7)])
def test_couette_and_poiseuille_together_are_exact(kind, height, rate, speed):
    shape = None if height == 1 else {"all": {"move": [0, f"y * {height - 1}"]}}
    flow = belt(kind=kind, shape=shape).solve([rate, speed], 1e-12)
    gradient = 12 * (rate - speed * height / 2) / height**3
    y = flow.nodes()[:, 1]
    exact = speed * y / height + gradient * y * (height - y) / 2
    assert flow.velocity() == pytest.approx(np.column_stack([exact, 0 * y]), abs=1e-9)
    assert flow.outputs() == pytest.approx({"p_in": 2 * gradient, "rate": -rate}, abs=1e-8)


def test_a_sleeve_that_is_drawn_along_a_rod():
    flow = belt(cells=(4, 12), y=(1, 2), axisymmetric=True).solve([1, 1])

    def speed(r, gradient):
        share = np.log(r) / np.log(2)
        return share + gradient / 4 * (1 - r**2 + 3 * share)

    def surplus(gradient):
        return integrate.quad(lambda r: 2 * np.pi * r * speed(r, gradient), 1, 2)[0] - 1

    gradient = optimize.brentq(surplus, -100, 100)
    assert flow.velocity()[:, 0] == pytest.approx(speed(flow.nodes()[:, 1], gradient), abs=1e-5)
    assert flow.outputs()["p_in"] == pytest.approx(2 * gradient, rel=1e-5)


@pytest.mark.parametrize("rate", [0, 0.5, 1])
def test_a_fluid_that_thins_enters_as_it_flows_downstream(rate):
    flow = belt(cells=(4, 8), viscosity="(1 + shear_rate^2)^-0.3").solve([rate, 1], 1e-11)
    inlet, middle = (flow.velocity_at([[x, y] for y in np.linspace(0, 1, 9)]) for x in (0, 1))
    assert inlet == pytest.approx(middle, abs=1e-5)
    assert flow.outputs()["rate"] == pytest.approx(-rate, abs=1e-12)


@pytest.mark.parametrize("kind", ["hex", "tet"])
def test_a_duct_with_a_belt_enters_as_it_flows_downstream(kind):
    flow = xrom.Problem(
        xrom.box((0, 2), (0, 1), (0, 1), (2, 4, 4), kind),
        viscosity=1,
        boundary={"left": {"flow_rate": 0.2}, "right": "outflow", "top": {"velocity": ["4*z*(1 - z)", 0, 0]}}
        | {"all": "no-slip"},
    ).solve()
    inlet, middle = (flow.velocity_at([[x, y, 0.5] for y in np.linspace(0, 1, 9)]) for x in (0, 1))
    assert inlet == pytest.approx(middle, abs=1e-6 if kind == "hex" else 2e-2)


@pytest.mark.parametrize("viscosity", ["1 + x", pytest.param("(1 + shear_rate^2)^-0.2", marks=pytest.mark.thorough)])
def test_a_model_follows_the_belt(viscosity):
    rom = xrom.train(belt(viscosity=viscosity, parameters={"Q": [0.2, 1], "U": [-1, 1]}))
    mu = mixed(rom.problem, 15)
    flows = rom.evaluate(mu)
    assert_ok_is_right(flows, true_errors(flows, rom.problem.solve(mu, 1e-10)), rom.tolerance)
