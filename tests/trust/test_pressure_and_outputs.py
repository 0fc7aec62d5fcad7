"""`ok` covers the pressure and every output, and what is zero does not stop training."""

import csv

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model

from ..helpers import CASES, DATA, assert_trustworthy, hard_samples, mixed, true_errors

WALLS = {"top": "no-slip", "bottom": "no-slip"}


@pytest.mark.parametrize(
    ("name", "at", "right", "vanishing"),
    [
        ("reversing-inflow", [0.5, 1], {"p_in": 8, "top_drag": 4}, ()),
        ("gravity", [0.1, 9.81], {"p_floor": 4.9140}, ()),
        ("long-channel", [0.05, 1], {"q_out": 2 / 3, "p_in": 200}, ()),
        ("fluid-at-rest", [0.1, 9], {"p_floor": 4.5, "weight": -4.5}, ("velocity",)),
    ],
)
def test_known_values(name, at, right, vanishing):
    rom = xrom.train(xrom.load_case(CASES / f"{name}.toml"))
    flow = rom.solve(at)
    assert flow.ok and flow.status == "ok"
    assert {output: flow.outputs()[output] for output in right} == pytest.approx(right, rel=2e-5)
    assert xrom.verify(rom, 30).passed
    assert_trustworthy(rom, mixed(rom.problem, 30), vanishing)


def test_the_cavity(rom):
    assert_trustworthy(rom, hard_samples(4, 150))


@pytest.mark.slow
def test_the_step_at_re_800_meets_its_tolerance():
    rom = xrom.train(xrom.load_case(CASES / "step-800.toml"))
    assert rom.info()["validation"]["passed"] and rom.n_snapshots < 30
    assert rom.solve(np.linspace(100, 800, 300)[:, None]).converged.all()
    assert_trustworthy(rom, np.array([[130.0], [333], [571], [690], [777]]))


def test_an_old_model_with_a_wrong_pressure_is_exposed_and_mended(tmp_path):
    old = xrom.load(DATA / "release-1" / "reversing-inflow.xrom")
    flow = old.solve([0.5, 1])
    assert flow.error_estimate() < 1e-3 and flow.status == "error estimate above 0.001" and not flow.ok
    assert flow.pressure_error_estimate() == pytest.approx(1, rel=0.1)
    assert flow.output_error_estimates()["p_in"] == pytest.approx(8 - flow.outputs()["p_in"], rel=0.05)
    assert not xrom.verify(old, 10).passed
    assert xrom.sweep(old, [0.5, 1], tmp_path / "r.csv").flagged == 1
    for mended in (old.solve([0.5, 1], fallback=True), xrom.train(old).solve([0.5, 1])):
        assert mended.ok and mended.outputs() == pytest.approx({"p_in": 8, "top_drag": 4}, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*did not converge")
def test_a_poor_model_has_no_wrong_ok(paper_rom):
    mu = hard_samples(4, 90)
    flows = paper_rom.solve(mu)
    truth = paper_rom.problem.solve(mu, 1e-10)
    assert 0.2 < flows.ok.mean() < 0.8
    assert np.max(list(true_errors(flows, truth).values()), axis=0)[flows.ok].max() < 2e-3
    for name, estimates in flows.output_error_estimates().items():
        errors = abs(flows.outputs()[name] - truth.outputs()[name])
        assert 0.8 < np.nanmedian(estimates / errors) < 1.5


@pytest.mark.thorough
@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_outputs_that_are_zero_by_symmetry(shape):
    """The triangles are not symmetric, so there they are merely small."""
    problem = xrom.Problem(
        xrom.rectangle((0, 3), (-0.5, 0.5), (12, 6), shape),
        parameters={"nu": [0.01, 0.1], "U": [-0.3, 1]},
        viscosity="nu",
        boundary=WALLS | {"left": {"velocity": ["U * (1 - (2*y)^8)", 0]}, "right": "outflow"},
        outputs={
            "v": {"velocity": [0.5, 0], "component": "y"},
            "lift": {"force": "left", "component": "y"},
            "leak": {"flux": "top"},
        },
    )
    rom = xrom.train(problem)
    assert rom.n_snapshots < 20 and xrom.verify(rom, 20).passed
    assert_trustworthy(rom, mixed(problem, 21), ("v", "lift", "leak") if shape == "quad" else ("leak",))


def test_a_pressure_that_is_zero_everywhere():
    problem = xrom.Problem(
        xrom.rectangle((0, 2), (0, 1), (4, 8)),
        parameters={"nu": [0.1, 1], "a": [0, 3], "f": [-1, 1]},
        viscosity="nu * (1 + a*y)",
        force={"all": ["f", 0]},
        boundary=WALLS | {"left": "outflow", "right": "outflow"},
        outputs={"p": {"pressure": [1, 0.3]}, "q": {"flux": "right"}},
    )
    rom = xrom.train(problem)
    assert xrom.verify(rom, 20).passed and rom.solve([0.5, 1, 0]).ok
    assert abs(rom.solve(mixed(problem, 21)).pressure()).max() < 1e-6


@pytest.mark.parametrize("length", [2000, 20000])
def test_very_long_channels_conserve_mass(length):
    inflow = {"left": {"velocity": ["U * 4*y*(1 - y)", 0]}, "right": "outflow"}
    sections = {"parameters": {"U": [0.1, 1]}, "viscosity": 0.05, "outputs": {"q": {"flux": "right"}}}
    problem = xrom.Problem(xrom.rectangle((0, length), (0, 1), (40, 4)), boundary=WALLS | inflow, **sections)
    for model in (problem, xrom.train(problem)):
        assert model.solve([0.9]).outputs()["q"] == pytest.approx(0.6, rel=1e-7)


def test_the_table_has_every_estimate_after_the_old_columns(channel_rom, tmp_path):
    mu = mixed(channel_rom.problem, 3)
    xrom.sweep(channel_rom, mu, tmp_path / "r.csv", fallback=True)
    with (tmp_path / "r.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    flows = channel_rom.evaluate(mu)
    names = channel_rom.problem.output_names
    estimates = {"pressure": flows.pressure_error_estimate(), **flows.output_error_estimates()}
    assert list(rows[0])[4:] == [
        "status",
        "error_estimate",
        "solver",
        *names,
        *(f"{n}_error_estimate" for n in estimates),
        *(f"{n}_mesh_error" for n in names),
    ]
    for name, values in estimates.items():
        assert [float(row[f"{name}_error_estimate"]) for row in rows] == pytest.approx(values, rel=1e-2, abs=1e-12)


def test_the_shapes_of_the_new_members(rom):
    for model in (rom, rom.problem):
        flows = model.solve([[0.5] * 4, [0.1] * 4])
        nodes = rom.problem.nodes
        assert flows.status.tolist() == ["ok", "ok"] and flows.ok.dtype == bool and isinstance(flows[0].status, str)
        assert flows[1].pressure_error_estimate() == flows.pressure_error_estimate()[1]
        assert flows[0].output_error_estimates()["energy"].shape == flows[0].growth_rate().shape == ()
        assert np.array_equal(flows.nodes(), [nodes, nodes]) and np.array_equal(flows[0].nodes(), nodes)
        none = model.solve(np.zeros((0, 4)))
        assert none.ok.shape == none.status.shape == none.growth_rate().shape == (0,)
    with pytest.warns(xrom.XromWarning, match="did not converge"):
        failed = rom.solve([0.01] * 4, max_iterations=1)
    assert failed.status == "not converged" and np.isnan([failed.growth_rate(), failed.pressure_error_estimate()]).all()


def test_a_loose_full_solve_is_not_ok(cavity):
    flow = cavity.solve([0.02] * 4, 0.1, method="picard")
    assert flow.converged and not flow.ok


@pytest.mark.filterwarnings("ignore:The model misses")
def test_an_old_model_whose_lift_leaks_is_mended(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("xrom._training.bases.stokes_flows", lambda model, start, near: start)
        old = xrom.train(xrom.load_case(CASES / "long-channel.toml"), max_snapshots=1)
    trained = unwrap_model(old).trained
    leaking = trained.bases.velocity[0] @ unwrap_model(old).full.equations.gradient
    assert abs(leaking).max() > 1e-3
    assert xrom.train(old).solve([0.05, 1]).outputs() == pytest.approx({"q_out": 2 / 3, "p_in": 200}, rel=1e-6)


def creeping_over_a_bump(gravity, **outputs):
    """Water, in SI units. The drag is a millionth of the weight on the same wall."""
    return xrom.Problem(
        xrom.rectangle((0, 0.2), (0, 0.1), (8, 4)),
        parameters={"a": [0, 0.02], "speed": [1e-4, 2e-4]},
        fluid={"density": 1000},
        viscosity=1e-3,
        force={"all": [0, -1000 * gravity]},
        shape={"bottom": {"move": [0, "a * sin(pi * x / 0.2)^2"]}},
        boundary={"top": {"velocity": ["speed * sin(pi * x / 0.2)^2", 0]}, "all": "no-slip"},
        outputs=outputs,
    )


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The model misses")
def test_no_floor_hides_a_small_output_beside_a_hydrostatic_pressure():
    problem = creeping_over_a_bump(9.81, drag={"force": "top", "component": "x"})
    mu = mixed(problem, 12)
    rom = xrom.train(problem)
    exact = problem.solve(mu, 1e-12).outputs()["drag"]
    assert unwrap_model(rom).trained.output_scales == pytest.approx(abs(exact).max(), rel=0.3)
    flows = rom.evaluate(mu)
    assert (abs(flows.outputs()["drag"] - exact)[flows.ok] < 2e-3 * abs(exact).max()).all()


@pytest.mark.filterwarnings("ignore:The model misses")
@pytest.mark.parametrize("shape", [None, {"all": {"move": ["0.1 * nu * x", 0]}}], ids=["affine", "cubature"])
def test_no_floor_hides_an_output_that_is_small_by_near_symmetry(shape):
    problem = xrom.Problem(
        xrom.rectangle((0, 2), (-0.5, 0.5), (6, 4)),
        parameters={"nu": [0.05, 0.2]},
        viscosity="nu",
        shape=shape,
        boundary=WALLS | {"left": {"velocity": ["(1 - (2*y)^4) * (1 + 1e-5*y)", 0]}, "right": "outflow"},
        outputs={"v": {"velocity": [0.5, 0], "component": "y"}},
    )
    mu = np.linspace(0.05, 0.2, 7)[:, None]
    flows = xrom.train(problem).evaluate(mu)
    exact = problem.solve(mu, 1e-12).outputs()["v"]
    assert 1e-7 < abs(exact).max() < 2e-6
    assert (abs(flows.outputs()["v"] - exact)[flows.ok] < 2e-3 * abs(exact).max()).all()


@pytest.mark.parametrize("viscosity", ["1", "0.01", "shear_rate^-0.5", "0.1 + (1 + shear_rate^2)^-0.3"])
@pytest.mark.parametrize("tol", [1e-8, 1e-6])
def test_an_output_that_is_zero_does_not_flag_a_full_solve(viscosity, tol):
    flow = xrom.Problem(
        xrom.rectangle((0, 4), (0, 1), (8, 6)),
        viscosity=viscosity,
        boundary=WALLS | {"left": {"flow_rate": 1}, "right": "outflow"},
        outputs={
            "p_out": {"pressure": "right"},
            "v": {"velocity": [1.3, 0.5], "component": "y"},
            "lift": {"force": ["top", "bottom"], "component": "y"},
            "inflow": {"flux": "left"},
            "outflow": {"flux": "right"},
            "leak": "inflow + outflow",
        },
    ).solve((), tol)
    assert flow.status == "ok"
    assert [flow.outputs()[name] for name in ("v", "lift", "leak")] == pytest.approx([0, 0, 0], abs=1e-4)
