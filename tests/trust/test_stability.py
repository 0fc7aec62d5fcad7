"""Branches and growth rates. The sudden expansion's jet leans to one wall above Re = 80.9."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg

import xrom
from xrom import Solution
from xrom._api.model import unwrap_model, wrap_model
from xrom._api.problem import unwrap_problem
from xrom._backends import get_backend
from xrom._checks.status import CheckedFlows
from xrom._cli.main import main
from xrom._fem.assembly import VectorMatrix
from xrom._full_model.nonlinear import FullTask
from xrom._full_model.spectrum import growth_rate
from xrom._records.arrays import Stability
from xrom._reduced.affine.model import InterpolatedModel
from xrom._reduced.flows import Flows
from xrom._training.affine.search import Search

from ..helpers import CASES, CYLINDER, channel, edited_case, relative_error, true_errors

EXPANSION = CASES / "expansion.toml"
REYNOLDS = [[60], [84], [100], [140]]
LEAN = [6.9634e-5, 4.0114e-3, 2.1145e-2, 3.9841e-2]


def test_the_full_model_follows_the_branch_from_stokes_flow():
    flows = xrom.load_case(EXPANSION).solve(REYNOLDS)
    assert flows.outputs()["v"] == pytest.approx(LEAN, rel=5e-5)
    assert flows.growth_rate() == pytest.approx([-0.0286, -0.0059, -0.0270, -0.0241], abs=6e-5)


def test_a_slighter_skew_the_other_way_turns_the_jet_the_other_way(tmp_path):
    assert edited_case(tmp_path, EXPANSION, skew=-0.001).solve([140]).outputs()["v"] == pytest.approx(-0.0399, rel=0.01)


def test_with_no_skew_the_straight_jet_turns_unstable(tmp_path):
    problem = edited_case(tmp_path, EXPANSION, skew=0)
    flows = problem.solve([[76], [80], [82], [100]])
    rates = flows.growth_rate()
    assert rates == pytest.approx([-0.00463, -0.00063, 0.00115, 0.01247], abs=6e-6)
    assert np.interp(0, rates[1:3], [80, 82]) == pytest.approx(80.9, rel=0.01)
    assert flows[1:3].status.tolist() == ["ok", "unstable"] and abs(flows.outputs()["v"]).max() < 1e-10


@pytest.mark.thorough
def test_the_cylinder_is_stable_at_re_20_and_sheds_vortices_at_100():
    flows = xrom.load_case(CYLINDER / "case.toml").solve([[0.001, 0.001, 0.3], [0.001, 0.001, 1.5]], extrapolate=True)
    steady, shedding = flows.growth_rate()
    assert steady < 0 < shedding


def test_a_fluid_at_rest_decays_as_the_first_stokes_mode():
    """The unit square's first Stokes eigenvalue is 52.3447."""
    walls = dict.fromkeys(("left", "right", "bottom", "top"), "no-slip")
    assert xrom.Problem(xrom.rectangle(), viscosity=2, boundary=walls).solve().growth_rate() == pytest.approx(
        -2 * 52.3447, rel=1e-4
    )


@pytest.mark.parametrize("seed", range(6))
def test_growth_rates_and_signs_match_a_dense_spectrum(seed):
    """About any divergence-free flow, steady or not."""
    rng = np.random.default_rng(seed)
    model = unwrap_problem(channel((5, 3), ["quad", "triangle"][seed % 2]))
    equations = model.equations
    free = model.equations.free
    state = 10 ** rng.uniform(0, 1) * model.solve(FullTask(np.array([0.05, 0.4, 1, -1]))).state
    velocity = model.case.layout.velocity(state)
    solenoidal = linalg.null_space(equations.divergence.toarray()[:, free])
    velocity[free] += solenoidal @ rng.standard_normal(solenoidal.shape[1]) * seed / 5
    viscosity = np.full_like(equations.space.volume, 10 ** rng.uniform(-2, -1))
    data = dataclasses.replace(model.data(model.case.parameters.center), viscosity=viscosity)
    newton = VectorMatrix.assembled(equations.space, equations.cell_matrices(data.linearization(state)))
    matrices = (-newton.apply(np.eye(len(free))), np.kron(np.eye(2), equations.space.mass.toarray()))
    spectrum = linalg.eigvals(*(solenoidal.T @ matrix[free][:, free] @ solenoidal for matrix in matrices))
    assert growth_rate(model.saddle, data, state) == pytest.approx(spectrum.real.max(), rel=1e-3)
    sign = model.saddle.newton(data, state).determinant_sign()
    assert sign == (-1) ** np.count_nonzero(spectrum.real > 0)


@pytest.fixture(scope="module")
def leaning():
    with pytest.warns(xrom.XromWarning, match="v spans 3 decades"):
        return xrom.train(xrom.load_case(EXPANSION))


@pytest.mark.thorough
def test_the_reduced_model_stays_on_the_branch(leaning):
    flows = leaning.solve(REYNOLDS)
    assert flows.ok.all() and flows.outputs()["v"] == pytest.approx(LEAN, abs=1e-3 * LEAN[-1])
    assert flows[2].growth_rate() == pytest.approx(-0.0270, abs=6e-5)
    assert leaning.info()["stability"]["branching"] and leaning.info()["stability"]["unstable_share"] == 0


@pytest.mark.thorough
def test_no_wrong_ok_across_the_bifurcation(leaning):
    """The truth comes from small steps in Re, each started from the last."""
    reynolds = np.linspace(78, 84, 121)[:, None]
    model = unwrap_model(leaning).full
    solves = [model.solve(FullTask(reynolds[0], 1e-10))]
    for point in reynolds[1:]:
        solves.append(model.solve(FullTask(point, 1e-10, guess=solves[-1].state, any_branch=True)))
    truth = Solution(CheckedFlows(Flows.of_full_solves(model, reynolds, solves), None, None), batched=True)
    assert truth.outputs()["v"][-1] == pytest.approx(LEAN[1], rel=5e-5)
    flows = leaning.solve(reynolds)
    errors = true_errors(flows, truth, vanishing=["v"])
    errors["v"] = abs(flows.outputs()["v"] - truth.outputs()["v"]) / LEAN[-1]
    assert np.max(list(errors.values()), axis=0)[flows.ok].max() < 2e-3 and flows.ok.mean() > 0.7


@pytest.mark.thorough
def test_newtons_method_from_stokes_flow_is_not_ok_on_the_straight_jet(leaning):
    flow = leaning.problem.solve([84], method="newton")
    assert abs(flow.outputs()["v"]) < 1e-3 and flow.status == "unstable"
    assert leaning.problem.solve([84], method="newton", allow_unstable=True).status == "on another branch"
    reduced = leaning.solve([[83], [84], [90]], method="newton")
    assert (abs(reduced.outputs()["v"]) < 1e-3).any() and not reduced.ok[abs(reduced.outputs()["v"]) < 1e-3].any()


@pytest.mark.thorough
def test_an_old_model_of_the_straight_jet_is_exposed(monkeypatch):
    """As release 1 made it: snapshots from whichever branch, and no survey."""
    monkeypatch.setattr(
        Search, "full_tasks", lambda _, trials, __: [FullTask(p, method="newton") for p in trials.values]
    )
    monkeypatch.setattr("xrom._training.affine.training.survey_box", lambda *_: Stability.unsurveyed(1))
    problem = xrom.load_case(EXPANSION)
    trained = unwrap_model(xrom.train(problem, samples=[[60], [70], [90], [100]], preset="paper", tol=1e-6)).trained
    old = wrap_model(InterpolatedModel(dataclasses.replace(trained, output_scales=np.zeros(0)), get_backend()))
    flows = old.solve([[60], [100]])
    assert flows.error_estimate().max() < 1e-5 and flows.status.tolist() == ["ok", "unstable"]
    mended = old.solve([100], fallback=True)
    assert mended.ok and mended.outputs()["v"] == pytest.approx(LEAN[2], rel=5e-5)


@pytest.mark.thorough
def test_training_says_where_the_flow_is_unstable(tmp_path, capsys):
    with pytest.warns(xrom.XromWarning, match=r"unstable for \d+% .* Re in \[80\.[5-9]\d*, 140\]") as caught:
        rom = xrom.train(edited_case(tmp_path, EXPANSION, skew=0))
    assert len(caught) == 1 and rom.info()["validation"]["passed"]
    mu = [[30], [80.6], [80.8], [82], [140]]
    assert rom.solve(mu).status.tolist() == ["ok", "ok", "unstable", "unstable", "unstable"]
    assert rom.solve(mu, allow_unstable=True).ok.all()
    assert not rom.solve([140], fallback=True).used_full_model
    rom.save(tmp_path / "m.xrom")

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return stop.value.code, "".join(capsys.readouterr())

    assert "unstable for" in run("info", tmp_path / "m.xrom")[1]
    for options, status, text in (
        ([], 1, ",unstable,"),
        (["--no-estimate"], 1, ",unstable,"),
        (["--allow-unstable"], 0, ",ok,"),
    ):
        found = run("solve", tmp_path / "m.xrom", "--at", 100, *options)
        assert found[0] == status and text in found[1]
    assert "unstable, with a growth rate of 0.0125" in run("full", tmp_path / "edited.toml", "--at", 100)[1]
    with pytest.warns(xrom.XromWarning, match="unstable"):
        assert xrom.uq(rom, samples=16, indices=False).flagged == 8
    assert xrom.uq(rom, samples=16, indices=False, allow_unstable=True).flagged == 0


@pytest.mark.thorough
def test_beyond_the_box_stability_is_not_taken_for_granted(tmp_path):
    rom = xrom.train(edited_case(tmp_path, EXPANSION, skew=0, Re="[40, 70]"), tol=1e-4)
    assert rom.solve([[38], [75], [83]], extrapolate=True, max_error=0.05).status.tolist() == ["ok", "ok", "unstable"]


@pytest.mark.slow
def test_a_skew_that_changes_sign_gives_no_wrong_ok(tmp_path):
    rom = xrom.train(edited_case(tmp_path, EXPANSION, skew="[-0.05, 0.05]"))
    mu = np.array([[reynolds, skew] for reynolds in (70, 95, 130) for skew in (-0.03, -0.002, 0.001, 0.004)])
    flows = rom.solve(mu)
    assert relative_error(flows, rom.problem.solve(mu))[flows.ok].max() < 2e-3 and flows.ok.sum() >= 6
    assert (np.sign(rom.solve(mu, fallback=True).outputs()["v"]) == np.sign(mu[:, 1])).all()
