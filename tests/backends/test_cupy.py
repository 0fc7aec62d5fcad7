"""The CuPy backend's traffic and messages, against the stand-in."""

import importlib
import inspect
import sys

import numpy as np
import pytest

import xrom
from xrom._backends import get_backend
from xrom._online.solve import vector_chunks
from xrom._public.model import unwrap_model

from ..cuda import standin
from ..helpers import missing_tool, uniform


def traffic(rom, mu, **options):
    rom.solve(mu[:2], **options)
    standin.counts.clear()
    return rom.solve(mu, **options), standin.counts.copy()


@pytest.mark.parametrize("method", ["auto", "picard", "newton"])
def test_one_synchronisation_an_iteration(small_models, fake_cupy, method):
    rom = small_models["quad"].to("cupy")
    flows, counts = traffic(rom, uniform(rom.problem, 7).clip([0.2, -1, 0, -1]), method=method)
    # The Stokes solution is checked too, and the fast path checks its result once more.
    assert counts["synchronisations"] == flows.iterations.max() + 1 + (method == "auto")
    assert counts["launches"] >= flows.iterations.max()


def test_one_synchronisation_a_krylov_step_and_no_loop_over_samples(small_models, fake_cupy):
    rom = small_models["quad"].to("cupy")
    mu, options = uniform(rom.problem, 1), {"method": "picard", "linear_solver": "bicgstab"}
    flows, few = traffic(rom, np.tile(mu, (2, 1)), **options)
    _, many = traffic(rom, np.tile(mu, (12, 1)), **options)
    assert few["synchronisations"] == flows.iterations[0] + 1 + flows.linear_iterations[0]
    assert (many["synchronisations"], many["operations"]) == (few["synchronisations"], few["operations"])


def test_the_model_is_uploaded_once(small_models, fake_cupy):
    rom = small_models["quad"].to("cupy")
    mu, options = uniform(rom.problem, 2), {"method": "picard", "linear_solver": "bicgstab"}
    rom.solve(mu, **options).outputs()
    first = standin.counts["uploaded_bytes"]
    rom.solve(mu, **options).outputs()
    assert standin.counts["uploaded_bytes"] - first < 1000 < first / 10


def test_large_dense_solves_stay_batched(fake_cupy):
    backend, rng = get_backend("cupy"), np.random.default_rng(0)
    matrices, x = rng.standard_normal((2, 300, 300)), rng.standard_normal((2, 300))
    found = backend.solve(backend.upload(matrices), backend.upload(np.einsum("bij,bj->bi", matrices, x)))
    assert backend.download(found) == pytest.approx(x, abs=1e-10)
    assert standin.counts["python loops over samples"] == 0


def test_chunks_follow_free_memory(small_models, fake_cupy):
    rom = small_models["quad"].to("cupy")
    mu = uniform(rom.problem, 9)
    whole, roomy = traffic(rom, mu)
    assert len(vector_chunks(unwrap_model(rom).sampled.system, 9)) == 1
    standin.machine.free_bytes = 1000
    assert len(vector_chunks(unwrap_model(rom).sampled.system, 9)) == 9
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
        real = importlib.import_module(name)
        assert [attribute for attribute in fake.__all__ if not hasattr(real, attribute)] == []


def test_the_gpu_benchmark_runs(fake_cupy):
    from bench import gpu

    rom = xrom.train(xrom.cavity(4, 2), preset="paper", n_trial=10)
    rows = list(gpu.measure([(4, 4, 16)], lambda n, m: rom))
    assert len(rows) == 6 and max(row[-1] for row in rows) < 1e-3
