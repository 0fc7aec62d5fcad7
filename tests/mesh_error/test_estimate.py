"""The mesh's error in a full solve: against exact solutions, and against solving on the finer mesh in full."""

from dataclasses import replace

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem, wrap_problem
from xrom._cli.main import main
from xrom._full_model.kinds import full_model
from xrom._full_model.nonlinear import FullTask
from xrom._mesh_error import correction
from xrom._mesh_error.comparison import Comparison
from xrom._mesh_error.finer import Finer

from ..fem.test_resistance import loaded_fork
from ..helpers import channel
from ..shapes import cases
from . import flows

EXACT = {
    "Kovasznay, quadrilaterals": lambda: flows.kovasznay("quad"),
    "Kovasznay, triangles": lambda: flows.kovasznay("triangle"),
    "duct, hexahedra": lambda: flows.duct("hex"),
    "duct, tetrahedra": lambda: flows.duct("tet"),
    "power law, plane": lambda: flows.power_law(axisymmetric=False),
    "power law, pipe": lambda: flows.power_law(axisymmetric=True),
}


@pytest.mark.filterwarnings("ignore:The flow is not resolved")
@pytest.mark.parametrize("name", EXACT)
def test_it_is_near_the_true_error(name):
    problem, exact = EXACT[name]()
    flow = problem.solve()
    estimates = flow.mesh_error_estimates()
    ratios = [estimates[output] / abs(flow.outputs()[output] - value) for output, value in exact.items()]
    assert min(ratios) > 0.5
    assert np.quantile(ratios, 0.5, method="lower") < 3  # One output's true error may be small by chance.


def test_a_flow_that_the_cells_hold_exactly_has_none():
    boundary = {"left": {"pressure": 101330}, "right": {"pressure": 101325}, "all": "no-slip"}
    outputs = {"flux": {"flux": "right"}, "p": {"pressure": [0.3, 0.4]}}
    flow = xrom.Problem(xrom.rectangle(cells=(3, 2)), viscosity=1, boundary=boundary, outputs=outputs).solve()
    assert max(flow.mesh_error_estimates().values()) < 1e-7


def problem_named(name):
    if name == "fork":
        return loaded_fork(porous={"all": {"permeability": 1, "inertial": 2}})
    return cases.problem(name, "triangle" if name in ("hill", "periodic") else "quad")


@pytest.mark.parametrize("two_grids", [False, True])
@pytest.mark.parametrize("name", [*cases.CASES, "everything", "fork"])
def test_the_quick_correction_is_that_of_a_whole_solve(name, two_grids, monkeypatch):
    """Between them these flows have every condition and output, thin walls, and shapes."""
    model = unwrap_problem(problem_named(name))
    point = model.case.parameters.from_unit(np.array([0.6, 0.9, 0.2]))
    finer = Finer(model)
    exact = finer.fine.solve(FullTask(point)).state
    monkeypatch.setattr(correction, "MEMORY_GROWTH", np.inf if two_grids else 1)
    monkeypatch.setattr(finer.fine, "solve", None)  # It may not fall back on that.
    comparison = Comparison(finer, point, model.solve(FullTask(point)).state)
    velocity = finer.fine.case.layout.velocity
    missed = np.linalg.norm(velocity(comparison.fine_state - exact))
    assert missed < 0.25 * np.linalg.norm(velocity(comparison.start - exact)) < 0.01 * np.linalg.norm(velocity(exact))


def with_only_its_tables(problem):
    """The problem as an older model file has it, if that was made from Python."""
    case = unwrap_problem(problem).case
    return wrap_problem(full_model(replace(case, origin=replace(case.origin, tables={}))))


AFFINE = {
    "loaded": lambda: channel(
        (8, 4),
        "quad",
        boundary={"left": {"pressure": "9 + speed*y"}, "right": {"pressure": "8 + 0*push"}, "all": "no-slip"},
    ),
    "driven": lambda: channel(cells=(8, 4)),
    "duct": lambda: flows.duct("tet")[0],
}


@pytest.mark.filterwarnings("ignore:The flow is not resolved")
@pytest.mark.parametrize("name", [*cases.CASES, "everything", "fork", *AFFINE])
def test_a_case_that_has_only_its_tables_gives_nearly_the_same(name):
    problem = AFFINE[name]() if name in AFFINE else problem_named(name)
    point = problem.bounds @ [0.3, 0.7]
    flow = problem.solve(point)
    with pytest.warns(xrom.XromWarning) as caught:
        found = with_only_its_tables(problem).solve(point).mesh_error_estimates()
    assert "only at this mesh's points" in str(caught[-1].message)
    for output, expected in flow.mesh_error_estimates().items():
        assert found[output] == pytest.approx(expected, rel=0.5, abs=1e-4 * abs(flow.outputs()[output])), output


def test_the_finer_mesh_follows_the_exact_shape_and_not_the_coarse_one():
    finer = Finer(unwrap_problem(cases.problem("slip")))
    x, y = finer.fine.space.mesh.nodes.T
    moved = finer.fine.nodes(np.array([[0.1, 0.2, 0.1]]))[0]
    top = np.isclose(y, 1)
    assert moved[top, 1] == pytest.approx(1 + 0.2 * np.sin(np.pi * x[top] / 2) ** 2 * (1 + 0.1 * x[top]), abs=1e-13)


@pytest.mark.parametrize("mesh", [xrom.rectangle(cells=(6, 6)), xrom.box(cells=(3, 3, 3), shape="tet")], ids=str)
def test_the_drag_on_a_lid_with_a_jump_has_no_limit(mesh):
    lid = [1, 0, 0][: mesh.nodes.shape[1]]
    outputs = {
        "drag": {"force": "top", "component": "x"},
        "twice": "2 * drag",
        "floor": {"force": "bottom", "component": "x"},
        "energy": {"integral": "kinetic-energy"},
    }
    problem = xrom.Problem(mesh, viscosity=1, boundary={"top": {"velocity": lid}, "all": "no-slip"}, outputs=outputs)
    flow = problem.solve()
    with pytest.warns(xrom.XromWarning) as caught:
        errors = flow.mesh_error_estimates()
    assert "drag, twice does not converge with the mesh" in str(caught[0].message)
    assert np.isinf(list(errors.values())).tolist() == [True, True, False, False]
    assert flow.ok


def test_a_lid_that_slows_steeply_but_smoothly_has_one():
    assert np.isfinite(xrom.cavity(16, 1).solve([1]).mesh_error_estimates()["lid_drag"])


def test_a_flow_that_is_not_resolved_is_called_so():
    with pytest.warns(xrom.XromWarning, match=r"not resolved near \(.*\) when nu1=0.01"):
        xrom.cavity(8, 1).solve([0.01]).mesh_error_estimates()


@pytest.mark.parametrize("curved", [False, True])
def test_a_curved_wall_with_straight_sides_is_pointed_out(curved, recwarn):
    grid = xrom.rectangle((0, 3), (0, 1), (12, 3))
    points = grid.nodes.copy()
    points[:, 1] += 0.2 * np.sin(points[:, 0])
    sides = {name: grid.cells[own // 4][:, [own[0] % 4, (own[0] + 1) % 4]] for name, own in grid.boundaries.items()}
    mesh = xrom.Mesh.from_arrays(points, grid.cells if curved else grid.cells[:, :4], sides)
    boundary = {"left": {"flow_rate": 1}, "right": "outflow", "top": "no-slip", "bottom": "no-slip"}
    xrom.Problem(
        mesh, viscosity=1, boundary=boundary, outputs={"p": {"pressure": "left"}}
    ).solve().mesh_error_estimates()
    assert ["saved with straight sides" in str(one.message) for one in recwarn] == ([] if curved else [True])


def test_a_function_that_needs_arrays_goes_to_the_finer_mesh_too():
    point = [0.3, 0, 1, 0]
    by_function = channel(viscosity=lambda x, nu, tilt: nu * np.interp(x, [0, 2], [1, 2]) + 0 * tilt)
    by_text = channel(viscosity="nu * (1 + x/2) + 0*tilt")
    assert by_function.solve(point).mesh_error_estimates() == pytest.approx(
        by_text.solve(point).mesh_error_estimates(), rel=1e-4, abs=1e-9
    )


def test_a_sample_that_did_not_converge_has_none():
    with pytest.warns(xrom.XromWarning, match="did not converge"):
        solved = xrom.cavity(16, 1).solve([[1], [0.01]], max_iterations=7)
    assert np.isnan(solved.mesh_error_estimates()["energy"]).tolist() == [False, True]


def test_the_command_prints_only_the_digits_that_the_mesh_supports(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["full", "cavity", "--n", "16", "--blocks", "1", "--at", "1", "--mesh-error"])
    value, error = next(line for line in capsys.readouterr().out.splitlines() if "lid_drag" in line).split()[1::2]
    truth = xrom.cavity(128, 1).solve([1]).outputs()["lid_drag"]
    assert len(value.split(".")[1]) == len(error.split(".")[1]) <= 2
    assert 0.5 < float(error) / abs(float(value) - truth) < 3
