"""Posteriors that are known exactly come from Poiseuille flow, where p = 16 nu speed."""

import numpy as np
import pytest
from scipy import stats

import xrom
from xrom._checks.checker import ReducedChecker
from xrom._studies.calibration import calibrate

SPEEDS = np.array([0.6, 1.0, 1.4, 1.4])
RUNS = {"speed": SPEEDS, "p": 16 * 0.3 * SPEEDS + [0.03, -0.05, 0.02, 0.06]}
SLOPES = 16 * SPEEDS
BEST = SLOPES @ RUNS["p"] / (SLOPES @ SLOPES)


@pytest.fixture(autouse=True)
def short_chains(monkeypatch):
    monkeypatch.setattr(calibrate, "_STEPS", 200)


@pytest.mark.parametrize("sigma", [0.05, 1e-5])
def test_a_linear_fit_is_least_squares_with_its_normal_interval(pipe, sigma):
    pressures = SLOPES * BEST + (RUNS["p"] - SLOPES * BEST) * sigma / 0.05
    fit = xrom.calibrate(pipe, RUNS | {"p": pressures}, sigma={"p": sigma})
    deviation = sigma / np.linalg.norm(SLOPES)
    assert fit.ok and list(fit.best) == ["nu"] and fit.best["nu"] == pytest.approx(BEST, abs=0.1 * deviation)
    assert fit.mean["nu"] == pytest.approx(BEST, abs=0.15 * deviation)
    assert fit.deviation["nu"] == pytest.approx(deviation, rel=0.06)
    assert fit.interval["nu"] == pytest.approx(stats.norm(BEST, deviation).interval(0.95), abs=0.25 * deviation)
    residuals = pressures - SLOPES * BEST
    assert fit.residuals["p"] == pytest.approx(residuals, abs=0.1 * sigma)
    assert (fit.chi_square, fit.degrees_of_freedom) == (pytest.approx(residuals @ residuals / sigma**2, rel=0.03), 3)


def test_two_parameters_have_the_posterior_of_a_fine_grid(pipe):
    fit = xrom.calibrate(pipe, {"p": [4, np.nan], "flux": [np.nan, 0.65]}, sigma={"p": "3%", "flux": 0.05})
    nu, speed = np.mgrid[0.1:0.5:801j, 0.5:1.5:801j].reshape(2, -1)
    weights = stats.norm.pdf(16 * nu * speed, 4, 0.12) * stats.norm.pdf(speed * 2 / 3, 0.65, 0.05)
    covariance = np.cov([nu, speed], aweights=weights)
    deviations = np.sqrt(covariance.diagonal())
    assert fit.ok and list(fit.best.values()) == pytest.approx([4 / 15.6, 0.975], rel=3e-3)
    assert list(fit.mean.values()) == pytest.approx(np.average([nu, speed], 1, weights), rel=0.012)
    assert list(fit.deviation.values()) == pytest.approx(deviations, rel=0.08)
    assert fit.correlations["nu"]["speed"] == pytest.approx(covariance[0, 1] / deviations.prod(), abs=0.02)
    assert np.isnan(fit.residuals["p"][1]) and abs(fit.residuals["p"][0]) < 0.02


def test_a_normal_prior_and_the_data_share_by_their_precisions(pipe):
    fit = xrom.calibrate(pipe, {"p": [4.8]}, sigma={"p": 0.08}, fix={"speed": 1}, inputs={"nu": "normal(0.28, 0.01)"})
    assert fit.best["nu"] == pytest.approx((4 * 0.3 + 0.28) / 5, rel=1e-3)
    assert fit.deviation["nu"] == pytest.approx(0.01 / 5**0.5, rel=0.06)


def test_repeated_runs_do_not_average_the_meshs_error_away(pipe, monkeypatch):
    monkeypatch.setattr(ReducedChecker, "mesh_errors_at", lambda self, values, outputs: np.full(outputs.shape, 0.16))
    fit = xrom.calibrate(pipe, {"speed": 1, "p": np.full(50, 4.8)}, sigma={"p": 0.001})
    assert fit.deviation["nu"] == pytest.approx(0.01, rel=0.08)


@pytest.mark.parametrize(
    ("runs", "doubt"),
    [
        ({"p": [4.0]}, "do not fix nu.*speed"),
        ({"flux": [0.7]}, "do not fix nu:"),
        ({"speed": [0.5, 1, 1.5], "p": [3, 3.2, 4.2]}, "fit is poor.*p in run 1"),
        ({"speed": [1], "p": [8.02]}, "nu is held by its upper bound, 0.5"),
    ],
)
def test_doubts(pipe, runs, doubt):
    with pytest.warns(xrom.XromWarning, match=doubt):
        fit = xrom.calibrate(pipe, runs, sigma=dict.fromkeys(runs.keys() - {"speed"}, 0.05))
    assert not fit.ok and len(fit.doubts) == 1


@pytest.mark.thorough
def test_chains_disagree_if_two_fits_are_as_good():
    problem = xrom.Problem(
        xrom.rectangle((0, 1), (0, 1), (2, 2)),
        parameters={"a": [-1, 1]},
        viscosity=1,
        boundary={"all": {"velocity": ["(1 + a^2) * y", 0]}},
        outputs={"u": {"velocity": [0.5, 0.5], "component": "x"}},
    )
    with pytest.warns(xrom.XromWarning) as warnings:
        fit = xrom.calibrate(xrom.train(problem), {"u": [0.625]}, sigma={"u": 1e-3})
    assert any("chains disagree on a" in str(one.message) for one in warnings)
    assert fit.interval["a"] == pytest.approx((-0.5, 0.5), abs=0.01)


@pytest.mark.usefixtures("unstable_when_fast")
def test_a_fit_where_the_answers_are_not_ok_is_in_doubt(pipe):
    with pytest.warns(xrom.XromWarning, match="not ok.*unstable"):
        assert not xrom.calibrate(pipe, {"flux": [0.9]}, sigma={"flux": 0.01}, fix={"nu": 0.2}).ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is poor")  # One honest trial in a thousand is.
def test_intervals_hold_the_truth_as_often_as_they_say(pipe):
    rng = np.random.default_rng(0)
    held = 0
    for nu in rng.uniform(0.15, 0.45, 100):
        runs = {"speed": SPEEDS, "p": rng.normal(nu * SLOPES, 0.05)}
        low, high = xrom.calibrate(pipe, runs, sigma={"p": 0.05}).interval["nu"]
        held += low <= nu <= high
    assert 90 <= held <= 99


def test_the_command_prints_the_fit_and_writes_its_files(pipe, command, tmp_path):
    pipe.save("pipe.xrom")
    (tmp_path / "runs.csv").write_text("speed,p,flux\n1,4.8,\n1.25,6,0.83\n")
    status, out, _ = command("calibrate", "pipe.xrom", "runs.csv", "--sigma", "p=1%", "--sigma", "flux=0.01")
    assert status == 0 and "0.300 +- 0.002" in out and (tmp_path / "pipe-fit.png").stat().st_size > 5000
    assert np.loadtxt("pipe-fit.csv", skiprows=1).mean() == pytest.approx(0.3, rel=1e-3)
    for words, message in ((["--sigma", "p"], "NAME=VALUE"), (["-o", "runs"], "runs.csv"), ([], "no uncertainty")):
        status, _, err = command("calibrate", "pipe.xrom", "runs.csv", *words)
        assert status == 2 and message in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fix": {"nu": 0.2}}, "nothing to fit"),
        ({"fix": {"speed": 1}}, "speed is fixed, and is also a column"),
        ({"inputs": {"speed": "uniform"}}, "has a prior, but is not fitted"),
    ],
)
def test_contradictions_are_refused(pipe, arguments, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.calibrate(pipe, RUNS, sigma={"p": 0.05}, **arguments)
