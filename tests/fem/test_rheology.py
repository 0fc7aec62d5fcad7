"""Viscosities that depend on the shear rate, and other data that do not split, against exact solutions."""

import numpy as np
import pytest
from scipy import integrate, optimize

import xrom

from ..helpers import FAULTS, mixed, relative_error

POWER_LAW = "K * shear_rate^(n - 1)"
CARREAU = "0.0035 + 0.0525 * (1 + (3.3 * shear_rate)^2)^((n - 1) / 2)"
BINGHAM = "0.1 + yield_stress * (1 - exp(-300 * shear_rate)) / shear_rate"
FLUX = {"flux": {"flux": "right"}}
DRIVES = {
    "force": {"boundary": {"left": {"periodic": "right"}, "all": "no-slip"}, "force": {"all": ["G", 0]}},
    "pressure": {"boundary": {"left": {"pressure": "1e5 + G"}, "right": {"pressure": 1e5}, "all": "no-slip"}},
}


def duct(cells=(2, 16), y=(-0.5, 0.5), **sections):
    return xrom.Problem(xrom.rectangle((0, 1), y, cells), **{"outputs": FLUX} | sections)


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("rows", [16, 17])
@pytest.mark.parametrize(("n", "gradient", "consistency"), [(0.5, 2, 0.7), (1.5, 2, 0.7), (0.5, 40, 1e4), (0.25, 3, 1)])
def test_the_power_law_channels_exact_flux(drive, rows, n, gradient, consistency):
    parameters = {"K": consistency, "n": n, "G": gradient}
    flow = duct((2, rows), parameters=parameters, viscosity=POWER_LAW, **DRIVES[drive]).solve()
    exact = 2 * n / (2 * n + 1) * (gradient / consistency) ** (1 / n) * 0.5 ** (2 + 1 / n)
    assert flow.outputs()["flux"] == pytest.approx(exact, rel=1e-3) and flow.ok


def test_a_regularised_bingham_channel_against_quadrature():
    problem = duct((1, 64), parameters={"yield_stress": [0.01, 0.35], "G": 1}, viscosity=BINGHAM, **DRIVES["force"])

    def rate(y, yield_stress):
        return optimize.brentq(lambda g: 0.1 * g + yield_stress * (1 - np.exp(-300 * g)) - y, 0, 10)

    for yield_stress in (0.01, 0.2, 0.35):
        exact = 2 * integrate.quad(lambda y, s=yield_stress: y * rate(y, s), 0, 0.5, points=[yield_stress])[0]
        assert problem.solve([yield_stress]).outputs()["flux"] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("n", [0.4, 1.6])
def test_a_flow_rate_is_developed_for_the_fluid(n):
    flow = duct(
        (3, 16),
        y=(0, 0.5),
        parameters={"K": 0.3, "n": n},
        viscosity=POWER_LAW,
        boundary={"left": {"flow_rate": 0.8}, "right": "outflow", "top": "no-slip"},
        outputs={"p": {"pressure": "left"}, "shear": {"shear": "top"}},
        axisymmetric=True,
    ).solve()
    mean = 0.8 / (np.pi * 0.25)
    radii = np.linspace(0, 0.5, 9)
    exact = mean * (3 * n + 1) / (n + 1) * (1 - (radii / 0.5) ** (1 + 1 / n))
    for x in (0, 1):
        assert flow.velocity_at(np.column_stack([x + 0 * radii, radii]))[:, 0] == pytest.approx(exact, abs=2e-3)
    stress = 0.3 * (mean / 0.5 * (3 * n + 1) / n) ** n
    assert flow.outputs() == pytest.approx({"p": 2 * stress / 0.5, "shear": stress}, rel=2e-3)


def cavity(viscosity, parameters, **sections):
    return xrom.Problem(
        xrom.rectangle(cells=(10, 10)),
        viscosity=viscosity,
        parameters=parameters,
        boundary={"top": {"velocity": ["16 * x^2 * (1 - x)^2", 0]}, "all": "no-slip"},
        outputs={"drag": {"force": "top", "component": "x"}, "u": {"velocity": [0.4, 0.6], "component": "x"}},
        **sections,
    )


@pytest.mark.parametrize(
    ("viscosity", "parameters"),
    [(POWER_LAW, {"K": [0.02, 10], "n": [0.3, 2]}), (CARREAU, {"n": [0.2, 1]}), (BINGHAM, {"yield_stress": [0.01, 3]})],
)
def test_the_solver_converges_over_the_box_and_has_the_right_gradients(viscosity, parameters):
    problem = cavity(viscosity, parameters)
    flows = problem.solve(mixed(problem, 12))
    assert flows.converged.all() and flows.residual().max() < 1e-7
    point = problem.bounds.mean(axis=1)
    steps = 1e-4 * np.diag(point)
    ahead, behind = (problem.solve(point + sign * steps, 1e-12).outputs() for sign in (1, -1))
    for name, gradient in problem.solve(point, 1e-12).output_gradients().items():
        assert gradient == pytest.approx((ahead[name] - behind[name]) / (2e-4 * point), rel=1e-4)


@pytest.mark.parametrize("method", ["picard", "newton"])
def test_the_classic_methods_find_the_same_flow(method):
    problem = cavity(POWER_LAW, {"K": 0.5, "n": 0.8})
    assert relative_error(problem.solve(method=method), problem.solve()) < 1e-6


def test_the_stress_is_symmetric_by_default_and_a_parameter_keeps_its_name():
    sheared = cavity("(1 + x) * shear_rate^0", {}).solve()
    assert relative_error(sheared, cavity("1 + x", {}, fluid={"stress": "symmetric"}).solve()) < 1e-8
    assert relative_error(cavity("shear_rate * (1 + x)", {"shear_rate": 1}).solve(), cavity("1 + x", {}).solve()) == 0
    as_function = cavity(lambda shear_rate, x: (1 + x) * shear_rate**0, {}).solve()
    assert relative_error(sheared, as_function) < 1e-12


def test_data_that_do_not_split_equal_the_same_data_as_constants():
    def problem(parameters):
        return xrom.Problem(
            xrom.rectangle((0, 2), (0, 1), (8, 6)),
            parameters=parameters,
            viscosity=lambda x, y, a, b: 0.1 * np.exp(a * np.sin(x) + b * y),
            force={"all": ["0", "cos(a*x)"]},
            boundary={
                "left": {"velocity": ["max(0, 1 - ((y - c) / 0.25)^2)", "0"]},
                "right": {"pressure": "0.1 * sin(b*y)"},
                "all": "no-slip",
            },
            outputs={"p": {"pressure": "left"}},
        )

    flow = problem({"a": [-1, 1], "b": [-1, 1], "c": [0.3, 0.7]}).solve([0.6, -0.8, 0.41], 1e-12)
    same = problem({"a": 0.6, "b": -0.8, "c": 0.41}).solve(tol=1e-12)
    assert relative_error(flow, same) < 1e-10 and flow.outputs() == pytest.approx(same.outputs(), rel=1e-9)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"viscosity": "cos(4*a*x)"}, "must be positive, but is -.* when a="),
        ({"viscosity": "-a * shear_rate"}, "must be positive"),
        ({"viscosity": "a * shear_rat"}, "Unknown name 'shear_rat'"),
        ({"viscosity": "a", "force": {"all": ["sqrt(x - a)", 0]}}, r"\[force\]: .* is not finite at .* when a="),
        ({"viscosity": "a", "force": {"all": ["shear_rate", 0]}}, "Unknown name 'shear_rate'"),
    ],
)
def test_bad_data_are_refused(sections, message):
    with pytest.raises(xrom.XromError, match=message):
        cavity(parameters={"a": [0.1, 1]}, **sections)


LAWS = ["0.1 + (1 + shear_rate^2)^-0.3", "shear_rate^-0.5", "shear_rate^0.5", "0.1 + 1 / sqrt(shear_rate^2 + 1e-4)"]
STILL = {
    "flow rate": {"boundary": {"left": {"flow_rate": "Q"}, "right": "outflow", "all": "no-slip"}},
    "pressure": {"boundary": {"left": {"pressure": "Q"}, "right": "outflow", "all": "no-slip"}},
    "lid": {"boundary": {"top": {"velocity": ["Q * x * (2 - x)", 0]}, "all": "no-slip"}},
    "gravity": {"boundary": {"top": {"velocity": ["Q * x * (2 - x)", 0]}, "all": "no-slip"}, "force": {"all": [0, -2]}},
}


def still(drive, law):
    mesh = xrom.rectangle((0, 2), (0, 1), (4, 4))
    outputs = {"p": {"pressure": "bottom"}}
    return xrom.Problem(mesh, parameters={"Q": [0, 1]}, viscosity=law, outputs=outputs, **STILL[drive])


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("drive", STILL)
def test_a_fluid_that_nothing_drives_is_at_rest(drive, law):
    flow = still(drive, law).solve([0])
    assert flow.status == "ok" and abs(flow.velocity()).max() < 1e-9
    assert flow.outputs()["p"] == pytest.approx(1 if drive == "gravity" else 0, abs=1e-9)


def test_a_power_law_at_rest_has_no_gradient():
    assert np.isnan(still("flow rate", "shear_rate^0.5").solve([0]).output_gradients()["p"]).all()


def test_a_box_that_begins_at_rest_trains():
    problem = xrom.load_case(FAULTS / "at-rest.toml")
    flows = xrom.train(problem).evaluate([[0], [0.5]])
    assert flows.ok.all()
    assert flows.outputs()["p_in"] == pytest.approx([0, problem.solve([0.5]).outputs()["p_in"]], rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*spans .* decades")
def test_a_fluid_that_thins_too_fast_for_newtons_method_trains():
    rom = xrom.train(xrom.load_case(FAULTS / "strong-thinning.toml"))
    mu = np.vstack([[0.25, 6], mixed(rom.problem, 12)])
    flows = rom.evaluate(mu)
    assert flows.ok.all() and flows.outputs()["Q"][0] == pytest.approx(0.082977, rel=1e-3)
    assert relative_error(flows, rom.problem.solve(mu)).max() < 1.5e-3


def test_a_smooth_law_at_rest_has_gradients():
    """The linearised equations then have only rounding errors on their right-hand side."""
    problem = xrom.Problem(
        xrom.rectangle((0, 1), (0, 1), (3, 2)),
        parameters={"depth": [1, 1.2]},
        viscosity="1 + 1 / (1 + shear_rate^2)",
        boundary={"top": {"pressure": 0}, "all": "no-slip"},
        force={"all": [0, -1]},
        shape={"top": {"move": [0, "depth - 1"]}, "all": "slide"},
        outputs={"weight": {"force": "bottom", "component": "y"}},
    )
    flows = problem.solve(np.linspace(1, 1.2, 12)[:, None])
    assert flows.output_gradients()["weight"] == pytest.approx(-1, rel=1e-6)
