"""Axisymmetric flow that turns around its axis."""

import numpy as np
import pytest

import xrom

from . import cases

LENGTH = np.pi / 3.16


def test_the_torque_between_rotating_cylinders():
    flow = cases.couette(3, viscosity=0.7, fluid={"density": 2}).solve()
    torque = 4 * np.pi * 0.7 * 3 * LENGTH * 4 / 3
    radii = flow.nodes()[:, 1]
    assert flow.ok and list(flow.outputs().values()) == pytest.approx([-torque, torque], rel=1e-5)
    assert flow.velocity() == pytest.approx(np.outer(4 / radii - radii, [0, 0, 1]), abs=1e-4)


def test_taylor_vortices_begin_at_68():
    flows = cases.couette([60, 75]).solve([[68.19 * 0.998], [68.19 * 1.002]])
    assert flows.status.tolist() == ["ok", "unstable"]


def test_a_fluid_that_turns_as_a_solid_has_no_stress():
    outputs = {"torque": {"moment": "all"}, "shear": {"max": "shear_rate"}, "energy": {"integral": "kinetic-energy"}}
    boundary = {"all": {"velocity": [0, 0, "3 * y"]}}
    mesh = xrom.rectangle(cells=(3, 8))
    flow = xrom.Problem(mesh, axisymmetric=True, swirl=True, viscosity=1, boundary=boundary, outputs=outputs).solve()
    assert list(flow.outputs().values()) == pytest.approx([0, 0, 9 * np.pi / 4], abs=1e-5)
    inner, outer = flow.pressure_at([[0.5, 0.25], [0.5, 0.75]])
    assert outer - inner == pytest.approx(4.5 * (0.75**2 - 0.25**2), rel=5e-3)


@pytest.mark.parametrize("n", [0.3, 1.5])
def test_the_torque_of_a_power_law(n):
    flow = cases.couette(1, cells=(2, 16), viscosity=f"50 * shear_rate^({n} - 1)").solve()
    rate_at_the_inner_wall = 2 / n / (1 - 2 ** (-2 / n))
    assert flow.ok
    assert flow.outputs()["outer"] == pytest.approx(2 * np.pi * LENGTH * 50 * rate_at_the_inner_wall**n, rel=2e-4)


def test_porous_drag_and_a_force_act_around_the_axis():
    """Far from any wall the force meets only the drag: 2 w + 3 w^2 = 2 y + 3 y^2."""
    flow = xrom.Problem(
        xrom.rectangle(cells=(2, 4)),
        axisymmetric=True,
        swirl=True,
        viscosity=1,
        porous={"all": {"permeability": 0.5, "inertial": 6}},
        force={"all": [0, 0, "2 * y + 3 * y^2"]},
        boundary={"all": "slip"},
    ).solve()
    assert flow.ok and flow.velocity()[:, 2] == pytest.approx(flow.nodes()[:, 1], abs=1e-7)


def test_von_karmans_rotating_disc():
    """The torque on a disc of radius 1 is pi/2 G'(0) nu^(1/2). The similar flow is given on the other sides."""
    from scipy.integrate import solve_bvp

    def slopes(_, v):
        f, df, g, dg, h = v
        return [df, f * f - g * g + h * df, dg, 2 * f * g + h * dg, -2 * f]

    heights = np.linspace(0, 30, 300)
    decay = np.exp(-heights)
    start = [0 * decay, 0 * decay, decay, -decay, decay - 1]
    similar = solve_bvp(
        slopes, lambda a, b: [a[0], a[2] - 1, a[4], b[0], b[2]], heights, start, tol=1e-8, max_nodes=9999
    ).sol
    x = np.linspace(0, 1, 200)
    f, g, h = (
        " + ".join(f"({c}) * x^{k}" for k, c in enumerate(np.polyfit(x, similar(3 * x)[i], 12)[::-1]))
        for i in (0, 2, 4)
    )
    flow = xrom.Problem(
        xrom.rectangle(cells=(12, 4)),
        axisymmetric=True,
        swirl=True,
        viscosity=1 / 9,
        boundary={"left": {"velocity": [0, 0, "y"]}, "all": {"velocity": [f"({h}) / 3", f"y * ({f})", f"y * ({g})"]}},
        outputs={"torque": {"moment": "left"}, "shear": {"max": "wall_shear", "over": "left"}},
    ).solve()
    assert flow.outputs()["torque"] == pytest.approx(np.pi / 2 * -0.615922014399 / 3, rel=1e-3)
    assert flow.outputs()["shear"] == pytest.approx(np.hypot(0.510232618867, 0.615922014399) / 3, rel=1e-2)


@pytest.mark.thorough
def test_vortex_breakdown():
    assert cases.stagnation_points(cells=(40, 24)) == pytest.approx([0.420, 0.775, 0.955, 1.117], abs=0.015)
