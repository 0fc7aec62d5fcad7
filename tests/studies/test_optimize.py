"""Optima that are known exactly come from Poiseuille flow, where p = 16 nu speed and the flux is 2/3 of the speed."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xrom
from xrom._api.model import unwrap_model
from xrom._checks.checker import ReducedChecker
from xrom._checks.stability import STABLE, UNSTABLE
from xrom._cli.main import main
from xrom._studies.goals import Goals, Objective

from ..helpers import FAULTS, uniform


@pytest.mark.parametrize("unit", ["1", "1e-12", "1e9"])
def test_an_optimum_inside_the_box(pipe, unit):
    best = xrom.optimize(pipe, minimize=f"{unit} * (p + 1/nu + 4/speed)")
    assert best.parameters == pytest.approx({"nu": 0.25, "speed": 1}, rel=1e-5)
    assert best.outputs == pytest.approx({"p": 4, "flux": 2 / 3, "power": 8 / 3}, rel=1e-5)
    assert best.full_outputs == pytest.approx(best.outputs, rel=1e-7)
    assert (best.objective, best.full_objective) == pytest.approx((12 * float(unit),) * 2, rel=1e-7)
    assert best.ok and not best.active_bounds and not best.active_constraints


@pytest.mark.parametrize("constraint", ["p <= 2", "2 >= p", "p / length < 1", "p == 2", "1 \u2264 p \u2264 2"])
def test_a_constraint_and_a_bound_are_active(pipe, constraint):
    best = xrom.optimize(pipe, maximize="flux", subject_to=[constraint, "speed >= 0.6"])
    assert best.parameters == {"nu": 0.1, "speed": pytest.approx(1.25)} and best.objective == pytest.approx(2.5 / 3)
    assert best.active_bounds == {"nu": "lower"} and len(best.active_constraints) == 1 and best.ok
    assert "==" in constraint or best.outputs["p"] <= 2


def test_fixed_parameters_stay_and_are_no_bounds(pipe):
    best = xrom.optimize(pipe, "p + 8/speed", fix={"nu": 0.5}, subject_to="nu == 0.5")
    assert best.parameters == {"nu": 0.5, "speed": pytest.approx(1, rel=1e-5)} and not best.active_bounds
    assert xrom.optimize(pipe, maximize="power").active_bounds == {"nu": "upper", "speed": "upper"}


def test_the_best_of_many_local_optima(pipe):
    best = xrom.optimize(pipe, "(p - 4)^2 / 50 - cos(60 * (flux - 0.8)) + (flux - 0.8)^2")
    assert best.parameters == pytest.approx({"nu": 4 / 16 / 1.2, "speed": 1.2}, rel=1e-5)


@settings(max_examples=5)
@given(nu=st.floats(0.11, 0.49), speed=st.floats(0.55, 1.45), seed=st.integers(0, 99))
def test_calibration_recovers_any_truth(pipe, nu, speed, seed):
    misfit = f"(p / {16 * nu * speed} - 1)^2 + (flux / {2 / 3 * speed} - 1)^2"
    best = xrom.optimize(pipe, misfit, seed=seed, starts=2)
    assert best.parameters == pytest.approx({"nu": nu, "speed": speed}, rel=1e-5)


def test_calibration_against_the_full_models_measurements(channel_rom):
    truth = {"nu": 0.11, "tilt": 0.2, "speed": 1.2, "push": 0.6}
    measured = channel_rom.problem.solve(truth).outputs()
    best = xrom.optimize(channel_rom, " + ".join(f"({name} / {value} - 1)^2" for name, value in measured.items()))
    assert best.parameters == pytest.approx(truth, rel=5e-3) and best.ok


def test_the_gradients_match_finite_differences(channel_rom):
    goals = Goals(
        unwrap_model(channel_rom).case, [Objective("abs(drag) * max(nu, p^2)", -1)], ["sqrt(energy) <= speed + tilt"]
    )
    point = uniform(channel_rom.problem, 1)[0]
    flows = channel_rom.solve(point + 1e-6 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)]), 1e-13)
    outputs = np.column_stack(list(flows.outputs().values()))
    table = goals.values(flows.parameters, outputs)
    slopes = np.array(list(flows[0].output_gradients().values()))
    assert goals.gradients(point, outputs[0], slopes) == pytest.approx((table[1:5] - table[5:]).T / 2e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["p <= 0.5"], r"nu=0.1, speed=0.5, where p <= 0.5 is missed by 0.3\."),
        (["p >= 5", "p <= 4"], "missed by"),
        (["length >= 3"], "missed by 1"),
    ],
)
def test_constraints_that_cannot_be_met(pipe, constraints, message):
    with pytest.raises(xrom.XromError, match=f"cannot be met.*{message}"):
        xrom.optimize(pipe, maximize="flux", subject_to=constraints)


def test_it_keeps_to_answers_that_are_ok(pipe, monkeypatch):
    def stability(self, flows, *, at_no_cost):
        return np.where((flows.values[:, 1] > 1.2) & (not at_no_cost), UNSTABLE, STABLE)

    monkeypatch.setattr(ReducedChecker, "stability", stability)
    with pytest.warns(xrom.XromWarning, match="kept to answers that are ok.*speed=1.5.*unstable"):
        best = xrom.optimize(pipe, maximize="flux", fix={"nu": 0.2})
    assert 1.19 < best.parameters["speed"] <= 1.2 and not best.ok
    assert xrom.optimize(pipe, maximize="flux", fix={"nu": 0.2}, allow_unstable=True).parameters["speed"] == 1.5


def test_with_no_answer_that_is_ok_there_is_no_optimum(channel_rom):
    with pytest.raises(xrom.XromError, match=r"No answer.*estimate above 1e-14"):
        xrom.optimize(channel_rom, "drag", max_error=1e-14, starts=1)


def test_the_full_model_exposes_an_estimate_that_lies(monkeypatch):
    monkeypatch.setattr(ReducedChecker, "accurate", lambda self, flows, *_: np.ones(len(flows), dtype=bool))
    poor = xrom.train(xrom.cavity(8, 2), preset="paper", n_trial=5, tol=0.05)
    with pytest.warns(xrom.XromWarning, match="the full model's .* is"):
        assert not xrom.optimize(poor, "energy", starts=1).ok


def test_where_the_objective_has_no_value_is_avoided(pipe):
    best = xrom.optimize(pipe, "speed - log(speed - 0.9) / 10", fix={"nu": 0.2})
    assert best.parameters["speed"] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one expression"),
        ({"minimize": "p", "maximize": "p"}, "one expression"),
        ({"minimize": len}, "must be an expression"),
        ({"minimize": "flox"}, "objective: Unknown name 'flox'. Did you mean 'flux'"),
        ({"minimize": "__import__('os').getcwd()"}, "objective"),
        ({"minimize": "log(-p)"}, "no finite value"),
        ({"minimize": "p", "subject_to": ["p"]}, "Cannot read the constraint"),
        ({"minimize": "p", "subject_to": ["p => 1"]}, "Cannot read the constraint"),
        ({"minimize": "p", "subject_to": ["p != 1"]}, "constraint"),
        ({"minimize": "p", "subject_to": ["q < 1"]}, "constraint 'q < 1': Unknown name"),
        ({"minimize": "p", "subject_to": ["p < 9"] * 300}, "limit of 256"),
        ({"minimize": "p", "fix": {"mu": 1}}, "Unknown parameter 'mu'"),
        ({"minimize": "p", "fix": {"nu": 1}}, "outside its range"),
        ({"minimize": "p", "fix": {"nu": float("nan")}}, "finite number"),
        ({"minimize": "p", "fix": {"nu": 0.2, "speed": 1}}, "nothing to optimise"),
        ({"minimize": "p", "starts": 0}, "starts must"),
    ],
)
def test_bad_questions(pipe, options, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.optimize(pipe, **options)


def test_the_command(pipe, tmp_path, capsys):
    pipe.save(tmp_path / "m.xrom")

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main(["optimize", str(tmp_path / "m.xrom"), *words])
        return stop.value.code, *capsys.readouterr()

    status, out, _ = run("--maximize", "flux", "--subject-to", "p <= 2")
    assert status == 0 and all(text in out for text in ("0.833333", "at its lower bound", "active constraint: p <= 2"))
    status, out, _ = run("--minimize", "-flux", "--fix", "nu = 0.2", "--json")
    assert status == 0 and json.loads(out)["parameters"] == {"nu": 0.2, "speed": 1.5}
    status, out, err = run("--minimize", "p", "--subject-to", "flux > 5")
    assert (status, out) == (1, "") and "cannot be met" in err
    for fixes in (["0.2"], ["nu=x"], ["nu=0.2", "--fix", "nu=0.3"]):
        status, _, err = run("--minimize", "p", "--fix", *fixes)
        assert status == 2 and "--fix" in err


@pytest.mark.parametrize(
    ("constraints", "speed", "nu"),
    [
        (["flux == 0.6", "flux == 0.6"], 0.9, 0.1),
        (["flux == 0.6", "speed == 0.9", "flux^2 == 0.36"], 0.9, 0.1),
        (["flux == 0.6", "p == 2.88", "power == 1.728"], 0.9, 0.2),
        (["flux == p / 4.8 == 3 * nu"], 0.9, 0.2),
        (["flux == 0.6", "flux / speed == 2/3", "nu >= 0.3"], 0.9, 0.3),
    ],
    ids=["repeated", "redundant", "more than the parameters", "chained", "always true"],
)
def test_equalities_that_follow_from_each_other(pipe, constraints, speed, nu):
    best = xrom.optimize(pipe, "p", subject_to=constraints, starts=2)
    assert best.ok and best.parameters == pytest.approx({"nu": nu, "speed": speed}, rel=1e-5)
    assert len(best.active_constraints) >= len(constraints)


def test_equalities_that_contradict_each_other_cannot_be_met(pipe):
    with pytest.raises(xrom.XromError, match=r"cannot be met.*is missed by 0.0"):
        xrom.optimize(pipe, "p", subject_to=["flux == 0.6", "speed == 0.91"], starts=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*spans .* decades")
@pytest.mark.parametrize("constraints", [["s1 == 1/3", "s2 == 1/3", "s3 == 1/3"], ["q1 == q2", "q2 == q3"]], ids=str)
def test_balancing_a_manifold(trained_once, constraints):
    rom = trained_once("manifold", lambda: xrom.train(xrom.load_case(FAULTS / "manifold" / "mapped.toml")))
    best = xrom.optimize(rom, "dp", subject_to=constraints, fix={"Q": 1e-4})
    assert best.ok and [best.parameters["w2"], best.parameters["w3"]] == pytest.approx([0.9644e-3] * 2, rel=1e-3)


@pytest.mark.parametrize("second", ["--minimize", "--maximize"])
def test_a_second_objective_is_refused(rom_file, second, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["optimize", str(rom_file), "--minimize", "energy", second, "lid_drag"])
    assert "Give one expression" in capsys.readouterr().err
