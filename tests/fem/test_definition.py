import numpy as np
import pytest

import xrom

from ..helpers import channel

WALLS = {"top": "no-slip", "bottom": "no-slip"}
INFLOW = {"left": {"velocity": ["y*(1 - y)", 0]}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": WALLS | INFLOW}, "boundary 'right' has no condition"),
        ({"boundary": {"rigth": "outflow"}}, "Did you mean 'right'.*left, right, bottom, top"),
        ({"boundary": {"top": "noslip"}}, r"\[boundary\] top: Unknown condition 'noslip'"),
        ({"boundary": {"top": {"velocty": [1, 0]}}}, "Unknown key 'velocty'"),
        ({"boundary": WALLS | {"left": {"velocity": "1"}, "right": "outflow"}}, "left: Give 2 components"),
        ({"boundary": WALLS | INFLOW | {"right": "no-slip"}}, r"closed, but has a net inflow of 0.1667 \(left"),
        ({"boundary": WALLS | INFLOW | {"right": {"velocity": ["speed*y*(1 - y)", 0]}}}, "net inflow.*speed="),
        ({"boundary": dict.fromkeys(("left", "right", "top", "bottom"), "outflow")}, "Every boundary"),
        ({"viscosity": {}}, "has no viscosity"),
        ({"viscosity": {"fluid": 1}}, "Unknown region 'fluid'"),
        ({"viscosity": "nu + tilt*x/10"}, "must be positive.*cell.*nu=0.05, tilt=-0.5"),
        ({"viscosity": "(speed - 0.77)^2 - 0.001"}, "must be positive"),
        ({"viscosity": 0}, "must be positive"),
        ({"force": {"all": ["log(push)", 0]}}, r"\[force\].*not finite"),
        ({"outputs": {"p": {"pressure": [2.1, 0.5]}}}, r"\[outputs\] p: The point \(2.1, 0.5\) is outside"),
        ({"outputs": {"p": {"presure": [1, 0.5]}}}, "Did you mean 'pressure'"),
        ({"outputs": {"f": {"force": "top"}}}, "needs component"),
        ({"outputs": {"f": {"force": "top", "component": "z"}}}, "Unknown component"),
        ({"outputs": {"status": {"flux": "top"}}}, "another column"),
        ({"parameters": {"nu": [1, 0.1]}}, "low < high"),
        ({"parameters": {"x": [0, 1]}}, "reserved"),
        ({"parameters": {"nu": [0, 1], "NU": [0, 1]}}, "letter case"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(xrom.XromError, match=message):
        channel(**changes)


def test_a_viscosity_whose_terms_cancel_is_accepted():
    assert channel(viscosity="nu + (tilt - x/4)^2").solve([0.1, 0.3, 1, 0]).converged


def test_who_wins_at_a_corner():
    boundary = {"bottom": "no-slip", "left": {"velocity": [1, 0]}, "top": {"velocity": [2, 0]}, "right": "outflow"}
    flow = xrom.Problem(xrom.rectangle((0, 2), (0, 1), (6, 3)), viscosity=0.5, boundary=boundary).solve()
    assert flow.velocity_at([[0, 0], [0, 1], [2, 1], [2, 0]])[:, 0] == pytest.approx([0, 2, 2, 0], abs=1e-12)


def test_callables_give_the_same_flow_as_text():
    boundary = WALLS | {
        "left": {"velocity": lambda y, speed, push: (speed * 4 * y * (1 - y), 0.3 * np.sin(push) * y * (1 - y))},
        "right": "outflow",
    }
    python = channel(
        viscosity=lambda x, nu, tilt: nu * (1 + tilt * (x - 1)),
        boundary=boundary,
        force={"all": [0, lambda x, push: push**2 * x]},
    )
    mu = [0.1, 0.3, 1.2, -0.6]
    assert python.solve(mu).outputs() == pytest.approx(channel().solve(mu).outputs(), rel=1e-7)
