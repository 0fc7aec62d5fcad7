"""The .cu file, compiled by NVRTC as CuPy would, and run on the CPU."""

import importlib

import numpy as np
import pytest

from xrom._backends import cuda_kernels, get_backend

from ..cuda import cpu_kernels
from ..helpers import missing_tool

ELEMENTS = [(9, 2), (7, 2), (27, 3)]
PRECISIONS = {"float64": 1e-13, "float32": 1e-5}


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_nvrtc_compiles_every_instantiation(architecture):
    try:
        compiler, core = importlib.import_module("cupy.cuda.compiler"), importlib.import_module("cupy._core.core")
        importlib.import_module("cupy_backends.cuda.libs.nvrtc").getVersion()
    except (ImportError, RuntimeError, OSError):
        missing_tool("compiling the kernels needs CuPy and NVRTC (the test-nvrtc extra)")
    names = [n for p in PRECISIONS for e in ELEMENTS for n in cuda_kernels.instantiations(p, *e).values()]
    options = (*core.assemble_cupy_compiler_options(()), "-ftz=true", f"-arch=sm_{architecture}")
    program = compiler._NVRTCProgram(cuda_kernels.source(), "sample_mesh.cu", name_expressions=names, method="cubin")
    binary, mangled = program.compile((*options, "--device-as-default-execution-space"))
    assert len(set(mangled.values())) == 18
    assert all(name.encode() in binary for name in mangled.values())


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
    names = cuda_kernels.instantiations(precision, *element)
    kernels = cpu_kernels.build(cuda_kernels.source(), tuple(names.values()))
    nodal, unknowns, tensor, basis = planted(precision, *element, batch)
    numpy, sizes, threads = get_backend(dtype=precision), tuple(np.int64([5, batch, 37])), 16
    cases = {
        "values": (5 * -(-batch // threads), (), numpy.entry_values(nodal, unknowns, tensor)),
        "picard": (5 * batch, (basis,), numpy.entry_derivatives(nodal, unknowns, tensor, basis, False)),
        "newton": (5 * batch, (basis,), numpy.entry_derivatives(nodal, unknowns, tensor, basis, True)),
    }
    for job, (blocks, more, expected) in cases.items():
        result = np.full(expected.shape, np.nan, dtype=precision)
        arguments = (nodal, unknowns, tensor, *more, result, *sizes[: 2 + len(more)])
        kernels[names[job]](max(1, blocks), threads, arguments, backwards)  # CuPy turns a grid of 0 into 1.
        assert np.allclose(result, expected, rtol=0, atol=PRECISIONS[precision] * abs(expected).max(initial=0))


def test_a_launch_with_the_wrong_types_is_caught():
    names = cuda_kernels.instantiations("float64", 9, 2)
    kernel = cpu_kernels.build(cuda_kernels.source(), tuple(names.values()))[names["values"]]
    nodal, unknowns, tensor, _ = planted("float64", 9, 2, 3)
    with pytest.raises(TypeError, match="int32"):
        kernel(5, 16, (nodal, unknowns.astype(np.int32), tensor, np.zeros((5, 3)), 5, 3))
