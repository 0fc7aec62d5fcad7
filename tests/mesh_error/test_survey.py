"""The mesh's error in a reduced model's answers, and wherever those are shown."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model, wrap_model
from xrom._backends import get_backend
from xrom._reduced.models import reduced_model

from ..helpers import DATA, mixed
from . import flows
from .test_refine import run


def contraction(n=2):
    return flows.contraction(
        n=n,
        parameters={"nu": [0.1, 10], "Q": [0.1, 1]},
        viscosity="nu",
        boundary={"inlet": {"flow_rate": "Q"}, "outlet": "outflow", "all": "no-slip"},
    )


@pytest.fixture(scope="module")
def coarse_rom(trained_once):
    return trained_once("contraction", lambda: xrom.train(contraction()))


@pytest.fixture
def model_file(coarse_rom, tmp_path):
    coarse_rom.save(tmp_path / "model.xrom")
    return tmp_path / "model.xrom"


def test_it_is_near_the_true_error_all_over_the_box(model_file):
    rom = xrom.load(model_file)
    mu = mixed(rom.problem, 12)
    truth = xrom.refine(rom.problem, 5e-4).solve(mu).outputs()
    for answers in (rom.evaluate(mu), rom.solve(mu)):
        assert answers.ok.all()
        for name, errors in answers.mesh_error_estimates().items():
            ratios = errors / abs(answers.outputs()[name] - truth[name])
            assert 0.5 < ratios.min() <= ratios.max() < 3, name


def test_training_warns_and_gives_the_remedy():
    with pytest.warns(xrom.XromWarning, match=r"mesh error of dp is up to \d\.\d\d%.*--mesh-tol 0.001"):
        xrom.train(contraction())


@pytest.mark.filterwarnings("error:About the mesh")
def test_it_does_not_if_the_mesh_is_good_enough():
    assert xrom.train(contraction(n=6), tol=2e-2).info()["mesh_error"]["samples"] >= 5


@pytest.mark.filterwarnings("ignore:.*(not resolved|does not converge|Training further gave no better)")
@pytest.mark.parametrize("file", ["release-2/affine.xrom", "release-2/cubature.xrom"])
def test_an_older_file_has_none_until_it_is_trained_further(file):
    rom = xrom.load(DATA / file)
    point = rom.problem.bounds.mean(axis=1)
    with pytest.warns(xrom.XromWarning, match="train it further"):
        assert np.isnan(list(rom.evaluate(point).mesh_error_estimates().values())).all()
    found = xrom.train(rom, tol=1e-2).evaluate(point).mesh_error_estimates()
    expected = xrom.load_case((DATA / file).with_suffix(".toml")).solve(point).mesh_error_estimates()
    assert rom.problem.solve(point).mesh_error_estimates() == pytest.approx(expected, rel=1e-3, abs=1e-8)
    ratios = [found[name] / error for name, error in expected.items() if 1e-7 < error < np.inf]
    assert 0.5 < np.median(ratios) < 2


@pytest.mark.filterwarnings("ignore:Training further gave no better")
def test_so_does_one_that_holds_no_case_files_text():
    trained = unwrap_model(xrom.load(DATA / "release-2/affine.xrom")).trained
    from_python = replace(trained, case=replace(trained.case, source="My own words."))
    with pytest.warns(xrom.XromWarning, match="only at this mesh's points"):
        rom = xrom.train(wrap_model(reduced_model(from_python, get_backend())), tol=1e-2)
    assert np.isfinite(list(rom.evaluate(rom.problem.bounds.mean(axis=1)).mesh_error_estimates().values())).all()
    with pytest.raises(xrom.XromError, match="Train from the problem itself"):
        xrom.refine(rom.problem, 1e-6)


def test_a_model_that_cannot_be_improved_still_gains_it(coarse_rom):
    trained = unwrap_model(coarse_rom).trained
    bare = replace(trained, mesh_survey=trained.mesh_survey.unsurveyed(trained.case))
    again = xrom.train(wrap_model(reduced_model(bare, get_backend())))
    assert np.isfinite(again.evaluate([1, 1]).mesh_error_estimates()["dp"])


def test_an_output_with_no_limit_stays_so_in_the_model(tmp_path, capsys):
    problem = xrom.Problem(
        xrom.rectangle(cells=(4, 4)),
        parameters={"nu": [0.2, 1]},
        viscosity="nu",
        boundary={"top": {"velocity": [1, 0]}, "all": "no-slip"},
        outputs={"drag": {"force": "top", "component": "x"}, "energy": {"integral": "kinetic-energy"}},
    )
    with pytest.warns(xrom.XromWarning, match="drag does not converge"):
        xrom.train(problem).save(tmp_path / "lid.xrom")
    with pytest.warns(xrom.XromWarning) as caught:
        errors = xrom.load(tmp_path / "lid.xrom").evaluate([0.5]).mesh_error_estimates()
    assert "drag does not converge" in str(caught[0].message)
    assert np.isinf(errors["drag"]) and np.isfinite(errors["energy"])
    assert run("info", tmp_path / "lid.xrom") == 0
    assert "drag has no limit" in capsys.readouterr().out
    assert run("optimize", tmp_path / "lid.xrom", "--minimize", "drag") == 0
    assert "(no limit)" in capsys.readouterr().out
    assert run("uq", tmp_path / "lid.xrom", "--samples", 16, "-o", tmp_path) == 0
    assert "(no limit)" in capsys.readouterr().out


def test_the_results_table_has_it_last(coarse_rom, tmp_path):
    xrom.sweep(coarse_rom, [[1, 0.5], [99, 0.5]], tmp_path / "results.csv")
    solved, refused = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert list(solved)[-2:] == ["dp_mesh_error", "drag_mesh_error"]
    expected = coarse_rom.evaluate([1, 0.5]).mesh_error_estimates()["dp"]
    assert float(solved["dp_mesh_error"]) == pytest.approx(expected, rel=1e-3)
    assert refused["dp_mesh_error"] == ""


def printed_interval(text, name):
    value, _, half_width = next(line for line in text.splitlines() if line.startswith(name)).split()[1:4]
    return float(value), float(half_width)


def test_a_study_claims_no_more_than_the_mesh_supports(model_file, capsys):
    assert run("uq", model_file, "--samples", 2**14, "--no-indices", "-o", model_file.parent / "study") == 0
    mean, half_width = printed_interval(capsys.readouterr().out, "dp")
    saved = json.loads((model_file.parent / "study.json").read_text())["outputs"]["dp"]
    assert saved["mean"]["high"] - saved["mean"]["low"] < saved["mesh_error"]
    assert half_width == pytest.approx(saved["mesh_error"], rel=0.3) and 0.01 < half_width / mean < 0.2


def test_nor_does_an_optimum(coarse_rom, model_file, capsys):
    best = xrom.optimize(coarse_rom, "3 * dp")
    assert best.mesh_errors == pytest.approx(coarse_rom.evaluate(best.parameters).mesh_error_estimates(), rel=1e-3)
    assert best.objective_mesh_error == pytest.approx(3 * best.mesh_errors["dp"])
    assert run("optimize", model_file, "--minimize", "dp") == 0
    assert printed_interval(capsys.readouterr().out, "dp")[1] == pytest.approx(best.mesh_errors["dp"], rel=0.3)


def test_verification_shows_it_and_still_passes(coarse_rom, model_file, capsys):
    result = xrom.verify(coarse_rom, 5)
    assert result.passed and result.mesh_errors["dp"].max() > 10 * result.errors["output dp"].max()
    assert run("verify", model_file, "--samples", 5, "-o", model_file.with_suffix(".png")) == 0
    assert "the mesh's own error adds up to: dp " in capsys.readouterr().out
