"""What importing xrom shows, and what it loads."""

import graphlib
import subprocess
import sys

import grimp
import pytest

import xrom


def test_only_the_listed_names_are_public():
    assert dir(xrom) == sorted(xrom.__all__)
    assert all(hasattr(xrom, name) for name in xrom.__all__)
    with pytest.raises(AttributeError):
        _ = xrom.solve


def test_no_modules_import_each_other_in_a_circle():
    """Lazy and typing-only imports count. import-linter checks the layers; this looks inside them too."""
    graph = grimp.build_graph("xrom", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # A circle is a CycleError.
    assert order.index("xrom._mesh.mesh") < order.index("xrom._api.model") < order.index("xrom._cli.main")


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import xrom._cli.main", "numpy scipy h5py matplotlib"),
        ("import xrom; xrom.load(sys.argv[1]).solve([0.5] * 4).outputs()", "skfem meshio matplotlib scipy.stats"),
        ("import xrom; xrom.load(sys.argv[1]).evaluate([0.5] * 4).ok", "numba skfem scipy.cluster xrom._training"),
        ("import xrom; xrom.sweep(xrom.load(sys.argv[1]), [0.5] * 4, fallback=True)", "xrom._training"),
    ],
)
def test_heavy_modules_load_late(rom_file, code, unwanted):
    script = f"import sys; {code}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script, rom_file], capture_output=True, text=True, check=True)
    assert set(loaded.stdout.split()) & {"xrom", *unwanted.split()} == {"xrom"}
