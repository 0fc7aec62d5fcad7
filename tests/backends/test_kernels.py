"""The .cu files, compiled by NVRTC as CuPy would, and run on the CPU."""

import importlib
import io
import re

import numpy as np
import pytest

from xrom._api.model import unwrap_model
from xrom._backends import cuda_kernels, get_backend
from xrom._backends.generic import Backend
from xrom._online.affine import fast
from xrom._training.patches import bases as patch_bases

from ..cuda import cpu_kernels
from ..heat import cases as heat
from ..helpers import missing_tool, uniform

ELEMENTS = [(9, 2), (7, 2), (27, 3)]
PRECISIONS = {"float64": 1e-13, "float32": 1e-5}


TEMPLATES = {
    "entry_values": [*ELEMENTS, (15, 3)],
    "entry_derivatives": [(*element, newton) for element in [*ELEMENTS, (15, 3)] for newton in (False, True)],
    "narrow_patches": [(patch_bases._MOST_NARROW_MODES, 256)],
    "shear_rates": [(2,), (3,)],
    "weighted_residual": [(2,), (3,)],
    "transport_residual": [(2,), (3,)],
}


@pytest.mark.parametrize("architecture", [80, *(pytest.param(number, marks=pytest.mark.slow) for number in (75, 90))])
@pytest.mark.parametrize("file", sorted(set(cuda_kernels.FILES.values())))
def test_nvrtc_compiles_every_kernel_with_no_spills(file, architecture):
    try:
        compiler = importlib.import_module("cupy.cuda.compiler")
        core = importlib.import_module("cupy._core.core")
        importlib.import_module("cupy_backends.cuda.libs.nvrtc").getVersion()
    except (ImportError, RuntimeError, OSError):
        missing_tool("compiling the kernels needs CuPy and NVRTC (the test-nvrtc extra)")
    source = cuda_kernels.source(file)
    log = io.StringIO()
    names = [
        cuda_kernels.instantiation(kernel, precision, *template)
        for kernel in re.findall(r"__global__ void (\w+)", source)
        for precision in PRECISIONS
        for template in TEMPLATES.get(kernel, [()])
    ]
    options = (*core.assemble_cupy_compiler_options(()), "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v")
    program = compiler._NVRTCProgram(source, file, name_expressions=names, method="cubin")
    binary, mangled = program.compile((*options, "--device-as-default-execution-space"), log)
    assert all(mangled[name].encode() in binary for name in names)
    spills = re.findall(r"(\d+) bytes spill stores", log.getvalue())
    assert len(spills) >= len(names) and set(spills) == {"0"}


def built(kernel, precision, *template):
    name = cuda_kernels.instantiation(kernel, precision, *template)
    return cpu_kernels.build(cuda_kernels.source(cuda_kernels.FILES[kernel]), name)


def planted(precision, nodes, dimension, batch):
    rng = np.random.default_rng(batch)
    shapes = ((40, batch), (5, dimension * nodes, nodes), (40, 37))
    nodal, tensor, basis = (rng.standard_normal(shape).astype(precision) for shape in shapes)
    return nodal, rng.integers(40, size=tensor.shape[:2]), tensor, basis


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("batch", [0, 1, 35])
@pytest.mark.parametrize("element", ELEMENTS)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_kernels_match_numpy(precision, element, batch, backwards):
    kernels = {
        "values": built("entry_values", precision, *element),
        "picard": built("entry_derivatives", precision, *element, False),
        "newton": built("entry_derivatives", precision, *element, True),
    }
    nodal, unknowns, tensor, basis = planted(precision, *element, batch)
    numpy = get_backend(dtype=precision)
    sizes = tuple(np.int64([5, batch, 37]))
    threads = 16
    cases = {
        "values": (5 * -(-batch // threads), (), numpy.entry_values(nodal, unknowns, tensor)),
        "picard": (5 * batch, (basis,), numpy.entry_derivatives(nodal, unknowns, tensor, basis, False)),
        "newton": (5 * batch, (basis,), numpy.entry_derivatives(nodal, unknowns, tensor, basis, True)),
    }
    for job, (blocks, more, expected) in cases.items():
        result = np.full(expected.shape, np.nan, dtype=precision)
        arguments = (nodal, unknowns, tensor, *more, result, *sizes[: 2 + len(more)])
        kernels[job](max(1, blocks), threads, arguments, backwards)  # CuPy turns a grid of 0 into 1.
        assert np.allclose(result, expected, rtol=0, atol=PRECISIONS[precision] * abs(expected).max(initial=0))


def test_a_launch_with_the_wrong_types_is_caught():
    kernel = built("entry_values", "float64", 9, 2)
    nodal, unknowns, tensor, _ = planted("float64", 9, 2, 3)
    with pytest.raises(TypeError, match="int32"):
        kernel(5, 16, (nodal, unknowns.astype(np.int32), tensor, np.zeros((5, 3)), 5, 3))


@pytest.fixture(params=[1, 7, 128], ids="{} threads".format)
def device(request, fake_cupy, monkeypatch):
    """The stand-in runs a kernel's threads in one order, and at its next launch in the other."""
    monkeypatch.setattr(cuda_kernels, "THREADS", request.param)
    return get_backend("cupy")


@pytest.mark.parametrize("n", [2, 5, 150])
def test_andersons_steps_match_numpy(device, n):
    rng = np.random.default_rng(n)
    mixers = (device.mixer(3), get_backend().mixer(3))
    count = 4
    for step in range(9):
        residual, image = rng.standard_normal((2, count, n))
        ours = device.download(mixers[0].step(device.upload(residual), device.upload(image)))
        assert ours == pytest.approx(mixers[1].step(residual, image), abs=1e-12)
        if step in (0, 4):
            count -= 1
            mixers[0].keep(device.indices(np.arange(1, count + 1)))
            mixers[1].keep(np.arange(1, count + 1))


@pytest.mark.parametrize("shape", [(1, 1), (70, 3), (9, 140)])
def test_chosen_products_match_numpy(device, shape):
    rng = np.random.default_rng(0)
    numbers = np.array([2, 0, 0, 1])
    matrices = rng.standard_normal((3, *shape))
    vectors = rng.standard_normal((4, shape[0]))
    multiply = device.chosen_products(matrices)
    for _ in range(2):
        found = device.download(multiply(device.upload(vectors), numbers))
        assert found == pytest.approx(np.einsum("bi,bij->bj", vectors, matrices[numbers]), abs=1e-12)


def test_the_narrow_patches_match_numpy(model_of, device):
    host = unwrap_model(model_of("affine"))
    mu = uniform(model_of("affine").problem, 9)
    fused = host.on(device)
    for choice in (0, 1):
        ours = fused.quick_answers(mu, choice)
        exact = host.quick_answers(mu, choice)
        assert ours.iterations.tolist() == exact.iterations.tolist()
        assert device.download(ours.x) == pytest.approx(exact.x, abs=1e-11)
        for found, expected in zip((ours.outputs, *ours.errors), (exact.outputs, *exact.errors), strict=True):
            assert found == pytest.approx(expected, abs=1e-11)


def test_the_wide_patches_match_numpy(model_of, device, monkeypatch):
    monkeypatch.setattr("xrom._online.affine.patches.LAST_RESIDUAL", 1e-9)
    monkeypatch.setattr("xrom._online.fused.patches._WIDE_BLOCKS", 2)
    host = unwrap_model(model_of("wide patches")).on(get_backend())
    mu = uniform(model_of("wide patches").problem, 5).clip(0.1)
    fused = host.on(device)
    assert all(patch.wide for patch in host.trained.patches)
    for choice in (0, 1):
        ours = fused.quick_answers(mu, choice)
        exact = host.quick_answers(mu, choice)
        assert device.download(ours.x) == pytest.approx(exact.x, abs=1e-9)
        assert ours.errors.fields == pytest.approx(exact.errors.fields, abs=1e-9)


@pytest.mark.parametrize(
    "kind",
    [
        "shape",
        "axisymmetric and thinning",
        "porous",
        "resistances",
        *heat.MODELS,
        pytest.param("shape in 3-D", marks=pytest.mark.thorough),
        pytest.param("thinning in 3-D", marks=pytest.mark.thorough),
    ],
)
def test_the_pointwise_physics_matches_numpy(model_of, device, kind):
    host = unwrap_model(model_of(kind))
    values = host.trained.stored.parameters[:3]
    x = host.trained.stored.x[3:6]

    def arrays(equations, x):
        features = equations.system.features(equations.setting, equations.coefficients(x))
        points = equations.system.cells.at_points.size
        components = [features[:, start : start + points] for start in range(0, features.shape[1], points)]
        return [*components, equations.residual(x)]

    ours = host.on(device).engine
    for _ in range(2):
        found = arrays(ours.equations(values), device.upload(x))
        expected = arrays(host.engine.equations(values), x)
        for part, truth in zip(found, expected, strict=True):
            assert abs(device.download(part) - truth).max() < 1e-11 * abs(truth).max()


def assert_fast_steps_match(rom, device, with_start):
    """`solve` would mend a wrong step by Newton's method, so these are the steps alone."""
    reduced = unwrap_model(rom)
    found = []
    weights = reduced.case.weights(uniform(rom.problem, 6).clip([0.1, -1, 0, -1]))
    for backend in (device, Backend(np, None, "float64")):
        system = reduced.on(backend).engine.system
        start = backend.upload(reduced.trained.bases.snapshots[:6, system.lifts :]) if with_start else None
        with backend.scope():
            outcome = fast.solve_fast(system, system.samples(weights), 1e-11, fast.BRIEF._replace(steps=40), start)
        found.append((backend.download(outcome.x), outcome.converged, outcome.iterations))
    (x, converged, steps), (exact, _, expected) = found
    assert converged.all() and x == pytest.approx(exact, abs=1e-9)
    assert abs(steps - expected).max() <= 1 < np.ptp(steps)


@pytest.mark.parametrize("with_start", [False, True])
def test_the_fast_steps_match_numpy(small_models, device, with_start):
    assert_fast_steps_match(small_models["quad"], device, with_start)


def test_a_missing_barrier_in_the_blocks_routines_is_caught(small_models, fake_cupy, monkeypatch):
    source = cuda_kernels.source
    barrier = "action(i);\n    __syncthreads();"
    monkeypatch.setattr(cuda_kernels, "source", lambda file: source(file).replace(barrier, "action(i);"))
    with pytest.raises(AssertionError):
        assert_fast_steps_match(small_models["quad"], get_backend("cupy"), with_start=False)
