"""PyTorch as a backend by name, and what JAX's users are told."""

import subprocess
import sys
import types

import array_api_strict
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xrom
from xrom._backends import get_backend
from xrom._backends.stacks import ArrayStack

from ..helpers import uniform


def test_torch_by_name_module_or_device(torch, small_models):
    mu = uniform(small_models["quad"].problem, 2)
    for backend, device in (("torch", None), (torch, "cpu"), ("torch", torch.device("cpu"))):
        coefficients = small_models["quad"].to(backend, device=device).solve(mu).coefficients
        assert isinstance(coefficients, torch.Tensor) and coefficients.dtype == torch.float64


@pytest.mark.parametrize(
    ("device", "message"),
    [("mps", "no float64.*float32"), ("cuda:99", "cannot compute.*cuda:99"), ("toaster", "toaster"), ("meta", "meta")],
)
def test_a_device_that_cannot_serve_is_named(torch, device, message):
    with pytest.raises(xrom.XromError, match=message):
        get_backend("torch", device)


def test_missing_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(xrom.XromError, match="PyTorch cannot be imported"):
        get_backend("torch")


def test_the_command_takes_torch_and_a_devices_name(torch, rom, rom_file):
    command = ["solve", rom_file, "--at", "0.3,0.7,0.5,0.4", "--backend", "torch", "--device", "cpu"]
    text = subprocess.run([sys.executable, "-m", "xrom", *command], capture_output=True, text=True, check=True).stdout
    name, value = next(iter(rom.evaluate([0.3, 0.7, 0.5, 0.4]).outputs().items()))
    assert name in text and f"{value:.4g}"[:-1] in text


def test_jax_without_float64_is_told_of_its_switch():
    def asarray(value, device=None):
        return array_api_strict.asarray(np.float32(value))

    class Number:
        def __array_namespace__(self, api_version=None):
            return types.SimpleNamespace(__name__="jax.numpy", asarray=asarray, float64=array_api_strict.float64)

    with pytest.raises(xrom.XromError, match="jax_enable_x64"):
        get_backend(types.SimpleNamespace(__name__="jax.numpy", asarray=lambda value: Number()))


@given(seed=st.integers(0, 1000), count=st.integers(1, 30))
def test_a_stack_follows_its_samples(seed, count):
    rng = np.random.default_rng(seed)
    matrices = rng.standard_normal((count, 3, 2))
    vectors = rng.standard_normal((count, 3))
    stack = ArrayStack(np, matrices)
    for _ in range(5):
        assert stack.apply(vectors) == pytest.approx(np.einsum("bi,bij->bj", vectors, matrices))
        rows = np.sort(rng.permutation(len(vectors))[: 3 * len(vectors) // 4 + 1])
        stack = stack.take(rows)
        matrices = matrices[rows]
        vectors = vectors[rows]


@pytest.mark.parametrize(
    "message",
    [
        "MPS backend out of memory (MPS allocated: 17.9 GB, other allocations: 384 KB, max allowed: 18.1 GB).",
        "DefaultCPUAllocator: can't allocate memory: you tried to allocate 80000000000 bytes.",
    ],
)
def test_torch_s_plain_errors_of_memory_are_explained(torch, message):
    backend = get_backend("torch")
    with pytest.raises(xrom.XromError, match="is out of memory"), backend.scope():
        raise RuntimeError(message)
    with pytest.raises(RuntimeError, match="another"), backend.scope():
        raise RuntimeError("another")


def test_torch_factorises_large_matrices_one_at_a_time_on_the_cpu(torch, monkeypatch):
    backend = get_backend("torch")
    axes = []
    for name in ("solve_ex", "inv_ex"):
        function = getattr(torch.linalg, name)
        monkeypatch.setattr(torch.linalg, name, lambda a, *b, f=function: axes.append(a.ndim) or f(a, *b))
    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((3, 160, 160))
    rhs = rng.standard_normal((3, 160))
    solution = backend.download(backend.solve(backend.upload(matrices), backend.upload(rhs)))
    assert solution == pytest.approx(np.linalg.solve(matrices, rhs[..., None])[..., 0])
    assert backend.download(backend.inverse(backend.upload(matrices))) == pytest.approx(np.linalg.inv(matrices))
    assert axes == [2] * 6
