"""What pip installs: the oldest versions that are allowed, and wheels on every platform. They need the network."""

import subprocess
import sys
import tomllib
import venv

import pytest
from packaging.requirements import Requirement

from .helpers import ROOT

REQUIREMENTS = list(map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]))
PLATFORMS = {
    ("win32", "AMD64"): ["win_amd64"],
    ("linux", "aarch64"): ["manylinux2014_aarch64", *(f"manylinux_2_{minor}_aarch64" for minor in range(17, 35))],
    ("darwin", "arm64"): ["macosx_14_0_arm64"],
    ("darwin", "x86_64"): ["macosx_14_0_x86_64"],
}


def needed_on(**environment):
    return [one for one in REQUIREMENTS if one.marker is None or one.marker.evaluate(environment)]


def run(*command, folder=None):
    finished = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, check=False)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="The oldest versions have no wheels for this Python.")
def test_the_demo_runs_at_the_lower_bounds(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env" / ("Scripts" if sys.platform == "win32" else "bin")
    oldest = [f"{one.name}=={next(iter(one.specifier)).version}" for one in needed_on()]
    run(programs / "pip", "install", "--quiet", ROOT, *oldest)

    assert "tolerance 0.001: passed" in run(programs / "xrom", "demo", folder=tmp_path)
    assert "--max-time" in run(programs / "xrom", "train", "--help")
    point = ["--at", "0.05,0.05,0.05,0.05"]
    for suffix in ("npz", "vtu"):
        assert ",ok," in run(
            programs / "xrom", "solve", "xrom-demo.xrom", *point, "-o", f"flow.{suffix}", folder=tmp_path
        )
    run(programs / "xrom", "optimize", "xrom-demo.xrom", "--minimize", "energy", "--starts", "1", folder=tmp_path)
    run(programs / "xrom", "uq", "xrom-demo.xrom", "--samples", "16", folder=tmp_path)
    goals = ["--minimize", "energy", "--maximize", "lid_drag", "--points", "4"]
    run(programs / "xrom", "pareto", "xrom-demo.xrom", *goals, folder=tmp_path)
    run(programs / "xrom", "export", "xrom-demo.xrom", "-o", "demo.html", "--tol", "1e-2", folder=tmp_path)
    (tmp_path / "runs.csv").write_text("nu2,nu3,nu4,lid_drag\n0.05,0.05,0.05,-0.46\n")
    run(programs / "xrom", "calibrate", "xrom-demo.xrom", "runs.csv", "--sigma", "lid_drag=1%", folder=tmp_path)
    imports = "import numpy; from xrom._numerics.direct.dissection import by_graph"
    check = f"{imports}; print(by_graph(2, numpy.array([[0], [1]]), 1))"
    assert ("None" in run(programs / "python", "-c", check, folder=tmp_path)) == ("pymetis" not in " ".join(oldest))


@pytest.mark.slow
@pytest.mark.parametrize("platform", PLATFORMS, ids=" ".join)
def test_every_requirement_has_a_wheel(platform, tmp_path):
    needed = [f"{one.name}{one.specifier}" for one in needed_on(sys_platform=platform[0], platform_machine=platform[1])]
    tags = [f"--platform={tag}" for tag in PLATFORMS[platform]]
    options = ["--dry-run", "--ignore-installed", "--only-binary=:all:", f"--target={tmp_path}"]
    assert "Would install" in run(sys.executable, "-m", "pip", "install", *options, *tags, *needed)
