"""The full model against IFISS and published values."""

import json

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._fem.data import Data
from xrom._mesh.mesh import side_nodes

from ..helpers import CYLINDER, DATA, hard_samples

CASES = json.loads((DATA / "ifiss" / "cases.json").read_text())


@pytest.mark.parametrize("method", ["auto", "picard", "newton"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["case"])
def test_ifiss_fields(case, method):
    problem = xrom.cavity(case["n"], case["blocks"])
    flow = problem.solve(case["viscosity"], 1e-12, method=method)
    for field, points in (("velocity", problem.nodes), ("pressure", problem.cell_centers)):
        table = np.loadtxt(DATA / "ifiss" / f"{case['case']}_{field}.csv", delimiter=",", skiprows=1)
        table = table[np.lexsort(table[:, :2].T)]
        order = np.lexsort(points.round(9).T)
        assert points[order] == pytest.approx(table[:, :2])
        assert abs(getattr(flow, field)()[order] - table[:, 2:].squeeze()).max() < 1e-8
    assert flow.residual() <= 1e-12


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["case"])
def test_ifiss_picard_counts_and_right_hand_side(case):
    problem = xrom.cavity(case["n"], case["blocks"])
    assert problem.solve(case["viscosity"], method="picard").iterations == case["picard_iterations"]
    equations = unwrap_problem(problem).equations
    weights = unwrap_problem(problem).case.weights(np.array([case["viscosity"]], dtype=float))
    assert Data.affine(equations, weights.at(0)).rhs_norm() == pytest.approx(case["rhs_norm"], rel=1e-12)


@pytest.mark.parametrize(("n", "blocks"), [(4, 1), (4, 2), (6, 2), (8, 2), (12, 3), (16, 4), (32, 2), (32, 7)])
def test_converges_on_the_whole_box(n, blocks):
    flows = xrom.cavity(n, blocks).solve(hard_samples(blocks**2, 45))
    assert flows.converged.all() and flows.residual().max() <= 1e-8


@pytest.mark.parametrize("method", ["auto", "picard"])
def test_an_unconverged_solve_is_nan_with_one_warning(cavity, method):
    with pytest.warns(xrom.XromWarning, match="1 of 2 samples") as caught:
        flows = cavity.solve([[0.01] * 4, [1] * 4], method=method, max_iterations=5)
    assert len(caught) == 1 and flows.converged.tolist() == [False, True]
    gradients = flows.output_gradients()["energy"]
    for result in (flows.velocity(), flows.pressure(), flows.residual(), flows.outputs()["energy"], gradients):
        assert np.isnan(result[0]).all() and np.isfinite(result[1]).all()


@pytest.mark.parametrize(
    ("mesh", "drag_tolerance"),
    [(CYLINDER / "cylinder.msh", 2e-4), (DATA / "cylinder_tri6_v41.msh", 2e-4), (DATA / "cylinder_tri3_v22.msh", 2e-3)],
    ids=["quad9", "tri6", "straight-sided"],
)
def test_cylinder_of_schaefer_and_turek(tmp_path, mesh, drag_tolerance):
    text = (CYLINDER / "case.toml").read_text("utf-8").replace("cylinder.msh", mesh.as_posix())
    (tmp_path / "case.toml").write_text(text, "utf-8")
    found = xrom.load_case(tmp_path / "case.toml").solve([0.001, 0.001, 0.3]).outputs()
    assert 500 * found["drag"] == pytest.approx(5.579535, rel=drag_tolerance)
    assert 500 * found["lift"] == pytest.approx(0.0106189, rel=1e-2)
    assert found["p_front"] - found["p_back"] == pytest.approx(0.117520, rel=1e-2)


@pytest.mark.parametrize(
    ("reynolds", "extremes"), [(100, [-0.2140424, 0.1795728, -0.2538030]), (1000, [-0.3885698, 0.3769447, -0.5270771])]
)
def test_cavity_of_botella_and_peyret(reynolds, extremes):
    square = xrom.rectangle(cells=(40, 40))
    edges = {name: side_nodes(square, sides)[:, :2] for name, sides in square.boundaries.items()}
    mesh = xrom.Mesh.from_arrays((1 - np.cos(np.pi * square.nodes)) / 2, square.cells[:, :4], edges)
    boundary = dict.fromkeys(edges, "no-slip") | {"top": {"velocity": [1, 0]}}
    flow = xrom.Problem(mesh, viscosity=1 / reynolds, boundary=boundary).solve()
    line = np.column_stack([np.full(1001, 0.5), np.linspace(0, 1, 1001)])
    u = flow.velocity_at(line)[:, 0]
    v = flow.velocity_at(line[:, ::-1])[:, 1]
    assert [u.min(), v.max(), v.min()] == pytest.approx(extremes, rel=1e-2)


@pytest.mark.slow
def test_step_of_gartling():
    inflow = {"velocity": ["max(0, 24*y*(0.5 - y))", 0]}
    boundary = {"left": inflow, "top": "no-slip", "bottom": "no-slip", "right": "outflow"}
    flow = xrom.Problem(xrom.rectangle((0, 30), (-0.5, 0.5), (300, 20)), viscosity=1 / 800, boundary=boundary).solve()
    x = np.linspace(1, 15, 2801)

    def reversals(y):
        return x[1:][np.diff(np.sign(flow.velocity_at(np.column_stack([x, y + 0 * x]))[:, 0])) != 0]

    assert reversals(-0.4999) == pytest.approx([6.10], rel=0.02)
    assert reversals(0.4999) == pytest.approx([4.85, 10.48], rel=0.02)
