"""Algorithm 5 and its variants."""

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._paper.sampling import greedy_round

from ..helpers import uniform

QUICK = {"preset": "paper", "n_trial": 120, "tol": 1e-3}


def mean_eta(rom, **options):
    return rom.solve(uniform(rom.problem, 100), **options).residual().mean()


def test_the_papers_smallest_case(paper_rom):
    assert paper_rom.n_snapshots == pytest.approx(102, rel=0.15)
    assert paper_rom.info()["n_deim"] == paper_rom.n_snapshots
    assert mean_eta(paper_rom) < 5e-5


def test_seeded_and_repeatable(cavity):
    first, again, other = (unwrap_model(xrom.train(cavity, seed=seed, **QUICK)).trained for seed in (1, 1, 2))
    assert np.array_equal(first.bases.velocity, again.bases.velocity)
    assert np.array_equal(first.hyper.projection, again.hyper.projection)
    assert not np.array_equal(first.bases.parameters[1], other.bases.parameters[1])
    assert first.bases.parameters[0] == pytest.approx(0.505)


@pytest.mark.parametrize(
    "options",
    [
        {"nonlinear_snapshots": "mixed", "n_deim": 70},
        {"nonlinear_snapshots": "full-trial", "n_deim": 70},
        {"points": "qdeim"},
        {"points": "gappy", "n_deim": 25, "n_points": 61},
        {"strategy": "greedy"},
        {"sampling": "log-uniform", "nonlinear_snapshots": "auto"},
    ],
    ids=str,
)
@pytest.mark.thorough
def test_variants(cavity, options):
    rom = xrom.train(cavity, **QUICK | options)
    info = rom.info()
    assert mean_eta(rom) < min(1e-3, 1.5 * mean_eta(rom, hyper_reduction=False))
    assert all(info[name] == options[name] for name in options.keys() & {"n_deim", "n_points"})
    assert 1 <= info["interpolation_norm"] < 200


def test_greedy_takes_the_worst_sample_and_leaves_all_within_tolerance(cavity):
    trials = uniform(cavity, 80)
    options = {"preset": "paper", "strategy": "greedy", "tol": 1e-3}
    rom = xrom.train(cavity, samples=trials, **options)
    with pytest.warns(xrom.XromWarning, match="budget"):
        early = xrom.train(cavity, samples=trials, max_snapshots=6, **options)
    worst = early.solve(trials, hyper_reduction=False).residual().argmax()
    assert unwrap_model(rom).trained.bases.parameters[6] == pytest.approx(trials[worst])
    assert rom.solve(trials, hyper_reduction=False).residual().max() < 1e-3


@pytest.mark.thorough
def test_deim_approaches_the_reduced_model_and_gappy_leads_at_first(cavity):
    few, more, most = (xrom.train(cavity, n_deim=n, **QUICK) for n in (5, 12, None))
    gappy = xrom.train(cavity, n_deim=5, points="gappy", **QUICK)
    reduced = mean_eta(most, hyper_reduction=False)
    assert mean_eta(few) > mean_eta(more) > mean_eta(most) == pytest.approx(reduced, rel=0.15)
    assert mean_eta(gappy) < mean_eta(few)


def test_more_modes_than_exist(cavity):
    with pytest.warns(xrom.XromWarning, match="n_deim = 500, but"):
        rom = xrom.train(cavity, n_deim=500, **QUICK)
    assert rom.info()["n_deim"] == rom.n_snapshots and mean_eta(rom) < 1e-3


def test_no_everyday_seed_repeats_the_samples_of_training_or_verification(paper_rom):
    """Someone who tested the model on default_rng(seed) would otherwise see its training error."""
    verified = xrom.verify(paper_rom, 3, sampling="uniform").parameters
    everyday = np.array([uniform(paper_rom.problem, 20, seed) for seed in range(50)])
    assert not np.isin(everyday.round(12), unwrap_model(paper_rom).trained.bases.parameters.round(12)).any()
    assert not np.isin(everyday.round(12), verified.round(12)).any()


@pytest.mark.parametrize(("options", "message"), [({"n_deim": 9}, "n_deim = 9 modes"), ({}, r"the \d+ modes")])
def test_gappy_pod_with_fewer_points_than_modes_is_refused(options, message):
    with pytest.raises(xrom.XromError, match=f"cannot fit {message} .*n_points = 3"):
        xrom.train(xrom.cavity(8, 2), n_points=3, **options, **QUICK)


def test_a_greedy_round_finds_the_worst_trial_however_far_down_it_was():
    earlier = np.linspace(1, 0.5, 200)
    fresh = np.full(200, 0.01)
    fresh[150] = earlier[150]
    found = greedy_round(lambda rows: fresh[rows], earlier, tol=0.1, room=1, in_time=lambda: True)
    assert found.rows[found.chosen].tolist() == [150]
