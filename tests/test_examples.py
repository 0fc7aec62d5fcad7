import re
import runpy
import sys

import numpy as np
import pytest

import xrom

from .helpers import CYLINDER, ROOT, assert_trustworthy, mixed, relative_error, uniform


@pytest.mark.parametrize(
    ("name", "size", "small"), [("step", "[96, 12]", "[24, 4]"), ("random-cavity", "[24, 24]", "[10, 10]")]
)
@pytest.mark.thorough
def test_case_at_small_size(tmp_path, name, size, small):
    text = (ROOT / "examples" / name / "case.toml").read_text()
    assert size in text
    (tmp_path / "case.toml").write_text(text.replace(size, small))
    rom = xrom.train(xrom.load_case(tmp_path / "case.toml"))
    assert xrom.verify(rom, 20).passed
    assert_trustworthy(rom, mixed(rom.problem, 21))


@pytest.mark.slow
def test_cylinder_with_default_training(tmp_path):
    problem = xrom.load_case(CYLINDER / "case.toml")
    rom = xrom.train(problem)
    mu = np.vstack([uniform(problem, 10), [0.0011, 0.001, 0.29]])
    flows = rom.solve(mu)
    truth = problem.solve(mu)
    assert flows.outputs()["drag"] == pytest.approx(truth.outputs()["drag"], rel=1e-3)
    lift = truth.outputs()["lift"]  # It is a five-hundredth of the drag.
    assert flows.ok.all() and abs(flows.outputs()["lift"] - lift).max() < 2e-3 * abs(lift).max()
    ratio = flows.error_estimate() / relative_error(flows, truth)
    assert ratio.min() > 0.3 and ratio.max() < 10
    assert xrom.sweep(rom, CYLINDER / "runs.csv", tmp_path / "results.csv").ok == 3


@pytest.mark.slow
def test_the_nozzle_with_default_training():
    rom = xrom.train(xrom.load_case(ROOT / "examples" / "nozzle" / "case.toml"))
    assert_trustworthy(rom, mixed(rom.problem, 24))


def run_script(monkeypatch, capsys, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name))
    return capsys.readouterr().out


@pytest.mark.slow
def test_calibration_recovers_the_viscosities(monkeypatch, capsys):
    printed = run_script(monkeypatch, capsys, "calibrate.py", 16)
    found, deviation, true = np.array(re.findall(r"= (\S+) \+- (\S+) \(true (\S+)\)", printed), dtype=float).T
    assert len(found) == 4 and (abs(found - true) < 4 * deviation).all() and (deviation < 0.05 * true).all()


def test_salib_finds_that_the_top_blocks_set_the_drag(monkeypatch, capsys, rom_file):
    printed = run_script(monkeypatch, capsys, "salib_morris.py", rom_file, "lid_drag")
    effects = np.array(re.findall(r"effect (\S+)", printed), dtype=float)
    assert effects[:2].min() > 5 * effects[2:].max()
