"""One suite for every backend."""

import copy

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model
from xrom._backends import cuda_kernels
from xrom._backends.cupy import CuPyBackend
from xrom._online.affine.fast import Patience

from ..helpers import uniform

PRECONDITIONERS = ("stokes", "navier-stokes", "online-stokes", "online-navier-stokes", "blended")
SOLVERS = [{"method": method} for method in ("auto", "picard", "newton")]
SOLVERS += [s | {"linear_solver": "bicgstab", "preconditioner": p} for s in SOLVERS for p in PRECONDITIONERS]
SOLVERS += [{"method": method, "hyper_reduction": False} for method in ("auto", "picard", "newton")]
BOUNDS = {"float64": 1e-9, "float32": 1e-3}


def assert_equivalent(rom, backend, solver, dtype="float64"):
    mu = uniform(rom.problem, 3)
    truth = rom.solve(mu, 1e-13, method="newton", hyper_reduction=solver.get("hyper_reduction", True))
    flows = rom.to(**backend, dtype=dtype).solve(mu, 1e-12, **solver)
    assert flows.converged.all()
    assert (flows.linear_iterations > 0).all() == ("linear_solver" in solver)

    def members(solution):
        yield from (solution.velocity(), solution.pressure(), np.array(list(solution.outputs().values())))
        if solver == {"method": "auto"}:
            yield from (np.array(list(solution.output_gradients().values())), solution.velocity_at([0.3, 0.3]))

    for ours, exact in zip(members(flows), members(truth), strict=True):
        assert type(ours) is np.ndarray
        assert abs(ours - exact).max() <= BOUNDS[dtype] * abs(exact).max()
    assert flows.error_estimate() == pytest.approx(truth.error_estimate(), abs=10 * BOUNDS[dtype])


@pytest.mark.parametrize("dtype", BOUNDS)
@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: "-".join(map(str, solver.values())))
def test_every_solver(small_models, backend, solver, dtype):
    assert_equivalent(small_models["triangle" if SOLVERS.index(solver) % 2 else "quad"], backend, solver, dtype)


def test_fallback_of_stalled_samples(small_models, backend, monkeypatch):
    monkeypatch.setattr("xrom._online.affine.fast.patience_for", lambda system: Patience(steps=1, rate=0.6))
    assert_equivalent(small_models["quad"], backend, {"method": "auto"})


def test_empty_and_single_batches(small_models, backend):
    rom = small_models["triangle"].to(**backend)
    none = rom.solve(np.zeros((0, 4)))
    one = rom.solve(uniform(rom.problem, 1)[0])
    assert none.velocity().shape == (0, len(rom.problem.nodes), 2)
    assert none.outputs()["drag"].shape == none.error_estimate().shape == none.converged.shape == (0,)
    assert one.converged and one.coefficients.shape == (rom.info()["velocity_modes"],)
    assert isinstance(one.coefficients, np.ndarray) == (backend["backend"] == "numpy")


def test_a_model_can_be_sent_to_a_worker(small_models, backend):
    rom = small_models["quad"].to(**backend, dtype="float32")
    mu = uniform(rom.problem, 2)
    assert np.array_equal(copy.deepcopy(rom).solve(mu).velocity(), rom.solve(mu).velocity())


def test_failed_samples_are_nan(small_models, backend):
    rom = small_models["quad"].to(**backend)
    with pytest.warns(xrom.XromWarning, match="2 of 2 samples did not converge"):
        flows = rom.solve(uniform(rom.problem, 2), 1e-12, max_iterations=1)
    assert np.isnan(flows.velocity()).all() and np.isnan(flows.outputs()["drag"]).all()


def test_a_singular_matrix_spoils_only_its_sample(small_models, backend):
    shim = unwrap_model(small_models["quad"].to(**backend)).backend
    matrices = np.array([2 * np.eye(3), np.zeros((3, 3)), 4 * np.eye(3)])
    with shim.scope():
        x = shim.download(shim.solve(shim.upload(matrices), shim.upload(np.ones((3, 3)))))
    assert (x[0] == 0.5).all() and (x[2] == 0.25).all() and not np.isfinite(x[1]).all()


@pytest.mark.parametrize("fault", ["wrong index", "missing barrier", "strided view", "host array"])
@pytest.mark.filterwarnings("ignore::xrom.XromWarning")
def test_the_suite_catches_planted_faults(small_models, fake_cupy, monkeypatch, fault):
    source = cuda_kernels.source
    if fault == "wrong index":
        monkeypatch.setattr(
            cuda_kernels, "source", lambda file: source(file).replace("i * NODES + j", "j * NODES + i", 1)
        )
    elif fault == "missing barrier":
        monkeypatch.setattr(
            cuda_kernels,
            "source",
            lambda file: source(file).replace("NODES + i];\n    __syncthreads();", "NODES + i];"),
        )
    elif fault == "strided view":
        monkeypatch.setattr(fake_cupy, "ascontiguousarray", lambda a, dtype=None: a[..., ::-1])
    else:
        monkeypatch.setattr(CuPyBackend, "indices", lambda self, array: array)
    expected = {"strided view": (ValueError, "strided"), "host array": (TypeError, "Unsupported type")}
    error, message = expected.get(fault, (AssertionError, None))
    with pytest.raises(error, match=message):
        assert_equivalent(small_models["quad"], {"backend": "cupy"}, {"method": "auto"})
