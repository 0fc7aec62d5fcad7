"""Shapes, memory and reduced models in 3-D."""

import dataclasses

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._full_model.direct_saddle import DirectSaddle
from xrom._full_model.model import workers_that_fit
from xrom._full_model.nonlinear import FullTask

from ..helpers import assert_trustworthy, mixed

OUTPUTS = {
    "drag": {"force": "bottom", "component": "x"},
    "roll": {"moment": "bottom", "about": [0, 0.1, -0.2], "component": "x"},
    "shear": {"shear": "bottom"},
    "p_in": {"pressure": "left"},
    "u": {"velocity": [1.1, 0.6, 0.4], "component": "x"},
    "energy": {"integral": "kinetic-energy"},
}
DUCT = {"left": {"flow_rate": 0.8}, "right": "outflow", "all": "no-slip"}
SHAPES = {
    "hill": (DUCT, {"bottom": {"move": [0, "a * sin(pi*x/2)^2 * sin(pi*z)", 0]}}),
    "widening": (DUCT, {"top": {"move": [0, "a * (1 + x*z/2)", 0]}, "all": "slide"}),
    "slip": ({"top": "slip", "front": "slip"} | DUCT, {"all": {"move": [0, "a * y * sin(pi*x/2)^2", "a * z * x / 4"]}}),
}


def box(shape, cells=(4, 2, 2)):
    return xrom.box((0, 2), cells=cells, shape=shape)


def moving(name, shape="hex", cells=(4, 2, 2)):
    boundary, moves = SHAPES[name]
    parameters = {"nu": [0.05, 0.2], "a": [-0.1, 0.2]}
    return xrom.Problem(
        box(shape, cells), parameters=parameters, viscosity="nu", boundary=boundary, shape=moves, outputs=OUTPUTS
    )


@pytest.mark.parametrize("shape", ["hex", "tet"])
@pytest.mark.parametrize("name", SHAPES)
def test_a_moved_mesh_gives_the_results_of_the_same_mesh_at_rest(name, shape):
    flow = moving(name, shape).solve([0.1, 0.17], 1e-12)
    mesh = dataclasses.replace(box(shape), nodes=np.array(flow.nodes()))
    still = xrom.Problem(mesh, viscosity=0.1, boundary=SHAPES[name][0], outputs=OUTPUTS).solve(tol=1e-12)
    assert abs(flow.velocity() - still.velocity()).max() < 1e-8
    assert flow.outputs() == pytest.approx(still.outputs(), rel=1e-8)


def test_shape_gradients_match_finite_differences():
    problem = moving("slip")
    point = np.array([0.1, 0.1])
    ends = problem.solve(point + 1e-5 * np.vstack([np.eye(2), -np.eye(2)]), 1e-13).outputs()
    for name, gradient in problem.solve(point, 1e-13).output_gradients().items():
        assert gradient == pytest.approx((ends[name][:2] - ends[name][2:]) / 2e-5, rel=1e-5, abs=1e-6), name


def test_a_snapshot_borrows_anothers_factorisation(monkeypatch):
    model = unwrap_problem(moving("slip"))
    made = []
    near = np.array([0.1, 0.05])
    points = np.array([[0.08, 0.1], [0.13, 0.0]])
    known = model.solve(FullTask(near))
    exact = [model.solve(FullTask(point, 1e-11)) for point in points]
    factor = DirectSaddle.factor
    guess = known.state
    monkeypatch.setattr(
        DirectSaddle, "factor", lambda *arguments, **options: made.append(1) or factor(*arguments, **options)
    )
    for point, truth in zip(points, exact, strict=True):
        flow = model.solve(FullTask(point, 1e-9, guess=guess, near=(near, known.state)))
        gaps = model.case.layout.parts(abs(flow.state - truth.state))
        assert gaps["velocity"].max() < 1e-7 and gaps["pressure"].max() < 1e-6
    assert len(made) == 1


@pytest.mark.parametrize("shape", ["hex", pytest.param("tet", marks=pytest.mark.slow)])
def test_an_affine_model(tmp_path, shape):
    problem = xrom.Problem(
        box(shape),
        parameters={"nu": [0.03, 0.2], "swirl": [-1, 1]},
        viscosity="nu * (1 + z/2)",
        boundary={"top": {"velocity": [0, 0, "swirl * x*(2 - x) * z*(1 - z)"]}} | DUCT,
        outputs=OUTPUTS,
    )
    xrom.train(problem).save(tmp_path / "m.xrom")
    rom = xrom.load(tmp_path / "m.xrom")
    assert_trustworthy(rom, mixed(problem, 21))
    assert xrom.verify(rom, 4).passed
    xrom.uq(rom, samples=16).save(tmp_path / "study.vtu")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shape"), [("hill", "tet"), ("widening", "hex"), ("slip", "hex")])
def test_a_model_of_a_shape(tmp_path, name, shape):
    xrom.train(moving(name, shape, (6, 3, 3))).save(tmp_path / "m.xrom")
    rom = xrom.load(tmp_path / "m.xrom")
    assert_trustworthy(rom, mixed(rom.problem, 30))


def cavity(cells):
    boundary = {"top": {"velocity": ["x*(1 - x)*z*(1 - z)", 0, 0]}, "all": "no-slip"}
    return xrom.Problem(xrom.box(cells=(cells,) * 3), viscosity=1, boundary=boundary, solver={"linear": "direct"})


def test_a_mesh_that_will_not_fit_is_refused_with_a_size_that_does(memory):
    memory(0.3)
    with pytest.raises(xrom.XromError, match=r"4,096 hexahedra.* would take about .* GB.*About \d+ of them") as refusal:
        cavity(16)
    fitting = int(str(refusal.value).partition("About ")[2].split()[0])
    problem = cavity(int(fitting ** (1 / 3)))
    assert fitting > 200 and problem.solve().converged
    with pytest.warns(xrom.XromWarning, match="not 8"):
        assert workers_that_fit(unwrap_problem(problem), 8) < 3
    memory("lots")
    with pytest.raises(xrom.XromError, match="XROM_MEMORY must be"):
        cavity(2)


def test_progress(capsys):
    cavity(2).solve(progress=True)
    assert "factorising" in capsys.readouterr().err
