"""The public surface. Programs depend on it, so names and arguments may be added but never taken away."""

import inspect
import subprocess
import sys

import pytest

import xrom

ARGUMENTS = {
    "cavity": "n blocks",
    "load_case": "path",
    "read_mesh": "path",
    "rectangle": "x y cells shape",
    "load": "path backend device dtype",
    "train": "problem preset seed tol sampling samples strategy n_trial nonlinear_snapshots points n_deim n_points "
    "max_snapshots max_memory max_time checkpoint resume workers executor progress",
    "sweep": "rom parameters results fields field_format encoding decimal workers executor progress estimate options",
    "verify": "rom samples sampling seed workers executor progress",
    "uq": "rom inputs samples sampler seed indices estimate max_error workers executor progress",
    "Problem": "mesh viscosity boundary parameters force outputs description",
}
MEMBERS = {
    "Mesh": "from_arrays",
    "Problem": "bounds cell_centers nodes output_names parameter_names solve",
    "ReducedModel": "info n_snapshots problem save solve to tolerance",
    "Solution": "coefficients converged error_estimate iterations linear_iterations output_gradients outputs "
    "parameters pressure pressure_at residual save used_full_model velocity velocity_at",
}


def test_public_names():
    assert set(xrom.__all__) == {*ARGUMENTS, *MEMBERS, "XromError", "XromWarning", "__version__"}
    for name, arguments in ARGUMENTS.items():
        assert list(inspect.signature(getattr(xrom, name)).parameters) == arguments.split()
    for name, members in MEMBERS.items():
        assert [member for member in dir(getattr(xrom, name)) if member[0] != "_"] == members.split()
    with pytest.raises(AttributeError):
        _ = xrom.solve


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import xrom._cli.main", "numpy scipy h5py matplotlib"),
        ("import xrom; xrom.load(sys.argv[1]).solve([0.5] * 4).outputs()", "skfem meshio matplotlib scipy.stats"),
    ],
)
def test_heavy_modules_load_late(rom_file, code, unwanted):
    script = f"import sys; {code}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script, rom_file], capture_output=True, text=True, check=True)
    assert set(loaded.stdout.split()) & {"xrom", *unwanted.split()} == {"xrom"}
