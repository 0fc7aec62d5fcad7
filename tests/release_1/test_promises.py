"""Programs and files written for release 1 keep working. The data here came from that release, and never change."""

import json

import numpy as np
import pytest

import xrom

from ..helpers import DATA, relative_error, uniform
from .answers import answers
from .surface import surface

RELEASE = DATA / "release-1"
PRESETS = ["default", "paper"]


def broken_promises(floor, today, path=""):
    """What `floor` has that `today` lacks or has changed, and new arguments that an old call would not give."""
    if not isinstance(floor, dict) or not isinstance(today, dict):
        return [] if floor == today else [f"{path}: {floor} became {today}"]
    broken = []
    for name in floor:
        broken += broken_promises(floor[name], today.get(name), f"{path}/{name}")
    for name in today.keys() - floor.keys():
        if isinstance(today[name], str) and today[name].endswith("required"):
            broken.append(f"{path}/{name}: new and required")
    return broken


def test_names_arguments_and_flags_only_grow(tmp_path):
    floor = json.loads((RELEASE / "surface.json").read_text())
    assert broken_promises(floor, surface(tmp_path)) == []


@pytest.mark.parametrize(
    ("today", "count"),
    [
        ({"f": {"a": "position 0, 1", "b": "keyword, 2"}, "g": {"c": "keyword, required"}}, 0),
        ({"f": {"a": "position 1, 1"}}, 1),
        ({"f": {"a": "position 0, 1", "b": "keyword, required"}}, 1),
        ({}, 1),
    ],
)
def test_the_floor_allows_growth_and_nothing_else(today, count):
    assert len(broken_promises({"f": {"a": "position 0, 1"}}, today)) == count


@pytest.mark.parametrize("preset", PRESETS)
def test_its_models_answer_as_they_did(preset, tmp_path):
    expected, rom = json.loads((RELEASE / f"{preset}.json").read_text()), xrom.load(RELEASE / f"{preset}.xrom")
    rom.save(tmp_path / "again.xrom")
    for model in (rom, xrom.load(tmp_path / "again.xrom")):
        assert model.info()["options"]["preset"] == preset
        found = answers(model)
        for name, values in expected.items():
            assert found[name] == pytest.approx(values, rel=1e-9, abs=1e-11), name


@pytest.mark.parametrize("preset", PRESETS)
def test_its_case_files_give_the_same_flow(preset):
    expected = json.loads((RELEASE / f"{preset}.json").read_text())
    flows = xrom.load_case(RELEASE / f"{preset}.toml").solve([[0.3, 0.8], [0.2, 1.0]], 1e-13)
    assert np.ravel(list(flows.outputs().values())) == pytest.approx(expected["full: outputs"], rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("preset", PRESETS)
def test_its_models_train_further(preset):
    old = xrom.load(RELEASE / f"{preset}.xrom")
    new, mu = xrom.train(old, tol=1e-5), uniform(old.problem, 10)
    truth = old.problem.solve(mu, 1e-11)
    assert new.n_snapshots > old.n_snapshots
    assert relative_error(new.solve(mu), truth).max() < 1e-5 < relative_error(old.solve(mu), truth).max()
