"""Training says where it is, and a checkpoint spares the stages that it has been through."""

from types import SimpleNamespace

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._training import cycles, ending, train
from xrom._training.affine import training as affine
from xrom._training.cubature import snapshots
from xrom._training.stages import QUICKENING, REDUCING, SNAPSHOTS, Narrator, share_of_decades

from ..helpers import channel, mixed
from .test_further import hill


def narrated(elapsed, left=np.inf):
    said = []
    clock = SimpleNamespace(elapsed=lambda: elapsed, left=lambda stage: left)
    return Narrator(lambda text, done: said.append((text, done)), clock), said


def test_a_repeat_gives_its_reason_until_a_new_stage_is_reached():
    narrator, said = narrated(elapsed=35)
    narrator.begin(REDUCING)
    narrator.repeat_because("it missed")
    narrator.begin(SNAPSHOTS)
    narrator("9 full solves", 0.5)
    assert said[-1] == ("snapshots: 9 full solves (again, as it missed); about 65 s left", REDUCING.begins)
    narrator.begin(QUICKENING)
    assert "again" not in said[-1][0]


@pytest.mark.parametrize(
    ("elapsed", "left", "words"), [(35, 20, "20 s"), (350, np.inf, "11 min"), (7000, 1e9, "3.6 h")]
)
def test_the_time_left_is_in_a_fitting_unit_and_within_the_budget(elapsed, left, words):
    narrator, said = narrated(elapsed, left)
    narrator.begin(REDUCING)
    assert said[-1][0] == f"reducing; about {words} left"


@pytest.mark.parametrize(("error", "share"), [(np.nan, 0), (np.inf, 0), (3, 0), (1e-2, 0.25), (1e-9, 1), (0, 1)])
def test_any_error_gives_a_share_of_the_work(error, share):
    assert share_of_decades(error, 1e-4) == pytest.approx(share)


@pytest.mark.parametrize("problem", [hill, lambda: channel((4, 2))], ids=["cubature", "affine"])
def test_training_names_its_stages_and_why_it_repeats_one(problem, monkeypatch):
    said = []
    monkeypatch.setattr(train, "Narrator", lambda _, clock: Narrator(lambda *words: said.append(words), clock))
    validate = cycles.validate

    def failing_once(*arguments):
        monkeypatch.setattr(cycles, "validate", validate)
        validation = validate(*arguments)
        validation.errors[:20] = 0.1
        return validation

    monkeypatch.setattr(cycles, "validate", failing_once)
    xrom.train(problem(), tol=1e-2)
    texts, shares = zip(*said, strict=True)
    for stage in ("snapshots", "reducing", "validating", "making answers quick", "surveying"):
        assert any(text.startswith(stage) for text in texts), stage
    assert any(text.startswith("validating (again, as 2") and "missed the tolerance" in text for text in texts)
    assert list(shares) == sorted(shares) and texts[-1].endswith("left")


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("problem", "owner", "stage"),
    [
        (hill, ending, "with_mesh_survey"),
        (lambda: channel((4, 2)), ending, "with_mesh_survey"),
        (lambda: channel((4, 2)), affine, "build_patches"),
    ],
    ids=["cubature", "affine", "affine, before its patches"],
)
def test_a_validated_model_is_not_built_again(problem, owner, stage, tmp_path, monkeypatch):
    options = {"tol": 1e-2, "checkpoint": tmp_path / "work"}
    with monkeypatch.context() as patch:
        patch.setattr(owner, stage, interrupt)
        with pytest.raises(KeyboardInterrupt):
            xrom.train(problem(), **options)
    monkeypatch.setattr(cycles, "validate", None)
    if stage != "build_patches":
        monkeypatch.setattr(affine, "build_patches", None)
    rom = xrom.train(problem(), resume=True, **options)
    info = rom.info()
    assert info["validation"]["passed"] and info["mesh_error"]
    assert info.get("patches") or info["mesh_free_estimate"]
    assert xrom.verify(rom, mixed(rom.problem, 9)).passed


def test_another_size_of_the_interpolation_is_built_anew(tmp_path):
    options = {"preset": "paper", "n_trial": 50, "checkpoint": tmp_path / "work"}
    problem = xrom.cavity(6, 2)
    with pytest.warns(xrom.XromWarning):
        sizes = [xrom.train(problem, n_deim=n, resume=True, **options).info()["n_deim"] for n in (6, 8)]
    assert sizes == [6, 8]


def test_training_further_solves_no_snapshot_twice(trained_once, monkeypatch):
    earlier = trained_once("earlier-cubature", lambda: xrom.train(hill(), tol=3e-3))
    solved = []
    solve = snapshots.timed_solve
    monkeypatch.setattr(snapshots, "timed_solve", lambda model, task: solved.append(task.point) or solve(model, task))
    later = xrom.train(earlier, tol=3e-4)
    points = np.vstack([unwrap_model(earlier).trained.bases.parameters, solved])
    assert len(np.unique(points, axis=0)) == len(points) == later.n_snapshots
    assert xrom.verify(later, mixed(later.problem, 12)).passed


@pytest.mark.parametrize("by_chance", [True, False])
def test_the_search_turns_careful_only_if_its_own_test_passes_what_validation_failed(by_chance, monkeypatch):
    validate = cycles.validate
    careful = []

    def failing_at_first(search, values, examine):
        careful.append(search.careful)
        validation = validate(search, values, examine)
        if len(careful) == 1 and not by_chance:
            validation.errors[0] = 1
        return validation

    if by_chance:  # The first search ends before it has seen enough of the box.
        run = affine.Search.run
        monkeypatch.setattr(affine.Search, "run", lambda search, aim: run(search, aim if careful else 30 * aim))
    monkeypatch.setattr(cycles, "validate", failing_at_first)
    assert xrom.train(xrom.cavity(8, 2), tol=3e-3).info()["validation"]["passed"]
    assert careful[:2] == [False, not by_chance]
