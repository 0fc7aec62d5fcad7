"""Default training: its accuracy, budgets and checkpoints."""

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._full_model.model import timed_solve
from xrom._training.affine.search import Search

from ..helpers import channel, hard_samples, relative_error, uniform


def assert_estimates_fit(flows, errors):
    ratio = (flows.error_estimate() / errors)[errors > 1e-8]
    assert np.mean((ratio >= 0.5) & (ratio <= 10)) >= 0.99


@pytest.mark.slow
def test_accurate_on_the_whole_box():
    problem = xrom.cavity(32, 2)
    mu = hard_samples(4, 150)
    rom = xrom.train(problem)
    flows = rom.solve(mu)
    errors = relative_error(flows, problem.solve(mu, 1e-11))
    assert rom.n_snapshots <= 170 and flows.converged.all()
    assert np.quantile(errors, 0.95) <= 1e-3 and errors.max() <= 1e-2
    assert_estimates_fit(flows, errors)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.slow
def test_the_estimate_exposes_the_papers_model(paper_rom):
    mu = hard_samples(4, 150)
    flows = paper_rom.solve(mu)
    truth = paper_rom.problem.solve(mu, 1e-11)
    errors = relative_error(flows, truth)
    assert np.nanmax(errors) > 0.03
    assert_estimates_fit(flows, errors)

    mended = paper_rom.solve(mu, fallback=True)
    assert (mended.used_full_model == ~flows.ok).all() and mended.ok.all()
    assert (flows.error_estimate()[flows.ok] <= 1e-3).all()
    assert relative_error(mended, truth).max() < 1.2e-3
    assert mended[-2].outputs() == pytest.approx(truth[-2].outputs(), rel=1e-5)


@pytest.mark.parametrize("options", [{"sampling": "uniform"}, {"sampling": "log-uniform"}])
@pytest.mark.slow
def test_other_distributions(cavity, options):
    rom = xrom.train(cavity, tol=3e-3, **options)
    assert rom.info()["validation"]["distribution"] == options["sampling"]
    assert xrom.verify(rom, 40, **options).passed


@pytest.mark.thorough
def test_the_users_own_samples(cavity, rom):
    samples = np.random.default_rng(0).uniform(0.3, 0.5, (60, 4))
    local = xrom.train(cavity, samples=samples[:40])
    assert local.n_snapshots < rom.n_snapshots / 3
    assert xrom.verify(local, samples[40:]).passed


@pytest.mark.parametrize(
    ("budget", "words"),
    [({"max_snapshots": 7}, "7 snapshots"), ({"max_time": 1e-3}, "time"), ({"max_memory": 1e-3}, "memory")],
)
@pytest.mark.thorough
def test_a_budget_returns_a_model_and_its_accuracy(cavity, budget, words):
    with pytest.warns(xrom.XromWarning, match=f"misses its tolerance.*{words}.*median"):
        rom = xrom.train(cavity, **budget)
    assert rom.n_snapshots == budget.get("max_snapshots", 1)
    assert not rom.info()["validation"]["passed"] and rom.solve([0.5] * 4).converged


@pytest.mark.thorough
def test_a_model_no_faster_than_the_full_one(monkeypatch):
    monkeypatch.setattr("xrom._training.affine.search.timed_solve", lambda model, task: (model.solve(task), 1e-9))
    with pytest.warns(xrom.XromWarning, match="no faster than the full solver"):
        xrom.train(xrom.cavity(4, 1))


@pytest.mark.slow
def test_a_failed_full_solve_is_reported_and_loses_nothing(cavity, monkeypatch):
    solve = timed_solve
    calls = []

    def flaky(model, task):
        calls.append(task.point)
        return solve(model, task._replace(max_iterations=1) if len(calls) in (1, 5) else task)

    monkeypatch.setattr("xrom._training.affine.search.timed_solve", flaky)
    with pytest.warns(xrom.XromWarning, match="full solve at nu1=.* failed, as did 1 more") as caught:
        rom = xrom.train(cavity, tol=1e-2)
    assert len(caught) == 1
    assert rom.info()["failed_solves"] == [calls[0].tolist(), calls[4].tolist()]
    assert rom.n_snapshots == len(calls) - 2 and rom.info()["validation"]["passed"]


@pytest.mark.parametrize("options", [{"tol": 1e-2}, {"preset": "paper", "n_trial": 60, "nonlinear_snapshots": "mixed"}])
@pytest.mark.thorough
def test_resuming_after_an_interrupt(cavity, tmp_path, monkeypatch, options):
    whole = xrom.train(cavity, **options)
    checkpoint = tmp_path / "run.checkpoint"
    add = Search._add

    def interrupted(self, trials):
        if len(self.state.bases.parameters) == 12:
            raise KeyboardInterrupt
        return add(self, trials)

    with monkeypatch.context() as patch:
        patch.setattr(Search, "_add", interrupted)
        with pytest.raises(KeyboardInterrupt):
            xrom.train(cavity, checkpoint=checkpoint, **options)
    with pytest.raises(xrom.XromError, match="seed = 0, not 1"):
        xrom.train(cavity, checkpoint=checkpoint, resume=True, seed=1, **options)
    with pytest.raises(xrom.XromError, match="another case"):
        xrom.train(xrom.cavity(8, 2), checkpoint=checkpoint, resume=True, **options)
    solved = []
    monkeypatch.setattr(Search, "_add", lambda self, trials: solved.extend(trials.values) or add(self, trials))
    resumed = xrom.train(cavity, checkpoint=checkpoint, resume=True, **options)
    assert len(solved) == resumed.n_snapshots - 12
    assert np.array_equal(
        unwrap_model(resumed).trained.bases.parameters[:12], unwrap_model(whole).trained.bases.parameters[:12]
    )
    assert resumed.n_snapshots == pytest.approx(whole.n_snapshots, abs=3)


@pytest.mark.slow
def test_a_saved_model_trains_further(tmp_path):
    problem = channel()
    xrom.train(problem, tol=1e-2).save(tmp_path / "rough.xrom")
    rough = xrom.load(tmp_path / "rough.xrom")
    fine = xrom.train(rough, tol=1e-5)
    mu = uniform(problem, 20)
    assert np.array_equal(
        unwrap_model(fine).trained.bases.parameters[: rough.n_snapshots], unwrap_model(rough).trained.bases.parameters
    )
    truth = problem.solve(mu)
    assert relative_error(fine.solve(mu), truth).max() < 1e-5 < relative_error(rough.solve(mu), truth).max()


def test_a_box_that_holds_a_flow_at_rest():
    boundary = dict.fromkeys(("left", "right", "bottom"), "no-slip") | {"top": {"velocity": ["lid*x*(1 - x)", 0]}}
    rom = xrom.train(
        xrom.Problem(xrom.rectangle(cells=(4, 4)), parameters={"lid": [-4, 4]}, viscosity=0.05, boundary=boundary)
    )
    for method in ("auto", "picard"):
        rest = rom.solve([0], method=method)
        assert rest.converged and not rest.velocity().any() and rest.error_estimate() == 0
    assert xrom.verify(rom, 10).passed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "papers"}, "Did you mean 'paper'"),
        ({"tol": -1}, "tol must be"),
        ({"tol": float("nan")}, "tol must be"),
        ({"tol": 1e-14}, "at least 1e-9"),
        ({"seed": -1}, "seed"),
        ({"n_deim": 0}, "n_deim"),
        ({"points": "deim", "n_points": 9}, "gappy"),
        ({"samples": [[5.0] * 4]}, "outside its range"),
        ({"resume": True}, "checkpoint"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_options(cavity, options, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.train(cavity, **options)
