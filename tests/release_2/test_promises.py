"""Programs and files written for release 2 keep working. The data here came from that release, and never change."""

import json

import numpy as np
import pytest

import xrom

from ..helpers import relative_error, uniform
from ..release_1.test_promises import broken_promises
from .answers import answers, samples
from .surface import RELEASE, surface

KINDS = ["affine", "cubature"]


def allowed_change(name):
    if name.startswith("evaluate"):  # It may work in single precision, which rounds differently on each machine.
        return {"rel": 1e-4, "abs": 1e-5}
    if name.endswith("gradients"):  # Those of a shape are short differences.
        return {"rel": 1e-6, "abs": 1e-6}
    return {"rel": 1e-8, "abs": 1e-9}


def test_names_arguments_flags_and_columns_only_grow(tmp_path):
    floor = json.loads((RELEASE / "surface.json").read_text())
    assert broken_promises(floor, surface(tmp_path)) == []


@pytest.mark.parametrize("kind", KINDS)
def test_its_models_answer_as_they_did(kind, tmp_path):
    expected = json.loads((RELEASE / f"{kind}.json").read_text())
    rom = xrom.load(RELEASE / f"{kind}.xrom")
    rom.save(tmp_path / "again.xrom")
    for model in (rom, xrom.load(tmp_path / "again.xrom")):
        found = answers(model)
        for name, values in expected.items():
            assert found[name] == pytest.approx(values, **allowed_change(name)), name


def test_its_patches_estimate_as_they_did():
    expected = json.loads((RELEASE / "affine-estimates.json").read_text())
    rom = xrom.load(RELEASE / "affine.xrom")
    flows = rom.evaluate(samples(rom.problem))
    assert flows.error_estimate() == pytest.approx(expected["velocity"], rel=0.02)
    assert flows.pressure_error_estimate() == pytest.approx(expected["pressure"], rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_its_case_files_give_the_same_flow(kind):
    expected = json.loads((RELEASE / f"{kind}.json").read_text())
    problem = xrom.load_case(RELEASE / f"{kind}.toml")
    outputs = problem.solve(samples(problem), 1e-12).outputs()
    assert np.ravel(list(outputs.values())) == pytest.approx(expected["full: outputs"], rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_its_models_train_further(kind):
    old = xrom.load(RELEASE / f"{kind}.xrom")
    new = xrom.train(old, tol=1e-6)
    mu = uniform(old.problem, 10)
    truth = old.problem.solve(mu, 1e-11)
    assert relative_error(new.solve(mu), truth).max() < 1e-6 < relative_error(old.solve(mu), truth).max()
