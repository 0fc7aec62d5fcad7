"""Refining a mesh until its outputs are true of the flow."""

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._cli.main import main
from xrom._writers.gmsh import write_gmsh

from ..fem.test_resistance import loaded_fork
from ..helpers import channel, uniform
from ..shapes import cases
from . import flows


def cells(problem):
    return len(problem.cell_centers)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


@pytest.mark.parametrize(
    ("make", "shape", "tol"),
    [
        (flows.kovasznay, "quad", 1e-3),
        (flows.kovasznay, "triangle", 2e-3),
        (flows.duct, "hex", 5e-4),
        (flows.duct, "tet", 3e-3),
    ],
)
def test_the_outputs_end_within_the_tolerance_of_the_exact_ones(make, shape, tol):
    problem, exact = make(shape)
    assert problem.solve().outputs() != pytest.approx(exact, rel=tol)
    assert xrom.refine(problem, tol).solve().outputs() == pytest.approx(exact, rel=tol)


def test_boxes_are_halved_only_along_the_axes_that_need_it():
    finer = xrom.refine(flows.duct("hex")[0], 5e-4)
    assert len(np.unique(finer.cell_centers[:, 0].round(9))) == 2


@pytest.mark.parametrize(("shape", "even"), [("triangle", 12), ("quad", 8)])
def test_a_corner_takes_far_fewer_cells_than_even_refinement(shape, even):
    problem = flows.contraction(shape)
    truth = xrom.refine(flows.contraction("triangle"), 1e-4).solve().outputs()
    finer = xrom.refine(problem, 1e-3)
    assert finer.solve().outputs() == pytest.approx(truth, rel=1e-3)
    evenly = flows.contraction(shape, n=even)
    assert cells(finer) < cells(evenly) / 3
    assert abs(finer.solve().outputs()["dp"] - truth["dp"]) < abs(evenly.solve().outputs()["dp"] - truth["dp"])


@pytest.mark.filterwarnings("ignore:The flow is not resolved")
@pytest.mark.parametrize(("name", "tol"), [("periodic", 5e-3), ("pipe", 5e-3), ("fork", 2e-4)])
def test_one_mesh_serves_the_whole_box(name, tol):
    outputs = {key: cases.CASES["pipe"]["outputs"][key] for key in ("drag", "u", "energy")}
    kind = "triangle" if name == "periodic" else "quad"
    problem = loaded_fork() if name == "fork" else cases.problem(name, kind, (6, 3), outputs=outputs)
    finer = xrom.refine(problem, tol)
    assert cells(finer) > cells(problem)
    solved = finer.solve(uniform(problem, 4))
    for output, errors in solved.mesh_error_estimates().items():
        assert errors.max() < 2 * tol * abs(solved.outputs()[output]).max(), output


def test_a_mesh_that_is_fine_enough_is_kept():
    problem = flows.contraction()
    assert np.array_equal(xrom.refine(problem, 0.5).nodes, problem.nodes)


def test_an_output_that_is_zero_by_symmetry_does_not_drive_it_on():
    outputs = {"v": {"velocity": [0.7, 0.5], "component": "y"}}
    boundary = {"left": {"velocity": ["sin(pi*y)^2", 0]}, "right": "outflow", "all": "no-slip"}
    problem = xrom.Problem(
        xrom.rectangle((0, 2), (0, 1), (6, 5), "triangle"), viscosity=1, boundary=boundary, outputs=outputs
    )
    finer = xrom.refine(problem, 1e-2, max_cells=2000)
    assert abs(finer.solve().outputs()["v"]) < 1e-3


def test_at_the_limit_of_cells_it_keeps_the_best_mesh_and_says_how_good_that_is():
    problem = flows.contraction()
    with pytest.warns(xrom.XromWarning, match=r"more than 200 cells\. With \d+ cells, the mesh error of \w+ is 0\.0"):
        finer = xrom.refine(problem, 1e-6, max_cells=200)
    assert 100 < cells(finer) <= 200


def test_so_it_does_at_the_limit_of_memory(memory):
    problem = flows.contraction()
    memory(0.03)
    with pytest.warns(xrom.XromWarning) as caught:
        finer = xrom.refine(problem, 1e-7, uniform=True)
    assert "Refining stopped short" in str(caught[-1].message) and "GB" in str(caught[-1].message)
    assert cells(finer) > cells(problem)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"tol": 0}, "tol"), ({"tol": np.nan}, "tol"), ({"max_cells": 0}, "max_cells"), ({"max_cells": 1e9}, "max_cells")],
)
def test_bad_options(arguments, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.refine(flows.contraction(), **arguments)


def test_it_needs_outputs_and_a_problem(rom):
    with pytest.raises(xrom.XromError, match="no outputs"):
        xrom.refine(channel(outputs={}))
    with pytest.raises(xrom.XromError, match="needs a problem"):
        xrom.refine(rom)
    with pytest.raises(xrom.XromError, match="keeps its mesh"):
        xrom.train(rom, mesh_tol=1e-3)


CASE = """# A contraction, in millimetres.
[mesh]
file = "coarse.msh"
scale = 1e-3

[viscosity]
all = 2e-4  # thick

[boundary]
inlet = { flow_rate = 1e-3 }
outlet = "outflow"
all = "no-slip"

[outputs]
dp = { pressure = "inlet" }
"""


@pytest.fixture
def case_file(tmp_path):
    write_gmsh(flows.contraction_mesh(), tmp_path / "coarse.msh")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_the_command_writes_an_ordinary_case_with_the_users_comments(case_file, capsys):
    output = case_file.parent / "finer.toml"
    assert run("refine", case_file, "-o", output, "--tol", "2e-3") == 0
    assert "cells: 48 -> " in capsys.readouterr().out
    assert output.read_text() == CASE.replace("coarse.msh", "finer.msh").replace("scale = 1e-3\n", "")
    assert (case_file.parent / "finer-mesh.png").stat().st_size > 1000
    expected = xrom.refine(xrom.load_case(case_file), 2e-3)
    assert xrom.load_case(output).solve().outputs() == pytest.approx(expected.solve().outputs(), rel=1e-7)


@pytest.mark.parametrize("name", ["case.toml", "coarse.toml"])
def test_it_never_overwrites_the_case_or_its_mesh(case_file, name, capsys):
    before = {file: file.read_bytes() for file in case_file.parent.iterdir()}
    assert run("refine", case_file, "-o", case_file.parent / name) == 2
    assert "would overwrite an input" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in case_file.parent.iterdir()} == before


def test_the_cavitys_own_tables_are_written_out_and_a_missed_tolerance_is_an_exit_status(tmp_path):
    output = tmp_path / "finer.toml"
    assert run("refine", "cavity", "--n", 8, "-o", output, "--uniform", "--max-cells", 64) == 1
    point = [0.2, 0.3, 0.5, 0.7]
    assert xrom.load_case(output).solve(point).outputs() == pytest.approx(xrom.cavity(16).solve(point).outputs())


def test_training_can_refine_first():
    problem = flows.contraction(parameters={"nu": [0.2, 1]}, viscosity="nu")
    rom = xrom.train(problem, mesh_tol=5e-3)
    assert cells(rom.problem) > cells(problem)
    assert f"from 48 to {cells(rom.problem)} cells" in unwrap_problem(rom.problem).case.source
    assert max(rom.info()["mesh_error"]["largest"].values()) < 6e-3


@pytest.mark.filterwarnings("ignore:.*(Training stopped|misses its tolerance|Validation was cut)")
@pytest.mark.parametrize(
    ("budget", "words"), [({"max_time": 1e-3}, "time budget"), ({"max_memory": 0.01}, "memory budget")]
)
def test_refining_keeps_to_the_budgets_of_a_training(budget, words):
    problem = flows.contraction(parameters={"nu": [0.2, 1]}, viscosity="nu")
    with pytest.warns(xrom.XromWarning, match=f"Refining stopped short.*{words}"):
        xrom.train(problem, mesh_tol=1e-7, **budget)
