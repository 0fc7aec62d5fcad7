"""All that a user does with a model, for one that is not affine."""

import pickle
import shutil

import h5py
import meshio
import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._reduced.cubature.rescue import by_continuation

from ..helpers import assert_trustworthy, mixed, relative_error, uniform
from ..io.test_model_file import datasets, rewrite
from . import cases


def test_it_is_trustworthy_and_hyper_reduced(shape_rom):
    info = shape_rom.info()
    assert info["validation"]["passed"] and info["mesh_free_estimate"]
    assert_trustworthy(shape_rom, mixed(shape_rom.problem, 30))


def test_evaluate_needs_no_mesh(shape_rom, monkeypatch):
    monkeypatch.setattr(unwrap_model(shape_rom).full, "batch_data", None)
    assert shape_rom.evaluate(uniform(shape_rom.problem, 50)).ok.all()


def test_gradients_match_finite_differences(shape_rom):
    point = np.array([0.11, 0.13, -0.04])
    step = 1e-5
    ends = shape_rom.solve(point + step * np.vstack([np.eye(3), -np.eye(3)]), 1e-13).outputs()
    full = shape_rom.problem.solve(point).output_gradients()
    for name, gradient in shape_rom.solve(point, 1e-13).output_gradients().items():
        size = abs(gradient).max() + abs(ends[name]).max()
        assert gradient == pytest.approx((ends[name][:3] - ends[name][3:]) / (2 * step), abs=1e-6 * size), name
        assert gradient == pytest.approx(full[name], abs=0.05 * size), name


def test_continuation_finds_the_same_flow(shape_rom):
    point = np.array([0.05, 0.2, 0.15])
    outcome = by_continuation(unwrap_model(shape_rom).engine, point, 1e-11, 200)
    assert outcome.converged[0]
    assert outcome.x[0] == pytest.approx(shape_rom.solve(point, 1e-12).coefficients, abs=1e-7)


def test_outside_the_box_a_wrong_or_folded_answer_is_never_ok(shape_rom):
    mu = np.array([[0.1, -1.3, 0], [0.1, -0.98, 0.1], [0.1, 0.8, 0], [0.1, 0.15, 1.2], [0.004, 0.2, 0], [0.1, 0.21, 0]])
    with pytest.warns(xrom.XromWarning):
        answers = [ask(mu, extrapolate=True) for ask in (shape_rom.evaluate, shape_rom.solve)]
    for flows in answers:
        assert not flows.ok[:2].any() and np.isnan(flows.outputs()["drag"][:2]).all() and flows.ok[-1]
        truth = shape_rom.problem.solve(mu[flows.ok], extrapolate=True)
        assert relative_error(flows[flows.ok], truth).max() < 2 * shape_rom.tolerance


@pytest.mark.parametrize(
    ("options", "name"), [({"method": "picard"}, "picard"), ({"linear_solver": "bicgstab"}, "bicgstab")]
)
def test_the_papers_solvers_are_refused_by_name(shape_rom, options, name):
    with pytest.raises(xrom.XromError, match=f"{name}.*cannot apply"):
        shape_rom.solve([0.1, 0, 0], **options)


def test_files_and_workers_give_the_same_bits(shape_rom, tmp_path):
    shape_rom.save(tmp_path / "m.xrom")
    mu = uniform(shape_rom.problem, 12)
    for other in (xrom.load(tmp_path / "m.xrom"), pickle.loads(pickle.dumps(shape_rom))):  # noqa: S301
        assert other.info() == shape_rom.info()
        for member in ("velocity", "pressure", "nodes", "error_estimate", "outputs"):
            np.testing.assert_equal(getattr(other.evaluate(mu), member)(), getattr(shape_rom.evaluate(mu), member)())
    assert len(shape_rom.evaluate(mu[:0]).outputs()["drag"]) == len(shape_rom.solve(mu[:0]).outputs()["drag"]) == 0


def test_a_damaged_file_is_refused(shape_rom, tmp_path):
    shape_rom.save(whole := tmp_path / "whole.xrom")
    for name in (name for name in datasets(whole) if not name.startswith(("case/", "mesh_survey/divergent"))):
        with h5py.File(shutil.copy(whole, tmp_path / "m.xrom"), "r+") as file:
            rewrite(file, name, lambda array: array + 10**4 if array.dtype.kind == "i" else array[None])
        with pytest.raises(xrom.XromError, match=r"damaged.*\(/"):
            xrom.load(tmp_path / "m.xrom").evaluate([0.1, 0, 0])


def test_studies(shape_rom, tmp_path):
    assert xrom.verify(shape_rom, 6).passed
    study = xrom.uq(shape_rom, samples=64, indices=False)
    flows = shape_rom.evaluate(study.parameters)
    assert study.statistics["drag"].mean.value == pytest.approx(flows.outputs()["drag"].mean())
    assert study.velocity_mean == pytest.approx(flows.velocity().mean(axis=0), abs=1e-7)
    assert study.pressure_deviation == pytest.approx(flows.pressure().std(axis=0, ddof=1), abs=1e-7)
    study.save(tmp_path / "study.vtu")
    assert meshio.read(tmp_path / "study.vtu").points[:, :2] == pytest.approx(flows.nodes().mean(axis=0))

    np.save(tmp_path / "mu.npy", study.parameters[:3])
    assert xrom.sweep(shape_rom, tmp_path / "mu.npy", tmp_path / "out.csv", fields=tmp_path / "fields").ok == 3
    assert meshio.read(tmp_path / "fields" / "row_0000002.vtu").points[:, :2] == pytest.approx(flows.nodes()[1])


def test_the_fitted_weights_give_the_flow_that_every_point_does(shape_rom):
    info = shape_rom.info()
    assert unwrap_model(shape_rom).trained.weights.size and info["cubature_points"] <= info["quadrature_points"] / 2
    mu = mixed(shape_rom.problem, 30)
    whole = shape_rom.solve(mu, hyper_reduction=False)
    assert 0 < relative_error(shape_rom.solve(mu), whole).max() < 0.5 * shape_rom.tolerance


def test_the_velocitys_modes_take_half_the_bytes_and_lose_nothing(shape_rom, tmp_path):
    shape_rom.save(tmp_path / "model.xrom")
    with h5py.File(tmp_path / "model.xrom") as file:
        assert file["bases/velocity_rounded"].dtype == np.float32
        assert len(file["bases/velocity_rounded"]) >= shape_rom.info()["velocity_modes"]
    bases = [unwrap_model(rom).trained.bases.velocity for rom in (shape_rom, xrom.load(tmp_path / "model.xrom"))]
    assert np.array_equal(*bases)


def test_many_probes_at_once_read_what_each_does_alone():
    rng = np.random.default_rng(0)
    outputs = {}
    for number, point in enumerate(rng.uniform([0.1, 0.3], [1.9, 0.9], (8, 2)).tolist()):
        read = {"pressure": point} if number % 2 else {"velocity": point, "component": "xy"[number // 2 % 2]}
        outputs[f"probe{number}"] = read | {"attached": number >= 5}
    mu = [[0.1, 0.2, 0.1], [0.1, -0.1, 0]]
    together = cases.problem("hill", cells=(4, 3), outputs=outputs).solve(mu).outputs()
    for name, output in outputs.items():
        alone = cases.problem("hill", cells=(4, 3), outputs={name: output}).solve(mu).outputs()
        assert together[name] == pytest.approx(alone[name], rel=1e-12), name


def test_the_forces_from_the_estimates_features_are_the_engines_own(shape_rom):
    reduced = unwrap_model(shape_rom)
    inputs = reduced.projection.expander.inputs(reduced.trained.stored.parameters[:5])
    x = reduced.trained.stored.x[:5]
    estimator = reduced._estimator
    found = estimator.reactions(estimator.features(inputs, estimator.setting(inputs), x))
    assert found == pytest.approx(reduced.engine.reactions(inputs, x), rel=1e-4)
