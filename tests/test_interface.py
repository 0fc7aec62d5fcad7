"""What importing xrom shows, and what it loads."""

import subprocess
import sys

import pytest

import xrom


def test_only_the_listed_names_are_public():
    assert dir(xrom) == sorted(xrom.__all__)
    assert all(hasattr(xrom, name) for name in xrom.__all__)
    with pytest.raises(AttributeError):
        _ = xrom.solve


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import xrom._cli.main", "numpy scipy h5py matplotlib"),
        ("import xrom; xrom.load(sys.argv[1]).solve([0.5] * 4).outputs()", "skfem meshio matplotlib scipy.stats"),
        ("import xrom; xrom.sweep(xrom.load(sys.argv[1]), [0.5] * 4, fallback=True)", "xrom._offline xrom._train"),
    ],
)
def test_heavy_modules_load_late(rom_file, code, unwanted):
    script = f"import sys; {code}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script, rom_file], capture_output=True, text=True, check=True)
    assert set(loaded.stdout.split()) & {"xrom", *unwanted.split()} == {"xrom"}
