"""Each guard against a wrong answer meets the fault that it is there for. Rare faults are brought about on purpose."""

from dataclasses import replace

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._api.problem import unwrap_problem
from xrom._checks.checker import ReducedChecker
from xrom._full_model.convergence import Convergence
from xrom._full_model.errors import Errors
from xrom._full_model.estimate import USUAL, Estimator, _Corrections
from xrom._full_model.indicators import Approximations
from xrom._full_model.iteration import Iteration
from xrom._full_model.nonlinear import FullTask
from xrom._full_model.scales import Scales
from xrom._online.affine.steps import Steps
from xrom._records.arrays import Bases
from xrom._reduced.affine.patches import DevicePatch
from xrom._reduced.cubature import engine as cubature_engine
from xrom._training.verdict import Validation

from ..fem.test_resistance import loaded_fork
from ..helpers import CASES, channel, edited_case, mixed, uniform


def solved(problem, point):
    model = unwrap_problem(problem)
    point = np.array(point, dtype=float)
    return model, point, model.solve(FullTask(point, tol=1e-11)).state


def test_an_outputs_estimate_is_not_small_because_one_iterate_happens_to_give_the_same_value():
    model, point, state = solved(channel(), [0.1, 0, 1, 0])
    corrections = _Corrections(model, Scales(model, 1e-3), point[None], state[None], Approximations(None))
    corrections._previous[0] = 0.01 * state
    energy = model.outputs(point[None], state[None])[0, -1]
    assert corrections.errors(None).outputs[0, -1] == pytest.approx(0.0201 * energy)


@pytest.mark.parametrize("permeability", [0.002, 0.005, 0.02, 0.1])
def test_an_anchor_with_more_drag_does_not_shrink_the_estimate(permeability):
    problem = xrom.Problem(
        xrom.rectangle((0, 2), (0, 1), (6, 6)),
        parameters={"K": [1e-3, 1]},
        viscosity=1,
        porous={"all": {"permeability": "K"}},
        boundary={"left": {"pressure": 1}, "right": {"pressure": 0}, "all": "no-slip"},
    )
    model, anchor, anchor_state = solved(problem, [1e-3])
    _, point, state = solved(problem, [permeability])
    velocity = model.case.layout.velocity(anchor_state)[None]
    snapshots = Bases(velocity, None, None, parameters=anchor[None], snapshots=np.ones((1, 1)))
    wrong = state.copy()
    model.case.layout.velocity(wrong)[...] *= 1.001
    estimator = Estimator(model, Scales(model, 1e-3), snapshots)
    errors = estimator.errors(point[None], np.array([True]), Approximations(lambda rows: wrong[None].copy()), USUAL)
    assert errors.fields[0, 0] == pytest.approx(1e-3, rel=USUAL)


def test_the_determinants_sign_counts_the_resistances():
    model, point, state = solved(loaded_fork(), [0.1, 40, 3])
    data = model.data(point)
    pumping = replace(data, resistances=data.resistances._replace(values=np.array([-1e4, 3])))
    assert model.saddle.newton(data, state).determinant_sign() == 1
    assert model.saddle.newton(pumping, state).determinant_sign() == -1


def test_a_quick_solve_that_fails_has_no_estimate(shape_rom, monkeypatch):
    values = uniform(shape_rom.problem, 9)
    assert np.isfinite(unwrap_model(shape_rom).quick_answers(values, 0).field_errors).any()
    on_anchors = cubature_engine.solve_anchored

    def failing(*arguments):
        outcome = on_anchors(*arguments)
        return outcome._replace(converged=outcome.converged & False)

    monkeypatch.setattr(cubature_engine, "solve_anchored", failing)
    assert np.isinf(unwrap_model(shape_rom).quick_answers(values, 0).field_errors).all()


def test_a_patchs_solve_that_fails_has_no_estimate(rom, monkeypatch):
    values = mixed(rom.problem, 9)
    assert np.isfinite(unwrap_model(rom).quick_answers(values, 0).field_errors).any()
    read = DevicePatch.read
    monkeypatch.setattr(
        DevicePatch, "read", lambda self, at, table, converged: read(self, at, table, converged & False)
    )
    assert np.isinf(unwrap_model(rom).quick_answers(values, 0).field_errors).all()


def test_where_the_full_model_is_asked_it_overrules_an_estimate_that_is_too_small(channel_rom, monkeypatch):
    def no_errors(self, flows):
        return Errors(np.zeros((len(flows), 2)), np.zeros((len(flows), 6)))

    monkeypatch.setattr(ReducedChecker, "errors", no_errors)
    flow = channel_rom.solve([0.01, 0.5, 2, 2], extrapolate=True)
    assert flow.converged and flow.status.startswith("error estimate above")


def test_steps_that_converge_on_the_unstable_jet_are_not_believed(tmp_path, monkeypatch):
    """Newton's method finds the straight jet, as quick steps from Stokes flow might. The real one leans."""
    problem = edited_case(tmp_path, CASES / "expansion.toml", skew=-0.001)
    straight = unwrap_problem(problem).solve(FullTask(np.array([100.0]), method="newton"))
    assert straight.converged
    anderson = Iteration.anderson

    def lucky_at_first(self, *arguments, **options):
        monkeypatch.setattr(Iteration, "anderson", anderson)
        run = anderson(self, *arguments, **options)
        return run._replace(state=straight.state, converged=True)

    monkeypatch.setattr(Iteration, "anderson", lucky_at_first)
    assert problem.solve([100]).outputs()["v"] == pytest.approx(-0.0211, rel=0.01)


def test_a_small_residual_is_not_enough_while_the_steps_are_long():
    model, point, state = solved(channel(), [0.1, 0, 1, 0])
    data = model.data(point)
    convergence = Convergence(data, 1e-8)
    assert convergence.excess(state, data.residual(state), last_step=1e-9) <= 1
    assert convergence.excess(state, data.residual(state), last_step=1e-3) > 1


def test_a_reduced_solve_whose_running_residual_drifts_has_not_converged(rom, monkeypatch):
    norms = Steps.residual_norms
    monkeypatch.setattr(Steps, "residual_norms", lambda self, convection: 1e-6 * norms(self, convection))
    values = mixed(rom.problem, 9)
    drifted = rom.solve(values).velocity()
    monkeypatch.undo()
    assert drifted == pytest.approx(rom.solve(values).velocity(), abs=1e-6)


@pytest.mark.parametrize(("worst", "passes"), [(2.9e-3, True), (3.1e-3, False), (np.inf, False)])
def test_one_sample_far_beyond_the_tolerance_fails_a_validation(worst, passes):
    errors = np.full((200, 2), 1e-4)
    errors[7, 1] = worst
    assert Validation(None, errors, None, 0.0, 0.0, whole=True).passed(1e-3) == passes
