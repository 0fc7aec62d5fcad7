"""Exports to C and Python, against exact flows and the full model."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import xrom
from xrom._export import fitting

from ..backends.conftest import KINDS
from ..helpers import DATA, mixed, uniform
from .conftest import AWKWARD_NAMES
from .running import compile_c, in_c, in_python, output_table


def assert_true_where_valid(rom, folder, least_valid=0.9):
    """Where an export says that it is valid, it is within twice the tolerance of the full model."""
    assert xrom.export(rom, folder / "fit.py").ok
    fit = in_python(folder / "fit.py")
    mu = mixed(rom.problem, 18)
    outputs, valid = fit["evaluate"](mu)
    scales = [output["scale"] for output in fit["RECORD"]["outputs"]]
    assert valid.mean() >= least_valid
    assert (abs(outputs - output_table(rom.problem.solve(mu))) <= 2 * rom.tolerance * np.array(scales))[valid].all()


def test_poiseuille_flow_in_both_languages(pipe, tmp_path):
    results = [xrom.export(pipe, tmp_path / name, tol=1e-8) for name in ("fit.c", "fit.py")]
    assert all(result.ok and result.valid_share == 1 and max(result.errors.values()) < 1e-8 for result in results)
    mu = mixed(pipe.problem, 60)
    nu, speed = mu.T
    exact = np.column_stack([16 * nu * speed, 2 / 3 * speed, 32 / 3 * nu * speed**2])
    outputs, codes = in_c(tmp_path / "fit.c", mu, 3)
    assert outputs == pytest.approx(exact, rel=1e-7) and not codes.any()
    outputs, valid = in_python(tmp_path / "fit.py")["evaluate"](mu)
    assert outputs == pytest.approx(exact, rel=1e-7) and valid.all()


def test_the_languages_agree_on_a_long_series_and_it_is_true(channel_rom, tmp_path):
    assert_true_where_valid(channel_rom, tmp_path)
    assert xrom.export(channel_rom, tmp_path / "fit.c").terms > 50
    mu = mixed(channel_rom.problem, 300)
    outputs, valid = in_python(tmp_path / "fit.py")["evaluate"](mu)
    from_c, codes = in_c(tmp_path / "fit.c", mu, 6)
    assert from_c == pytest.approx(outputs, rel=1e-9, abs=1e-11) and ((codes == 0) == valid).all()


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=pytest.mark.thorough if kind in ("cold plate", "shape in 3-D") else pytest.mark.slow)
        for kind in KINDS
    ],
)
def test_every_kind_of_model(trained_once, tmp_path, kind):
    assert_true_where_valid(trained_once(kind, KINDS[kind]), tmp_path, least_valid=0.7)


@pytest.mark.filterwarnings("ignore:.*survey")
@pytest.mark.parametrize("file", ["release-1/paper.xrom", "release-2/cubature.xrom"])
def test_a_released_model_with_no_survey_of_its_mesh(tmp_path, file):
    assert_true_where_valid(xrom.load(DATA / file), tmp_path, least_valid=0.7)
    assert in_python(tmp_path / "fit.py")["RECORD"]["outputs"][0]["worst_mesh_error"] is None


def test_outside_the_box_and_what_is_not_finite_are_not_valid(pipe, tmp_path):
    xrom.export(pipe, tmp_path / "fit.c")
    xrom.export(pipe, tmp_path / "fit.py")
    mu = [[0.5, 0.5], [np.nextafter(0.5, 1), 0.5], [-3, 1], [0.2, np.nan], [np.inf, 1]]
    evaluate = in_python(tmp_path / "fit.py")["evaluate"]
    from_c, codes = in_c(tmp_path / "fit.c", mu, 3)
    outputs, valid = evaluate(mu)
    assert codes.tolist() == [0, 1, 1, 1, 1] and valid.tolist() == [True, False, False, False, False]
    for table in (from_c, outputs):
        assert table[:, 0] == pytest.approx([4, 4, 1.6, np.nan, np.nan], rel=1e-3, nan_ok=True)
    assert evaluate([0.2, 1])[0].shape == (3,) and evaluate(np.zeros((0, 2)))[0].shape == (0, 3)
    with pytest.raises(ValueError, match="rows of 2 values"):
        evaluate([1, 2, 3])


@pytest.mark.usefixtures("unstable_when_fast")
def test_it_does_not_vouch_for_answers_that_are_not_ok(pipe, tmp_path):
    result = xrom.export(pipe, tmp_path / "fit.c")
    mu = uniform(pipe.problem, 5000)
    _, codes = in_c(tmp_path / "fit.c", mu, 3)
    assert (codes[mu[:, 1] > 1.2] == 2).all() and (codes[mu[:, 1] < 1] == 0).mean() > 0.95
    assert result.ok and 0.6 < result.valid_share < np.log(2.4) / np.log(3)


def test_a_missed_tolerance_is_said_and_the_file_does_not_lie(channel_rom, command, tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_TERMS", 40)
    channel_rom.save("channel.xrom")
    status, out, err = command("export", "channel.xrom", "-o", "fit.py", "--tol", 1e-3)
    assert status == 1 and "missed" in out and "misses its tolerance of 0.001" in err
    fit = in_python(tmp_path / "fit.py")
    mu = uniform(channel_rom.problem, 2000)
    outputs, valid = fit["evaluate"](mu)
    errors = abs(outputs - output_table(channel_rom.evaluate(mu))) / [own["scale"] for own in fit["RECORD"]["outputs"]]
    assert not fit["RECORD"]["fit_meets_its_tolerance"] and errors.max() > 2e-3 > errors[valid].max(initial=0)


def test_the_record_has_the_names_the_box_and_both_errors(channel_rom, tmp_path):
    result = xrom.export(channel_rom, tmp_path / "fit.py", tol=1e-2)
    fit = in_python(tmp_path / "fit.py")
    problem = channel_rom.problem
    assert (fit["PARAMETERS"], fit["OUTPUTS"]) == (problem.parameter_names, problem.output_names)
    assert [[own["low"], own["high"]] for own in fit["RECORD"]["parameters"]] == problem.bounds.tolist()
    drag = fit["RECORD"]["outputs"][0]
    mu = mixed(problem, 900)
    flows = channel_rom.evaluate(mu)
    worst = abs(fit["evaluate"](mu)[0][:, 0] - flows.outputs()["drag"]).max() / drag["scale"]
    assert drag["fit_error"] == result.errors["drag"] == pytest.approx(worst, rel=0.5)
    assert drag["worst_mesh_error"] == pytest.approx(flows.mesh_error_estimates()["drag"].max(), rel=0.2)


def test_names_stay_text(awkward, tmp_path):
    xrom.export(awkward, tmp_path / "fit.c")
    xrom.export(awkward, tmp_path / "fit.py")
    assert in_python(tmp_path / "fit.py")["OUTPUTS"] == AWKWARD_NAMES
    assert in_c(tmp_path / "fit.c", [[1.5]], 6)[0][0] == pytest.approx(0.15 * np.arange(1, 7), rel=1e-3)
    record = json.loads(re.search(r"(?ms)^\{.*?^\}", (tmp_path / "fit.c").read_text())[0])
    assert [output["name"] for output in record["outputs"]] == AWKWARD_NAMES


@pytest.mark.skipif(sys.platform != "linux", reason="it reads an ELF file's symbols")
def test_c_needs_only_two_functions_of_libm_and_python_only_numpy(pipe, tmp_path):
    xrom.export(pipe, tmp_path / "fit.c")
    xrom.export(pipe, tmp_path / "fit.py")
    library = compile_c(tmp_path / "fit.c", "-O2", "-fno-stack-protector")
    symbols = subprocess.run(["nm", "-u", library], capture_output=True, text=True, check=True).stdout
    assert {"log"} <= set(re.findall(r" U (\w+)", symbols)) <= {"exp", "log"}
    assert re.findall(r"(?m)^\s*(?:import|from) (\w+)", (tmp_path / "fit.py").read_text()) == ["numpy"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("fit.cpp", {}, r"\.c, \.py, \.fmu"),
        ("missing/fit.c", {}, "missing"),
        ("fit.c", {"tol": 0}, "tol"),
        ("fit.c", {"max_error": 1e-30}, "nothing to export"),
    ],
)
def test_a_refusal_leaves_the_old_file(pipe, tmp_path, name, options, message):
    (tmp_path / "fit.c").write_text("old")
    with pytest.raises(xrom.XromError, match=message):
        xrom.export(pipe, tmp_path / name, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
