"""A case keeps what its user wrote, so that it can be put on another mesh, also after a model was saved."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._api.problem import unwrap_problem, wrap_problem
from xrom._discretization.definition import discretize
from xrom._discretization.origin import given_mesh, spec_of
from xrom._full_model.kinds import full_model
from xrom._model_file import hdf5
from xrom._model_file.case_schema import CASE, case_sizes
from xrom._model_file.versions import save_record
from xrom._records.trained import FORMAT_VERSION
from xrom._training.checkpoint import fingerprint

from ..helpers import ROOT, uniform
from ..shapes import cases

OPEN_CHANNEL = {"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"}


@pytest.fixture
def through_a_file(tmp_path):
    def case_of(problem):
        save_record(tmp_path / "case", "model", CASE, unwrap_problem(problem).case)
        with hdf5.reading(tmp_path / "case", "model", FORMAT_VERSION) as file:
            case = CASE.read(file, "")
        CASE.check("", case, case_sizes(case))
        return case

    return case_of


def on_mesh(case, mesh):
    return wrap_problem(full_model(*discretize(spec_of(case), mesh)))


@pytest.mark.parametrize("name", [*cases.CASES, "everything"])
def test_on_another_mesh_it_is_the_case_that_the_user_would_have_made_there(name, through_a_file):
    case = through_a_file(cases.problem(name, cells=(4, 2)))
    moved = on_mesh(case, cases.mesh("triangle", (6, 3)))
    direct = cases.problem(name, "triangle", (6, 3))
    assert fingerprint(unwrap_problem(moved).case) == fingerprint(unwrap_problem(direct).case)


def test_functions_and_arrays_are_kept_as_expressions_and_lists(through_a_file):
    def problem(mesh):
        return xrom.Problem(
            mesh,
            parameters={"nu": np.array([0.1, 1]), "a": (np.float32(0.5), 2), "height": 1},
            viscosity=lambda x, nu, shear_rate: nu * (1 + x / 4) * (1 + shear_rate**2) ** -0.1,
            boundary=OPEN_CHANNEL | {"left": {"velocity": lambda y, a, height: (a * y * (height - y), 0)}},
            force={"all": [lambda x, a: np.sin(a * x), np.int64(0)]},
            outputs={"p": {"pressure": np.array([0.3, 0.4])}, "drag": {"force": ("top",), "component": "x"}},
        )

    fine = cases.mesh(cells=(6, 4))
    moved = on_mesh(through_a_file(problem(cases.mesh(cells=(2, 2)))), fine)
    mu = uniform(moved, 2)
    expected = problem(fine).solve(mu).outputs()
    for name, values in moved.solve(mu).outputs().items():
        assert values == pytest.approx(expected[name], rel=1e-9)


@pytest.mark.parametrize(
    "viscosity",
    [lambda x: np.where(x < 1, 1.0, 2.0), lambda x: np.interp(x, [0, 2], [1, 2]), lambda x: np.ones(len(x))],
    ids=["where", "interp", "len"],
)
def test_a_function_that_needs_arrays_still_works_and_is_named_as_what_binds_the_case(viscosity, through_a_file):
    problem = xrom.Problem(cases.mesh(cells=(4, 2)), viscosity=viscosity, boundary=OPEN_CHANNEL)
    assert problem.solve().converged
    with pytest.raises(xrom.XromError, match=r"bound to its mesh by \[viscosity\] all"):
        spec_of(through_a_file(problem))


def test_the_given_mesh_comes_back_from_one_that_was_cut_along_a_wall(through_a_file):
    grid = cases.mesh(cells=(4, 4))
    left_of_the_middle = np.array([1, 5])  # two cells, one above the other, whose right sides make a baffle
    mesh = replace(grid, boundaries=grid.boundaries | {"baffle": 4 * left_of_the_middle + 1})
    case = through_a_file(xrom.Problem(mesh, viscosity=1, boundary=OPEN_CHANNEL | {"baffle": "no-slip"}))
    assert len(case.mesh.nodes) > len(mesh.nodes)
    assert "all" in case.mesh.boundaries
    assert fingerprint(given_mesh(case)) == fingerprint(mesh)


def test_a_saved_model_gives_its_case_again(rom_file):
    case = unwrap_model(xrom.load(rom_file)).case
    again = unwrap_problem(on_mesh(case, given_mesh(case))).case
    assert fingerprint(again) == fingerprint(case)


def test_an_older_file_has_a_description_only_if_it_holds_a_case_files_text():
    case = unwrap_model(xrom.load(ROOT / "tests" / "data" / "release-2" / "affine.xrom")).case
    today = unwrap_problem(xrom.load_case(ROOT / "tests" / "data" / "release-2" / "affine.toml")).case
    assert spec_of(case).tables == spec_of(today).tables
    cavity = spec_of(dataclasses.replace(case, source="cavity, n = 8, blocks = 2"))
    assert cavity.tables == spec_of(unwrap_problem(xrom.cavity(8, 2)).case).tables
    for words in ("", "My own words.", "title = 'mine'"):
        with pytest.raises(xrom.XromError, match="before release 3"):
            spec_of(dataclasses.replace(case, source=words))
