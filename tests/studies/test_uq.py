import json

import meshio
import numpy as np
import pytest
from scipy import stats

import xrom
from xrom._options import REDUCED_ITERATIONS
from xrom._studies import statistics


@pytest.mark.thorough
def test_sobol_indices_agree_with_salib(rom):
    design = pytest.importorskip("SALib.sample.sobol")
    analysis = pytest.importorskip("SALib.analyze.sobol")
    names = rom.problem.parameter_names
    problem = {"num_vars": 4, "names": names, "bounds": rom.problem.bounds.tolist()}
    outputs = rom.solve(design.sample(problem, 1024, calc_second_order=False, seed=1)).outputs()
    for output, ours in xrom.uq(rom, estimate=False).statistics.items():
        theirs = analysis.analyze(problem, outputs[output], calc_second_order=False, seed=1)
        for key, indices in (("S1", ours.first_order), ("ST", ours.total)):
            value, low, high = np.array([indices[name] for name in names]).T
            assert (abs(value - theirs[key]) <= (high - low) / 2 + theirs[f"{key}_conf"]).all()


def test_means_and_fields_agree_with_the_full_model(channel_rom, monkeypatch):
    monkeypatch.setattr("xrom._studies.uq.block_size", lambda *_: 20)
    inputs = {"nu": "log-uniform", "speed": "normal(1, 0.2)", "tilt": "uniform(0, 0.25)"}
    study = xrom.uq(channel_rom, inputs, samples=50, sampler="monte-carlo", indices=False)
    truth = channel_rom.problem.solve(study.parameters)
    for name, values in truth.outputs().items():
        scale = abs(truth.velocity() if name == "v" else values).max()  # The tolerance is relative to the whole flow.
        assert study.statistics[name].mean.value == pytest.approx(values.mean(), abs=1e-4 * scale)
    for name, field in (("velocity", truth.velocity()), ("pressure", truth.pressure())):
        assert getattr(study, f"{name}_mean") == pytest.approx(field.mean(axis=0), abs=1e-4 * field.max())
        assert getattr(study, f"{name}_deviation") == pytest.approx(field.std(axis=0, ddof=1), abs=1e-4 * field.max())


def test_inputs_have_their_distributions(channel_rom):
    inputs = {"nu": "log-uniform", "speed": "Normal(1.2, 0.4)", "all": "uniform(0, 0.25)"}
    nu, tilt, speed, _ = xrom.uq(channel_rom, inputs, samples=256, indices=False, estimate=False).parameters.T
    cumulative = stats.norm(1.2, 0.4).cdf
    shares = (
        np.log10(nu / 0.05),
        4 * tilt,
        (cumulative(speed) - cumulative(0.5)) / (cumulative(1.5) - cumulative(0.5)),
    )
    assert max(stats.kstest(share, "uniform").statistic for share in shares) < 0.01


def test_intervals_cover_the_truth():
    """For y = x1 + 2 x2 with standard normal inputs."""
    rng = np.random.default_rng(0)
    hits = []
    for _ in range(300):
        a1, a2, b1, b2 = rng.standard_normal((4, 500))
        y = a1 + 2 * a2
        found = [statistics.mean(y), statistics.deviation(y), statistics.quantile(y, 0.95)]
        found += statistics.sobol_indices(y, b1 + 2 * b2, b1 + 2 * a2)
        truths = (0, 5**0.5, 1.644854 * 5**0.5, 0.2, 0.2)
        hits.append([estimate.low <= truth <= estimate.high for estimate, truth in zip(found, truths, strict=True)])
    assert np.mean(hits, axis=0) == pytest.approx(0.95, abs=0.04)


def test_failed_and_flagged_samples_are_counted(paper_rom, monkeypatch, tmp_path):
    monkeypatch.setitem(REDUCED_ITERATIONS, "auto", 12)
    with pytest.warns(xrom.XromWarning, match=r"Of 384 solves, \d+ failed"):
        study = xrom.uq(paper_rom, "log-uniform", samples=64)
    assert study.failed > 0 and study.flagged > 0
    assert study.statistics["energy"].mean.value == pytest.approx(np.nanmean(study.outputs["energy"]))
    for suffix in ("json", "csv", "png", "vtu"):
        study.save(tmp_path / f"s.{suffix}")
    written = json.loads((tmp_path / "s.json").read_text())
    assert (written["failed"], written["flagged"]) == (study.failed, study.flagged)
    assert written["outputs"]["energy"]["total"]["nu1"]["value"] == study.statistics["energy"].total["nu1"].value
    assert f",failed,,{study.failed}," in (tmp_path / "s.csv").read_text()
    assert np.isfinite(meshio.read(tmp_path / "s.vtu").point_data["velocity_deviation"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": 1000}, "powers of two"),
        ({"samples": 2**40}, "whole number"),
        ({"inputs": {"nu9": "uniform"}}, "Unknown parameter 'nu9'"),
        ({"inputs": "gamma(1)"}, "Cannot read the distribution"),
        ({"inputs": "uniform(0, 2)"}, "leaves the model's"),
        ({"inputs": "normal(0.5, -1)"}, "positive deviation"),
    ],
)
def test_bad_studies(rom, options, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.uq(rom, **options)
