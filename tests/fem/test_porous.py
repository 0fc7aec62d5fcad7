"""Porous regions, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, special

import xrom

from ..helpers import assert_trustworthy, mixed, uniform

WATER = {"viscosity": 1e-3, "fluid": {"density": 1000}}
FLUX = {"q": {"flux": "right"}, "p_in": {"pressure": "left"}}


def with_filter(mesh, start, end):
    x = mesh.nodes[mesh.cells[:, -1], 0]
    return replace(mesh, regions={"filter": np.flatnonzero((x > start) & (x < end))})


def pushed(mesh, pressure, porous, walls="no-slip", **more):
    boundary = {"left": {"pressure": pressure}, "right": "outflow", "all": walls}
    return xrom.Problem(mesh, boundary=boundary, porous=porous, **{"outputs": FLUX} | WATER | more)


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_brinkmans_channel_converges_at_the_elements_order(shape):
    width, permeability, gradient = 1e-2, 1e-6, 5.0
    layer = np.sqrt(permeability)
    exact = gradient * permeability / 1e-3 * (width - 2 * layer * np.tanh(width / 2 / layer))
    errors = []
    for cells in (8, 16):
        mesh = xrom.rectangle((0, 0.01), (0, width), (cells // 2, cells), shape)
        flow = pushed(mesh, gradient * 0.01, {"all": {"permeability": permeability}}).solve()
        assert flow.ok
        errors.append(abs(flow.outputs()["q"] / exact - 1))
    assert errors[1] < 1e-4 and errors[0] / errors[1] > 8

    y = flow.nodes()[:, 1]
    profile = gradient * permeability / 1e-3 * (1 - np.cosh((y - width / 2) / layer) / np.cosh(width / 2 / layer))
    assert flow.velocity()[:, 0] == pytest.approx(profile, abs=2e-3 * profile.max())


def test_brinkmans_pipe():
    radius, permeability = 5e-3, 1e-6
    ratio = radius / np.sqrt(permeability)
    exact = np.pi * radius**2 * 2 * permeability / 1e-3 * (1 - 2 * special.i1(ratio) / (ratio * special.i0(ratio)))
    mesh = xrom.rectangle((0, 0.01), (0, radius), (2, 16))
    flow = pushed(mesh, 0.02, {"all": {"permeability": permeability}}, axisymmetric=True).solve()
    assert flow.outputs()["q"] == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "picard", "newton"])
def test_forchheimers_channel_matches_an_ordinary_differential_equation(method):
    def slopes(y, state):
        u, shear, _ = state
        return [shear, 10 * u + 15 * abs(u) * u - 40, u]

    y = np.linspace(0, 1, 50)
    exact = integrate.solve_bvp(slopes, lambda a, b: [a[0], b[0], a[2]], y, np.ones((3, 50)), tol=1e-9, max_nodes=9999)
    porous = {"all": {"permeability": 0.1, "inertial": 15}}
    problem = pushed(xrom.rectangle(cells=(2, 24)), 40, porous, viscosity=1, fluid={"density": 2})
    assert problem.solve(method=method).outputs()["q"] == pytest.approx(exact.y[2, -1], rel=1e-5)


@pytest.mark.parametrize(
    "mesh", [xrom.rectangle((0, 0.03), (0, 0.01), (6, 2)), xrom.box((0, 0.03), (0, 0.01), (0, 0.01), (3, 1, 1))]
)
@pytest.mark.parametrize("permeability", [1e-6, 1e-10, 1e-14])
def test_a_plug_between_slip_walls_has_darcy_and_forchheimers_pressure_drop(mesh, permeability):
    speed, inertial = 2e-4, 3e6
    drop = 0.01 * (1e-3 / permeability * speed + 1000 * inertial / 2 * speed**2)
    porous = {"filter": {"permeability": permeability, "inertial": inertial}}
    flow = pushed(with_filter(mesh, 0.01, 0.02), drop, porous, walls="slip").solve()
    assert flow.ok
    assert flow.velocity()[:, 0] == pytest.approx(
        speed, rel=max(1e-7, 1e-18 / permeability)
    )  # Rounding grows with the drag.


def test_the_walls_carry_what_the_drag_does_not():
    outputs = FLUX | {"drag": {"force": ["top", "bottom"], "component": "x"}}
    mesh = xrom.rectangle((0, 0.02), (0, 0.01), (2, 16))
    found = pushed(mesh, 0.1, {"all": {"permeability": 4e-6}}, outputs=outputs).solve().outputs()
    assert found["drag"] + 1e-3 / 4e-6 * found["q"] * 0.02 == pytest.approx(0.1 * 0.01, rel=1e-7)


def filter_in_a_channel(**changes):
    """A filter fills the lower half of a channel's middle, so that some of the flow goes around it."""
    mesh = xrom.rectangle((0, 3), (0, 1), (9, 4))
    x, y = mesh.nodes[mesh.cells[:, -1]].T
    arguments = {
        "parameters": {"K": [1e-3, 0.1], "C": [0, 20], "rate": [0.5, 1]},
        "viscosity": 0.1,
        "boundary": {"left": {"flow_rate": "rate"}, "right": "outflow", "all": "no-slip"},
        "porous": {"filter": {"permeability": "K * (1 + y)", "inertial": "C"}},
        "outputs": {"p_in": {"pressure": "left"}, "drag": {"force": "bottom", "component": "x"}},
    }
    regions = {"filter": np.flatnonzero((abs(x - 1.5) < 0.5) & (y < 0.5))}
    return xrom.Problem(replace(mesh, regions=regions), **arguments | changes)


def assert_gradients_match_differences(solver, point, tol=1e-5):
    steps = np.diag(1e-5 * point)
    ahead, behind = (solver.solve(point + sign * steps, 1e-13).outputs() for sign in (1, -1))
    for name, gradient in solver.solve(point, 1e-13).output_gradients().items():
        assert gradient == pytest.approx((ahead[name] - behind[name]) / (2 * steps.diagonal()), rel=tol), name


def test_newtons_matrix_has_the_drag_of_a_fluid_that_thins():
    problem = filter_in_a_channel(viscosity="0.1 * (1 + shear_rate^2)^-0.2")
    point = np.array([0.01, 10, 0.8])
    assert problem.solve(point, 1e-12, method="newton").iterations <= 6
    assert_gradients_match_differences(problem, point)


def test_drag_adds_to_the_decay_of_disturbances():
    walls = {"all": "no-slip"}
    mesh = xrom.rectangle(cells=(4, 4))
    clear, porous = (
        xrom.Problem(mesh, viscosity=2, boundary=walls, porous=one) for one in ({}, {"all": {"permeability": 0.05}})
    )
    assert porous.solve().growth_rate() == pytest.approx(clear.solve().growth_rate() - 2 / 0.05, rel=1e-5)


def test_a_reduced_model_is_trustworthy_and_is_kept_whole(tmp_path):
    xrom.train(filter_in_a_channel()).save(tmp_path / "filter.xrom")
    rom = xrom.load(tmp_path / "filter.xrom")
    assert rom.info()["mesh_free_estimate"]
    assert_trustworthy(rom, mixed(rom.problem, 40))
    assert_gradients_match_differences(rom, np.array([0.01, 10, 0.8]))
    with pytest.raises(xrom.XromError, match="inverse permeability must be finite and not negative"):
        rom.solve([-0.01, 10, 0.8], extrapolate=True)


def test_a_model_that_only_its_drag_holds_back():
    mesh = with_filter(xrom.rectangle((0, 0.03), (0, 0.01), (6, 2)), 0.01, 0.02)
    porous = {"filter": {"permeability": "K", "inertial": 3e6}}
    problem = pushed(mesh, "drop", porous, walls="slip", parameters={"K": [1e-10, 1e-8], "drop": [0.05, 0.5]})
    mu = uniform(problem, 30)
    flows = xrom.train(problem).evaluate(mu)
    exact = [0.01 * np.roots([0.01 * 1000 * 3e6 / 2, 0.01 * 1e-3 / k, -drop]).max() for k, drop in mu]
    assert flows.ok.all() and flows.outputs()["q"] == pytest.approx(exact, abs=1e-3 * max(exact))


@pytest.mark.parametrize(
    ("porous", "message"),
    [
        ({"filtre": {"permeability": 1}}, "region 'filtre'.*'filter'"),
        ({"filter": 1e-3}, r"\[porous\] filter: Write \{ permeability"),
        ({"filter": {}}, "Write"),
        ({"filter": {"permeabilty": 1}}, "permeabilty.*'permeability'"),
        ({"filter": {"permeability": 1, "porosity": 0.4}}, "superficial"),
        ({"filter": {"permeability": "K - 0.01"}}, "must be positive, but is -0.009 when K"),
        ({"filter": {"permeability": 0}}, "must be positive, but is 0"),
        ({"filter": {"permeability": "sqrt(K - 1)"}}, "must be positive, but is nan"),
        ({"filter": {"permeability": 1e-12}}, "must be above .* make it a wall"),
        ({"filter": {"permeability": "K", "inertial": "C - 1"}}, "inertial coefficient must be .* but is -1"),
        ({"filter": {"permeability": "kappa"}}, "kappa"),
    ],
)
def test_bad_entries_are_refused_by_name(porous, message):
    with pytest.raises(xrom.XromError, match=message):
        filter_in_a_channel(porous=porous)


def test_a_case_file_has_the_table(tmp_path):
    (tmp_path / "bed.toml").write_text(
        "[mesh]\nrectangle = { cells = [2, 2] }\n[viscosity]\nall = 2\n[porous]\nall = { permeability = 0.5 }\n"
        '[boundary]\nleft = { pressure = 8 }\nright = "outflow"\nall = "slip"\n[outputs]\nq = { flux = "right" }\n'
    )
    assert xrom.load_case(tmp_path / "bed.toml").solve().outputs()["q"] == pytest.approx(2)
