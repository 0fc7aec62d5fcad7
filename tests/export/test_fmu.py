"""Exported FMUs, as FMPy validates and simulates them."""

import importlib.util
import shutil
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import xrom

from ..helpers import missing_tool
from .conftest import AWKWARD_NAMES
from .running import compile_c

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu


@pytest.fixture
def without_zig(monkeypatch):
    if not shutil.which("cc"):
        missing_tool("the exports' tests need a C compiler")
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name, *rest: name != "ziglang" and find(name, *rest))


def assert_simulates(file):
    """As the speed rises through the end of its range, the pressure follows it, and then is no longer valid."""
    assert validate_fmu(str(file)) == []
    ramp = np.array([(0, 0.2, 0.5), (1, 0.2, 1.7)], dtype=[("time", float), ("nu", float), ("speed", float)])
    for mode in ("ModelExchange", "CoSimulation"):
        run = fmpy.simulate_fmu(str(file), fmi_type=mode, input=ramp, stop_time=1, output_interval=0.1)
        lag = 0.1 * (mode == "CoSimulation")  # Its inputs are held through each step.
        speed = 0.5 + 1.2 * (run["time"] - lag).clip(0)
        assert run["p"] == pytest.approx(3.2 * speed.clip(max=1.5), rel=1e-3)
        assert (run["valid"] == (speed <= 1.5)).all() and not run["valid"][-1]


@pytest.mark.usefixtures("without_zig")
def test_a_c_compiler_alone_gives_this_machines_binary(pipe, command, tmp_path):
    pipe.save("pipe.xrom")
    status, out, _ = command("export", "pipe.xrom", "-o", "2 pipes.fmu")
    assert status == 0 and f"binaries: {fmpy.platform}." in out and "xrom[fmu]" in out
    assert_simulates(tmp_path / "2 pipes.fmu")


@pytest.mark.slow
def test_the_extra_gives_binaries_for_three_systems(pipe, tmp_path):
    if not importlib.util.find_spec("ziglang"):
        missing_tool("it needs the extra, fmu")
    assert xrom.export(pipe, tmp_path / "pipe.fmu").platforms == ["linux64", "win64", "darwin64"]
    assert_simulates(tmp_path / "pipe.fmu")
    with zipfile.ZipFile(tmp_path / "pipe.fmu") as archive:
        windows = archive.read("binaries/win64/xrom_pipe.dll")
        mac = archive.read("binaries/darwin64/xrom_pipe.dylib")
    assert windows[:2] == b"MZ" and b"fmi2DoStep\0" in windows
    assert struct.unpack_from(">II", mac) == (0xCAFEBABE, 2)
    for entry, processor in ((8, 0x01000007), (28, 0x0100000C)):  # x86-64 and ARM64
        kind, _, start, size = struct.unpack_from(">IIII", mac, entry)
        assert struct.unpack_from("<II", mac, start) == (0xFEEDFACF, processor) and kind == processor
        assert b"_fmi2DoStep\0" in mac[start : start + size]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("wine") or not importlib.util.find_spec("ziglang"), reason="it needs Wine and Zig")
def test_the_windows_binary_runs_under_wine(pipe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WINEPREFIX", str(tmp_path / "wine"))
    xrom.export(pipe, "pipe.fmu")
    fmpy.extract("pipe.fmu", tmp_path / "unpacked")
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu"]
    subprocess.run([*zig, Path(__file__).with_name("importer.c"), "-o", "importer.exe"], check=True)
    words = ["unpacked\\binaries\\win64\\xrom_pipe.dll", fmpy.read_model_description("pipe.fmu").guid]
    printed = subprocess.run(["wine", "importer.exe", *words], capture_output=True, check=True).stdout
    assert list(map(float, printed.split())) == pytest.approx([3, 1], rel=1e-3)


@pytest.mark.usefixtures("without_zig")
def test_with_no_compiler_that_works_it_has_a_source_that_fits_the_standards_headers(pipe, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(xrom.XromWarning, match="lacks a binary.*no-such-compiler"):
        assert xrom.export(pipe, tmp_path / "pipe.fmu").platforms == []
    assert validate_fmu(str(tmp_path / "pipe.fmu")) == []
    fmpy.extract(tmp_path / "pipe.fmu", tmp_path / "unpacked")
    header = next(Path(fmpy.__file__).parent.rglob("fmi2Functions.h"))
    assert compile_c(tmp_path / "unpacked" / "sources" / "xrom_pipe.c", "-include", header).exists()


@pytest.mark.usefixtures("without_zig")
def test_names_stay_text(awkward, tmp_path):
    xrom.export(awkward, tmp_path / "fit.fmu")
    assert validate_fmu(str(tmp_path / "fit.fmu")) == []
    run = fmpy.simulate_fmu(str(tmp_path / "fit.fmu"), start_values={"speed": 2}, output_interval=0.5)
    assert run.dtype.names == ("time", *AWKWARD_NAMES, "xrom_valid")
    assert list(run[-1]) == pytest.approx([1, 0.2, 0.4, 0.6, 0.8, 1, 1.2, True], rel=1e-3)
