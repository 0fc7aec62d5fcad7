"""Fronts that are known exactly come from Poiseuille flow, where p = 16 nu speed and the flux is 2/3 of the speed."""

import csv

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import xrom
from xrom._checks.checker import ReducedChecker

COST = "p + 1 / nu"  # It is least at nu = 1 / (4 sqrt(speed)), where it is 8 sqrt(speed).


def scaled(front):
    table = np.column_stack(list(front.objectives.values()))
    return (table - table.min(axis=0)) / np.ptp(table, axis=0)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_known_front_is_found_whole_and_evenly_spread(pipe, unit):
    front = xrom.pareto(pipe, minimize=[f"{unit} * ({COST})"], maximize=["flux"], points=20)
    speed = front.parameters["speed"]
    cost, flux = front.objectives.values()
    assert front.ok and len(front) == 20 and speed[[0, -1]] == pytest.approx([0.5, 1.5], rel=1e-4)
    assert cost == pytest.approx(unit * 8 * np.sqrt(1.5 * flux), rel=1e-5, abs=0)
    assert front.parameters["nu"] == pytest.approx(0.25 / np.sqrt(speed), rel=2e-3)
    steps = np.linalg.norm(np.diff(scaled(front), axis=0), axis=1)
    assert steps.max() < 1.02 * steps.min()
    assert {0, 19} < set(front.checked)
    assert front.full_outputs["p"] == pytest.approx((16 * front.parameters["nu"] * speed)[front.checked])


def test_a_concave_front_which_no_weighted_sum_finds(pipe):
    front = xrom.pareto(pipe, ["speed", "3 - speed^2 + (nu - 0.3)^2"], points=9)
    first, second = front.objectives.values()
    assert len(front) == 9 and second == pytest.approx(3 - first**2, rel=1e-5) and np.diff(first).max() < 0.2


def test_a_front_in_pieces_has_no_point_in_its_gaps(pipe):
    wavy = "2 - speed + 0.15 * sin(20 * speed)"
    front = xrom.pareto(pipe, ["speed", wavy], fix={"nu": 0.2}, points=30)
    grid = np.linspace(0.5, 1.5, 20001)
    curve = 2 - grid + 0.15 * np.sin(20 * grid)
    best_so_far = np.minimum.accumulate(curve)
    speed = front.parameters["speed"]
    assert front.objectives[wavy] == pytest.approx(np.interp(speed, grid, best_so_far), rel=2e-3)
    assert len(front) >= 27 and abs(grid[curve == best_so_far, None] - speed).min(axis=1).max() < 0.03


@pytest.mark.parametrize("constraint", ["p <= 3", "p == 3"])
def test_a_constraint_bends_the_front(pipe, constraint):
    front = xrom.pareto(pipe, COST, "flux", subject_to=[constraint, "speed >= 0.7"], points=8)
    speed = front.parameters["speed"]
    assert front.ok and speed[[0, -1]] == pytest.approx([0.7, 1.5], rel=1e-3)
    assert front.objectives[COST] == pytest.approx(3 + 16 * speed / 3, rel=1e-4)
    assert "==" in constraint or (front.outputs["p"] <= 3).all()


@pytest.mark.thorough
def test_three_objectives_cover_an_eighth_of_a_sphere(channel_rom):
    radius = "(1 + (speed - 1)^2)"
    polar = "pi / 4 * (1 + push)"
    azimuth = "pi / 2 * (0.5 + tilt)"
    parts = [f"sin({polar}) * cos({azimuth})", f"sin({polar}) * sin({azimuth})", f"cos({polar})"]
    front = xrom.pareto(channel_rom, [f"{radius} * {part}" for part in parts], fix={"nu": 0.3}, points=20)
    table = np.column_stack(list(front.objectives.values()))
    assert len(front) == 20 and np.linalg.norm(table, axis=1) == pytest.approx(1, rel=2e-3)
    others = abs(np.random.default_rng(0).standard_normal((500, 3)))
    assert cdist(others / np.linalg.norm(others, axis=1, keepdims=True), table).min(axis=1).max() < 0.3


@pytest.mark.usefixtures("unstable_when_fast")
def test_it_keeps_to_answers_that_are_ok_and_says_so(pipe):
    with pytest.warns(xrom.XromWarning, match="keeps to answers that are ok.*unstable"):
        front = xrom.pareto(pipe, COST, "flux", points=6)
    assert 1.19 < front.parameters["speed"].max() <= 1.2 and not front.ok


@pytest.mark.thorough
def test_the_full_model_exposes_an_estimate_that_lies(monkeypatch):
    monkeypatch.setattr(ReducedChecker, "accurate", lambda self, flows, *_: np.ones(len(flows), dtype=bool))
    poor = xrom.train(xrom.cavity(8, 2), preset="paper", n_trial=5, tol=0.05)
    with pytest.warns(xrom.XromWarning, match="the full model's .* is"):
        assert not xrom.pareto(poor, ["energy", "nu1"], points=3).ok


def test_objectives_that_agree_give_one_point_and_a_doubt(pipe):
    with pytest.warns(xrom.XromWarning, match="do not conflict"):
        front = xrom.pareto(pipe, ["p", "power"])
    assert front.outputs["p"] == pytest.approx([0.8])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"minimize": "p"}, "two or three objectives, not 1"),
        ({"minimize": ["p", "nu"], "maximize": ["flux", "power"]}, "not 4"),
        ({"minimize": "p", "maximize": "p"}, "repeat"),
        ({"minimize": "p", "maximize": "flx"}, "flx"),
        ({"minimize": "p", "maximize": "flux", "points": 10**6}, "points"),
        ({"minimize": "p", "maximize": "flux", "fix": {"nu": 3}}, "outside"),
        ({"minimize": "p", "maximize": "flux", "subject_to": "p <= 0.1"}, "cannot be met.*nu=0.1"),
    ],
)
def test_bad_questions_are_refused(pipe, arguments, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.pareto(pipe, **arguments)


def test_the_command_writes_a_table_and_a_figure(pipe, command, tmp_path):
    pipe.save("pipe.xrom")
    status, out, _ = command("pareto", "pipe.xrom", "--minimize", f"+{COST}", "--maximize", "flux", "--points", 4)
    assert status == 0 and "4 points, all ok" in out and (tmp_path / "pipe-front.png").stat().st_size > 5000
    rows = list(csv.DictReader((tmp_path / "pipe-front.csv").read_text().splitlines()))
    assert len(rows) == 4 and float(rows[-1][f"'+{COST}"]) == pytest.approx(8 * 1.5**0.5)  # It is no live formula.
    assert command("pareto", "pipe.xrom", "--minimize", "p", "--maximize", "flux", "--subject-to", "p < 0")[0] == 1
