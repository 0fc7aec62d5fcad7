"""The CuPy backend's traffic and messages, against the stand-in."""

import functools
import importlib
import inspect
import sys

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_answerer, unwrap_model
from xrom._backends import cuda_kernels, get_backend

from ..cuda import standin
from ..helpers import missing_tool, uniform


def traffic(rom, mu, **options):
    rom.solve(mu[:2], **options)
    standin.clear()
    return rom.solve(mu, **options), standin.counts.copy()


@pytest.mark.parametrize("method", ["auto", "picard", "newton"])
def test_one_synchronisation_an_iteration(small_models, fake_cupy, method):
    rom = small_models["quad"].to("cupy")
    flows, counts = traffic(rom, uniform(rom.problem, 7).clip([0.2, -1, 0, -1]), method=method)
    # The Stokes solution is checked too, and the fast path checks its result once more.
    assert counts["synchronisations"] == flows.iterations.max() + 1 + (method == "auto")
    assert counts["kernels"] >= flows.iterations.max()


def test_one_synchronisation_a_krylov_step_and_no_loop_over_samples(small_models, fake_cupy):
    rom = small_models["quad"].to("cupy")
    mu = uniform(rom.problem, 1)
    options = {"method": "picard", "linear_solver": "bicgstab"}
    flows, few = traffic(rom, np.tile(mu, (2, 1)), **options)
    _, many = traffic(rom, np.tile(mu, (12, 1)), **options)
    assert few["synchronisations"] == flows.iterations[0] + 1 + flows.linear_iterations[0]
    assert (many["synchronisations"], many["launches"]) == (few["synchronisations"], few["launches"])


def test_the_model_is_uploaded_once(small_models, fake_cupy):
    rom = small_models["quad"].to("cupy")
    mu = uniform(rom.problem, 2)
    options = {"method": "picard", "linear_solver": "bicgstab"}
    rom.solve(mu, **options).outputs()
    first = standin.counts["uploaded_bytes"]
    rom.solve(mu, **options).outputs()
    assert standin.counts["uploaded_bytes"] - first < 1000 < first / 10


@pytest.mark.parametrize("count", [1, 8192])
@pytest.mark.thorough
def test_evaluate_takes_a_few_launches_however_many_patches(model_of, fake_cupy, monkeypatch, count):
    monkeypatch.setattr(cuda_kernels, "THREADS", 4)  # The stand-in runs each in turn.
    for kind in ("affine", "wide patches"):
        host = model_of(kind)
        rom = host.to("cupy")
        mu = uniform(host.problem, 3 * count + 9)
        scales = unwrap_answerer(host).checker.output_scales
        mu = mu[unwrap_model(host).quick_answers(mu, 0).errors.worst(scales) < 0.8 * host.tolerance][:count]
        rom.evaluate(mu[0])
        standin.clear()
        flows = rom.evaluate(mu)
        assert len(mu) == count and flows.ok.all() and np.isfinite(list(flows.outputs().values())).all()
        assert len(host.info()["patches"]) > 3
        walls = int("shear" in rom.problem.output_names)
        assert (standin.counts["launches"], standin.counts["synchronisations"]) == (1 + walls, 1)


@pytest.mark.parametrize("tol", [1e-8, 1e-12])
@pytest.mark.parametrize("start", ["from patches", "from Stokes flow"])
def test_a_fast_step_takes_few_launches_even_as_samples_leave(model_of, small_models, fake_cupy, start, tol):
    rom = (model_of("affine") if start == "from patches" else small_models["quad"]).to("cupy")
    flows, counts = traffic(rom, uniform(rom.problem, 40).clip([0.1, -1, 0, -1]), tol=tol)
    steps = [part for part in standin.launches_between_synchronisations() if "fast_residual" in str(part)]
    assert len(set(flows.iterations)) > 2 and len(steps) > 3
    steps = [part for part in steps[1:] if "cholesky" not in str(part)]
    assert max(map(len, steps)) <= 15
    assert counts["batched cholesky"] == 1 and not counts["batched inv"]


@pytest.mark.parametrize("method", ["picard", "newton"])
@pytest.mark.parametrize("preconditioner", ["stokes", "online-stokes", "blended"])
def test_a_krylov_step_copies_no_matrix(small_models, fake_cupy, method, preconditioner):
    rom = small_models["quad"].to("cupy")
    options = {"method": method, "linear_solver": "bicgstab", "preconditioner": preconditioner}
    traffic(rom, uniform(rom.problem, 5), **options)
    k = rom.info()["velocity_modes"]
    steps = [part for part in standin.launches_between_synchronisations() if "chosen_products" in str(part)]
    steps = [part for part in steps if "entry_derivatives" not in str(part)][1:]  # The others make the matrices.
    assert any(what == "take" for part in steps for what, _ in part)
    copied = [shape for part in steps for what, shape in part if what in ("copy", "take", "cast")]
    assert not [shape for shape in copied if sum(size >= k for size in shape) > 1]


def test_the_stand_in_counts_hidden_copies(fake_cupy):
    matrices = fake_cupy.asarray(np.ones((2, 3, 3)))
    for operand, copies in ((matrices, 0), (matrices.mT, 1), (matrices[0].T, 0), (matrices[0, :2, :2], 2)):
        standin.clear()
        operand @ (matrices if operand.ndim == 3 else operand)
        assert (standin.counts["copies"], standin.counts["launches"]) == (copies, 1 + copies)


def test_a_cubature_step_is_fused(shape_rom, fake_cupy):
    flows, counts = traffic(shape_rom.to("cupy"), uniform(shape_rom.problem, 5))
    assert counts["weighted_residual"] == counts["shear_rates"] == counts["chosen_products"] == flows.iterations.max()


@pytest.mark.parametrize(
    ("count", "n", "route"), [(40, 20, "batched solve"), (5, 300, "batched inv"), (2, 300, "single solve")]
)
def test_dense_solves_take_the_route_that_suits_their_size(fake_cupy, count, n, route):
    backend = get_backend("cupy")
    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((count, n, n))
    x = rng.standard_normal((count, n))
    standin.clear()
    found = backend.solve(backend.upload(matrices), backend.upload(np.einsum("bij,bj->bi", matrices, x)))
    assert backend.download(found) == pytest.approx(x, abs=1e-9)
    assert {key for key in +standin.counts if key.startswith(("batched", "single", "python"))} == {route}


def test_sweeps_and_uq_send_large_batches(model_of, fake_cupy, monkeypatch, tmp_path):
    monkeypatch.setattr(cuda_kernels, "THREADS", 1)
    rom = model_of("affine in 3-D").to("cupy")
    xrom.sweep(rom, uniform(rom.problem, 9000), tmp_path / "out.csv")
    xrom.uq(rom, samples=16384, indices=False)
    assert {(9000,), (16384,)} <= {grid for name, grid in standin.log if name.startswith("narrow_patches")}


def test_device_1_leaves_gpu_0_alone(model_of, shape_rom, fake_cupy):
    for host in (model_of("affine"), shape_rom):
        rom = host.to("cupy", device=1)
        mu = uniform(host.problem, 3)
        for flows in (rom.evaluate(mu), rom.solve(mu), rom.solve(mu[:0]), rom.solve(mu, method="newton")):
            flows.pressure(), flows.output_gradients(), flows.ok
    assert standin.machine.contexts == {1}


def test_a_program_on_gpu_0_stays_there(small_models, fake_cupy):
    fake_cupy.zeros(1)
    rom = small_models["quad"].to("cupy", device=1)
    assert rom.solve(uniform(rom.problem, 2)).coefficients.device.id == 1
    assert fake_cupy.zeros(1).device.id == 0


@pytest.mark.parametrize("at_first", [True, False])
@pytest.mark.parametrize(
    ("error", "message"),
    [
        (standin.CompileException("invalid value for --gpu-architecture"), "cannot compile.*architecture.*cuda12"),
        (standin.CUDARuntimeError(46), r"^GPU 0 reported an error \(CUDA error 46\)(?!.*toolkit)"),
        (standin.OutOfMemoryError("1 GB"), "out of memory"),
    ],
)
def test_each_fault_gets_its_own_advice(small_models, fake_cupy, monkeypatch, error, message, at_first):
    def fail(*arguments):
        raise error

    rom = small_models["quad"] if at_first else small_models["quad"].to("cupy")
    monkeypatch.setattr(standin, "_each_matrix", fail)
    with pytest.raises(xrom.XromError, match=message):
        (rom.to("cupy") if at_first else rom).solve(uniform(rom.problem, 2))


@pytest.mark.parametrize("limit", ["free_bytes", "pool_limit"])
def test_chunks_follow_free_memory(small_models, fake_cupy, limit, monkeypatch):
    rom = small_models["quad"].to("cupy")
    mu = uniform(rom.problem, 9)
    whole, roomy = traffic(rom, mu)
    assert len(unwrap_model(rom).engine.system.vector_chunks(9)) == 1
    monkeypatch.setattr(standin.machine, limit, 1000)
    assert len(unwrap_model(rom).engine.system.vector_chunks(9)) == 9
    pieces, tight = traffic(rom, mu)
    assert tight["synchronisations"] > pieces.iterations.sum() > roomy["synchronisations"]
    assert pieces.velocity() == pytest.approx(whole.velocity(), abs=1e-7)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (standin.CUDARuntimeError(35), "driver is missing"),
        (standin.CUDARuntimeError(100), "no CUDA device"),
        (ImportError("libcudart.so.13"), "toolkit.*libcudart.*cuda13"),
    ],
)
def test_what_is_missing_is_named(fake_cupy, error, message):
    standin.machine.error = error
    with pytest.raises(xrom.XromError, match=message):
        get_backend("cupy")


def test_missing_cublas_and_wrong_device(fake_cupy, monkeypatch):
    with pytest.raises(xrom.XromError, match="CUDA device must be a whole number from 0 to 1"):
        get_backend("cupy", device=2)
    monkeypatch.setattr(standin, "_each_matrix", lambda *_: importlib.import_module("libcublas"))
    with pytest.raises(xrom.XromError, match=r"toolkit.*libcublas"):
        get_backend("cupy")


def test_missing_package(monkeypatch, rom_file):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(xrom.XromError, match=r"not installed.*cuda13.*cuda12"):
        xrom.load(rom_file, backend="cupy")


def test_the_stand_in_has_cupys_signatures():
    if not importlib.util.find_spec("cupy"):
        missing_tool("comparing signatures needs CuPy (the test-nvrtc extra)")
    cupy = importlib.import_module("cupy")

    def shape(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    for module, functions in ((cupy, standin.FUNCTIONS), (cupy.linalg, standin.LINALG)):
        for function in functions:
            assert shape(function) == shape(getattr(module, function.__name__)), function.__name__
    assert not hasattr(cupy, "vecdot")
    for name, fake in standin._modules().items():
        real = functools.reduce(getattr, name.split(".")[1:], cupy)
        assert [attribute for attribute in fake.__all__ if not hasattr(real, attribute)] == []


def test_the_gpu_benchmark_runs(fake_cupy, model_of):
    from bench import gpu

    rom = xrom.train(xrom.cavity(4, 2), preset="paper", n_trial=10)
    rows = list(gpu.measure([(4, 4, 16)], lambda n, m: rom))
    assert len(rows) == 6 and max(row[-1] for row in rows) < 1e-3
    rows = list(gpu.measure_checked(["affine"], model_of, 12))
    assert len(rows) == 2 and max(row[-1] for row in rows) < 1e-4
