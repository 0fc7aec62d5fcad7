"""`rom.evaluate` and the patches."""

import csv
import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import array_api_strict
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xrom
from xrom._api.model import unwrap_model, wrap_model
from xrom._backends import for_many, get_backend
from xrom._cli.main import main
from xrom._full_model.model import FullModel
from xrom._online.affine.patches import DeviceForms
from xrom._records import forms
from xrom._reduced.affine.model import InterpolatedModel
from xrom._reduced.fields import ReducedFields
from xrom._training.galerkin import full_residual
from xrom._training.patches import bases as patch_bases

from ..cuda import standin
from ..helpers import DATA, assert_trustworthy, channel, hard_samples, mixed, relative_error, uniform


def table(flows):
    return np.array(list(flows.outputs().values()))


@pytest.mark.parametrize("name", ["rom", "channel_rom"])
def test_its_outputs_are_those_of_its_fields(request, name):
    rom = request.getfixturevalue(name)
    reduced = unwrap_model(rom)
    mu = mixed(rom.problem, 60)
    flows = rom.evaluate(mu)
    afresh = ReducedFields(reduced.trained, reduced.engine, mu, flows.coefficients).outputs()
    assert abs((table(flows).T - afresh) / reduced.trained.output_scales).max() < 1e-6
    assert 0 < relative_error(flows, rom.solve(mu)).max() < rom.tolerance
    assert flows[7].outputs() == pytest.approx(rom.evaluate(mu[7]).outputs(), rel=1e-9, abs=1e-12)


def test_solve_starts_from_the_patches_and_ends_where_it_would_without(rom):
    trained = unwrap_model(rom).trained
    mu = hard_samples(4, 60)
    flows = rom.solve(mu, 1e-11)
    cold = wrap_model(InterpolatedModel(dataclasses.replace(trained, patches=()), get_backend())).solve(mu, 1e-11)
    in_patches = unwrap_model(rom).patch_set.guess(mu).iterations
    assert (
        relative_error(flows, cold).max() < 1e-8 and (flows.iterations - in_patches).sum() < 0.8 * cold.iterations.sum()
    )


def test_the_forms_of_the_full_residual_are_exact(channel_rom):
    model = unwrap_model(channel_rom).full
    rng = np.random.default_rng(0)
    velocities, tests = rng.standard_normal((2, 5, model.equations.n_velocity))
    pressure_tests = rng.standard_normal((5, model.equations.n_pressure))
    c = rng.standard_normal((1, 5))
    mu = uniform(channel_rom.problem, 1)
    u = c[0] @ velocities
    data = model.data(mu[0])
    exact = tests @ (model.equations.momentum(u, data.coefficients, u) - data.load)
    exact += pressure_tests @ model.equations.continuity(u)
    found = DeviceForms(get_backend(), full_residual(model, velocities, tests, pressure_tests))
    assert found.values(model.case.weights(mu), c)[0] == pytest.approx(exact, rel=1e-11)


def test_it_needs_no_mesh(channel_rom, tmp_path, monkeypatch):
    channel_rom.save(tmp_path / "m.xrom")
    monkeypatch.setattr(FullModel, "space", property(lambda _: pytest.fail("the mesh was used")))
    flows = xrom.load(tmp_path / "m.xrom").evaluate(uniform(channel_rom.problem, 50))
    assert flows.ok.all() and (flows.pressure_error_estimate() > 0).all() and flows[3].output_error_estimates()["p"] > 0


def test_the_compiled_path_agrees_with_the_plain_one(rom):
    mu = hard_samples(4, 2100)
    compiled = rom.evaluate(mu)
    plain = rom.evaluate(mu[::7])
    assert relative_error(compiled[::7], plain).max() < 1e-5
    assert compiled[::7].error_estimate() == pytest.approx(plain.error_estimate(), rel=0.02, abs=1e-6)
    assert np.array_equal(compiled[::7].ok, plain.ok) and compiled.ok.mean() > 0.99
    assert relative_error(rom.solve(mu)[::7], rom.solve(mu[::7])).max() < 1e-6


@given(n=st.integers(1, 40), count=st.sampled_from([1, 31, 32, 70]), scale=st.sampled_from([1e-60, 1.0, 1e60]))
def test_the_kernels_match_numpy(n, count, scale):
    rng = np.random.default_rng(n)
    backend = for_many(get_backend())
    terms = scale * (rng.standard_normal((3, n, n)) + 3 * np.sqrt(n) * np.eye(n))
    weights = rng.uniform(0.5, 1, (count, 3))
    x = rng.standard_normal((count, n))
    rhs = np.einsum("bq,qij,bj->bi", weights, terms, x)
    assert backend.sum_solver(terms)(weights, rhs) == pytest.approx(x, abs=2e-5)
    squares = rng.standard_normal((4, n, n))
    found = backend.quadratic_forms(forms.packed(squares), n)(x)
    assert found == pytest.approx(np.einsum("bi,tij,bj->bt", x, squares, x), abs=1e-11)


@given(n=st.integers(1, 40), count=st.sampled_from([1, 33, 70]), nodes=st.sampled_from([7, 9]))
def test_the_batched_solvers_kernels_match_numpy(n, count, nodes):
    rng = np.random.default_rng(n)
    backend = for_many(get_backend())
    roots = rng.standard_normal((3, n, 2 * n + 4))
    weights = rng.uniform(0.1, 1, (count, 3))
    x = rng.standard_normal((count, n))
    rhs = np.einsum("bq,qij,bj->bi", weights, roots @ roots.mT, x)
    rows = np.arange(0, count, 3)
    factors = backend.affine_factors(roots @ roots.mT)(weights)
    assert factors.solve(rhs) == pytest.approx(x, abs=1e-4)
    assert factors.take(rows).solve(rhs[rows]) == pytest.approx(x[rows], abs=1e-4)
    mesh = (x.T, rng.integers(n, size=(5, 2 * nodes)), rng.standard_normal((5, 2 * nodes, nodes)))
    assert backend.entry_values(*mesh) == pytest.approx(get_backend().entry_values(*mesh), abs=1e-11)


def test_a_bad_pivot_spoils_its_own_sample_only():
    with np.errstate(all="ignore"):
        x = for_many(get_backend()).sum_solver(np.eye(2)[None])(np.array([[2.0], [0], [4]]), np.ones((3, 2)))
    assert x[[0, 2], 0].tolist() == [0.5, 0.25] and not np.isfinite(x[1]).any()


def test_what_no_patch_can_answer_goes_to_the_global_model_and_then_to_the_full_one(channel_rom):
    trained = unwrap_model(channel_rom).trained
    mu = mixed(channel_rom.problem, 12)
    spoilt = tuple(dataclasses.replace(patch, guess=np.nan * patch.guess) for patch in trained.patches)
    flows = wrap_model(InterpolatedModel(dataclasses.replace(trained, patches=spoilt), get_backend())).evaluate(mu)
    assert flows.ok.all() and relative_error(flows, channel_rom.solve(mu)).max() < 1e-7
    assert not channel_rom.evaluate(mu, max_error=1e-12).ok.any()
    full = channel_rom.evaluate(mu, max_error=1e-12, fallback=True)
    assert full.ok.all() and full.used_full_model.all()
    assert table(full) == pytest.approx(table(channel_rom.problem.solve(mu)))


def test_far_from_the_users_own_samples_no_patch_answers(cavity):
    local = xrom.train(cavity, samples=np.random.default_rng(0).uniform(0.3, 0.5, (20, 4)))
    errors = unwrap_model(local).patch_set.answer(np.array([[0.4] * 4, [0.05] * 4])).errors
    assert errors.worst_field()[0] < 1e-3 and errors.worst_field()[1] == np.inf
    assert local.evaluate([[0.4] * 4, [0.05] * 4]).ok.tolist() == [True, False]


def test_outside_the_box_only_on_request_and_never_by_a_patch(rom):
    mu = [[1.1, 0.5, 0.5, 0.5], [0.5] * 4]
    with pytest.raises(xrom.XromError, match="outside its range"):
        rom.evaluate(mu)
    flows = rom.evaluate(mu, extrapolate=True)
    assert flows.ok.all() and np.array_equal(flows.coefficients[0], rom.solve(mu[0], extrapolate=True).coefficients)
    assert rom.evaluate(np.zeros((0, 4))).ok.shape == (0,)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_old_model_evaluates_and_gains_patches(preset):
    old = xrom.load(DATA / "release-1" / f"{preset}.xrom")
    flow = old.evaluate([0.3, 0.8])
    assert flow.outputs() == old.solve([0.3, 0.8]).outputs() and flow.status == old.solve([0.3, 0.8]).status
    new = xrom.train(old)
    assert new.info()["patches"] and new.evaluate([0.3, 0.8]).ok


@pytest.mark.parametrize(("dtype", "bound"), [("float64", 1e-9), ("float32", 1e-3)])
def test_other_backends(channel_rom, dtype, bound):
    mu = uniform(channel_rom.problem, 9)
    expected = channel_rom.evaluate(mu)
    with standin.installed():
        for backend in (
            {"backend": array_api_strict, "device": array_api_strict.Device("device1")},
            {"backend": "cupy"},
            {},
        ):
            flows = channel_rom.to(**backend, dtype=dtype).evaluate(mu)
            assert abs(table(flows) - table(expected)).max() <= bound * abs(table(expected)).max()
            assert relative_error(flows, expected).max() <= bound
            assert flows.error_estimate() == pytest.approx(expected.error_estimate(), abs=bound)


@pytest.mark.parametrize(("words", "method"), [([], "evaluate"), (["--tol", "1e-8"], "solve")])
def test_the_command_evaluates_unless_given_a_solver_option(rom, rom_file, capsys, words, method):
    with pytest.raises(SystemExit, match="0"):
        main(["solve", str(rom_file), "--at", "0.1,0.2,0.3,0.4", *words])
    (row,) = csv.DictReader(capsys.readouterr().out.splitlines())
    assert float(row["energy"]) == getattr(rom, method)([0.1, 0.2, 0.3, 0.4]).outputs()["energy"]


@pytest.mark.thorough
def test_it_compiles_with_nowhere_to_keep_the_result(rom_file, tmp_path):
    """As in a read-only install. Root can write anywhere, so files stand where the cache's folders would go."""
    package = shutil.copytree(
        Path(xrom.__file__).parent, tmp_path / "xrom", ignore=shutil.ignore_patterns("__pycache__")
    )
    blocked = package / "_backends" / "__pycache__"
    blocked.touch()
    script = "import sys, xrom; print(xrom.load(sys.argv[1]).evaluate([[0.5] * 4] * 2048).ok.all(), xrom.__file__)"
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    run = subprocess.run(
        [sys.executable, "-c", script, rom_file], cwd=tmp_path, env=os.environ | places, capture_output=True, text=True
    )
    assert run.stdout.split() == ["True", str(package / "__init__.py")] and not list(tmp_path.rglob("*.nbi"))


def test_a_small_model_is_solved_by_newtons_method_on_its_tensor(monkeypatch):
    rom = xrom.train(channel(parameters={"nu": [0.02, 0.5], "tilt": 0.2, "speed": [0.5, 1.5], "push": 1}))
    mu = mixed(rom.problem, 30)
    expected = rom.solve(mu, 1e-12, method="newton")
    monkeypatch.setattr(unwrap_model(rom).engine.system, "factorize", lambda _: pytest.fail("it factorised"))
    assert relative_error(rom.solve(mu), expected).max() < 1e-8


def test_narrow_patches_that_suit_only_their_own_members_are_not_taken(monkeypatch):
    monkeypatch.setattr("xrom._training.patches.cover._OWN", 6)
    monkeypatch.setattr("xrom._training.patches.cover._BORROWED", 1)
    rom = xrom.train(xrom.cavity(8, 2), tol=3e-3)
    errors = unwrap_model(rom).patch_set.answer(hard_samples(4, 90)).errors
    assert np.mean(errors.fields[:, 0] < rom.tolerance) > 0.9


@pytest.mark.slow
def test_wide_patches_answer_where_narrow_ones_cannot(cavity, monkeypatch, tmp_path):
    monkeypatch.setattr(patch_bases, "_MOST_NARROW_MODES", 8)
    xrom.train(cavity).save(tmp_path / "wide.xrom")
    rom = xrom.load(tmp_path / "wide.xrom")
    mu = hard_samples(4, 90)
    patches = unwrap_model(rom).trained.patches
    assert patches and all(patch.wide and patch.errors.probes.shape[1] == 4 for patch in patches)
    assert np.mean(unwrap_model(rom).patch_set.answer(mu).errors.fields[:, 0] < rom.tolerance) > 0.95
    assert_trustworthy(rom, mu)
    strict = rom.to(array_api_strict, device=array_api_strict.Device("device1")).evaluate(mu[:9])
    assert relative_error(strict, rom.evaluate(mu[:9])).max() < 1e-4
