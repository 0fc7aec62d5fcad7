import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from xrom._api.model import unwrap_model
from xrom._online.affine import dense
from xrom._online.affine.fast import Patience
from xrom._paper.reduced_picard import SaddleEquations
from xrom._runtime.threads import thread_count

from ..helpers import hard_samples, relative_error, uniform


def test_the_default_agrees_with_algorithm_4(paper_rom):
    mu = uniform(paper_rom.problem, 60)
    fast = paper_rom.solve(mu)
    printed = paper_rom.solve(mu, method="picard")
    assert abs(fast.velocity() - printed.velocity()).max() < 1e-6
    assert abs(fast.pressure() - printed.pressure()).max() < 1e-6 * abs(printed.pressure()).max()


def test_the_saddle_system_has_the_same_pressure_and_no_supremizer_part(channel_rom):
    system = unwrap_model(channel_rom).engine.system
    mu = uniform(channel_rom.problem, 4)
    samples = system.samples(unwrap_model(channel_rom).trained.case.weights(mu))
    saddle = dense.from_stokes_flow(SaddleEquations.of(system, samples), 1e-12, 100).x
    x, supremizer, pressure = np.split(saddle, [system.k, system.k + system.pressure_modes], axis=1)
    assert abs(supremizer).max() < 1e-11
    assert pressure == pytest.approx(system.pressure(samples, x), abs=1e-10)


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
def test_converged_means_that_the_true_residual_is_small(rom, tol):
    mu = hard_samples(4, 120)
    system = unwrap_model(rom).engine.system
    samples = system.samples(unwrap_model(rom).trained.case.weights(mu))
    residual = system.residual(samples, rom.solve(mu, tol).coefficients)
    assert (np.linalg.norm(residual, axis=1) <= 1.001 * tol * samples.scale).all()


@pytest.mark.parametrize("name", ["rom", "channel_rom"])
def test_sample_mesh_rows_equal_the_full_assembly(request, name):
    rom = request.getfixturevalue(name)
    trained = unwrap_model(rom).trained
    mesh = unwrap_model(rom).trained.hyper.mesh
    c = np.random.default_rng(0).standard_normal(mesh.basis.shape[1])
    entries = unwrap_model(rom).backend.entry_values(mesh.basis @ c[:, None], mesh.unknowns, mesh.tensor)[:, 0]
    velocity = c @ np.vstack([trained.bases.velocity, trained.bases.supremizers])
    rows = unwrap_model(rom).full.equations.convection(velocity)[trained.hyper.rows]
    assert np.bincount(mesh.points, entries) == pytest.approx(rows, abs=1e-13)


@pytest.mark.parametrize("engine", ["engine", "unsampled_engine"])
@pytest.mark.parametrize("kind", [dense.DenseEquations, SaddleEquations])
def test_the_jacobian_matches_finite_differences(channel_rom, engine, kind):
    system = getattr(unwrap_model(channel_rom), engine).system
    weights = unwrap_model(channel_rom).trained.case.weights(uniform(channel_rom.problem, 2))
    equations = kind.of(system, system.samples(weights))
    x, step = np.random.default_rng(0).standard_normal((2, *equations.rhs.shape))
    ahead, behind = (equations.residual(x + h * step) for h in (1e-5, -1e-5))
    exact = (equations.newton_matrices(x) @ step[..., None])[..., 0]
    assert exact == pytest.approx((ahead - behind) / 2e-5, abs=1e-8)


def test_continuation_rescues_a_newton_that_fails(rom, monkeypatch):
    mu = [[0.01] * 4, [0.5] * 4]
    expected = rom.solve(mu)
    monkeypatch.setattr("xrom._online.affine.fast.patience_for", lambda system: Patience(steps=1, rate=0.6))
    monkeypatch.setattr(dense, "_NEWTON_STEPS", 3)
    assert rom.solve(mu, method="newton").iterations[0] > 3
    assert relative_error(rom.solve(mu), expected).max() < 1e-6


def test_shapes_mappings_and_indexing(rom):
    mu = uniform(rom.problem, 3)
    nodes = len(rom.problem.nodes)
    flows = rom.solve(mu)
    one = rom.solve(mu[1])
    assert (flows.velocity().shape, one.velocity().shape) == ((3, nodes, 2), (nodes, 2))
    assert (flows.pressure_at([[0, 0]]).shape, one.pressure_at([0, 0]).shape, one.converged.shape) == ((3, 1), (), ())
    assert flows[1].velocity() == pytest.approx(one.velocity(), abs=1e-7)
    named = rom.solve({"nu4": mu[:, 3], "nu1": mu[:, 0], "nu3": mu[:, 2], "nu2": mu[:, 1]})
    assert np.array_equal(named.velocity(), flows.velocity())


def test_results_do_not_depend_on_the_number_of_threads(rom):
    mu = uniform(rom.problem, 1100)
    serial = rom.solve(mu)
    with threadpool_limits(2):
        threads = thread_count()
        shared = rom.solve(mu)
        assert thread_count() == threads
    assert np.array_equal(serial.coefficients, shared.coefficients)


@pytest.mark.thorough
def test_working_memory_is_bounded(rom):
    def peak(count):
        mu = uniform(rom.problem, count)
        tracemalloc.start()
        try:
            kept = rom.solve(mu).coefficients.nbytes
            return tracemalloc.get_traced_memory()[1] - 2 * kept
        finally:
            tracemalloc.stop()

    peak(8192)  # The model sets up its patches on first use.
    assert peak(8192) < 1.3 * peak(1024)


@pytest.mark.parametrize("name", ["rom", "channel_rom"])
def test_outputs_and_gradients(request, name):
    rom = request.getfixturevalue(name)
    problem = rom.problem
    mu = 0.9 * uniform(rom.problem, 1)[0] + 0.1 * rom.problem.bounds.mean(axis=1)
    assert rom.solve(mu).outputs() == pytest.approx(problem.solve(mu).outputs(), rel=1e-3, abs=1e-4)
    for model in (rom, problem):
        ahead, behind = (model.solve(mu + h * np.eye(4), 1e-13).outputs() for h in (1e-5, -1e-5))
        for output, gradient in model.solve(mu).output_gradients().items():
            assert abs(gradient - (ahead[output] - behind[output]) / 2e-5).max() < 1e-5 * abs(gradient).max()
