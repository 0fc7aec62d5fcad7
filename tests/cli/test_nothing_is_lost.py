"""Interrupts and full disks, in real processes."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import xrom
from xrom._studies import sweep as sweeps

from ..helpers import DATA

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")

MODEL = DATA / "release-1" / "default.xrom"
ROWS = 40_000
SWEEP = f"solve {MODEL} in.csv -o out.csv --no-estimate -q"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("in.csv", np.random.default_rng(0).uniform([0.2, 0.5], [0.5, 1], (ROWS, 2)), delimiter=",")


def start(line, largest_file=None, stdout=subprocess.DEVNULL):
    # A shell's background jobs inherit an ignored SIGINT.
    script = "import resource, signal, xrom._cli.main as m; signal.signal(signal.SIGINT, signal.default_int_handler); "
    if largest_file:  # A write past this limit fails as one to a full disk does.
        script += f"resource.setrlimit(resource.RLIMIT_FSIZE, ({largest_file}, {largest_file})); "
    command = [sys.executable, "-B", "-c", script + "m.main()", *line.split()]
    return subprocess.Popen(command, stdout=stdout, stderr=subprocess.PIPE, text=True)


def finish(process):
    lines = process.communicate()[1].splitlines()
    return process.returncode, lines


def files():
    return sorted(path.name for path in Path().iterdir())


def assert_resumes_to_the_whole_table():
    kept = Path("out.csv.partial").read_text()
    assert not Path("out.csv").exists() and 1024 < kept.count("\n") < ROWS
    assert finish(start(f"{SWEEP} --resume")) == (0, [])
    assert files() == ["in.csv", "out.csv"]
    xrom.sweep(xrom.load(MODEL), "in.csv", "whole.csv", estimate=False)
    whole = Path("whole.csv").read_text()
    assert Path("out.csv").read_text() == whole and whole.startswith(kept)


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
@pytest.mark.thorough
def test_an_interrupted_sweep_goes_on(name, status):
    process = start(SWEEP)
    while not Path("out.csv.partial.json").exists() and process.poll() is None:
        time.sleep(0.002)
    process.send_signal(getattr(signal, name))
    found, lines = finish(process)
    assert found == status
    if name != "SIGKILL":
        rows = Path("out.csv.partial").read_text().count("\n") - 1
        assert len(lines) == 1 and f"{rows:,} finished rows are in" in lines[0] and "--resume" in lines[0]
    assert_resumes_to_the_whole_table()


@pytest.mark.thorough
def test_a_sweep_on_a_full_disk_keeps_its_rows():
    status, lines = finish(start(SWEEP, largest_file=600_000))
    assert status == 2 and len(lines) == 1 and "Cannot write out.csv" in lines[0] and "--resume" in lines[0]
    assert Path("out.csv.partial").read_text().endswith("\n")
    assert_resumes_to_the_whole_table()


@pytest.fixture
def interrupted(monkeypatch):
    """A sweep with fields, stopped in its third block. It gives a function that runs it again."""
    rom = xrom.load(MODEL)
    mu = np.loadtxt("in.csv", delimiter=",")[:10]
    monkeypatch.setattr(sweeps, "block_size", lambda *_: 3)

    def run(rom=rom, mu=mu, **options):
        return xrom.sweep(rom, mu, "out.csv", **{"fields": "flows", "field_format": "npz"} | options)

    def stopping(summary, result, count=sweeps.counted):
        if summary.rows == 6:
            raise KeyboardInterrupt
        return count(summary, result)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="6 finished rows"):
        patch.setattr(sweeps, "counted", stopping)
        run()
    return run, mu


def test_resuming_solves_only_the_rest_and_ignores_a_torn_row(interrupted, monkeypatch):
    solved = []
    assess = sweeps.assess
    monkeypatch.setattr(sweeps, "assess", lambda *task: solved.extend(task[2]) or assess(*task))
    with Path("out.csv.partial").open("a") as stream:
        stream.write("0.31,0.")
    summary = interrupted[0](resume=True)
    assert len(solved) == 4 and summary.rows == summary.ok + summary.flagged == len(list(Path("flows").iterdir())) == 10
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=(0, 1)).tolist() == interrupted[1].tolist()


def test_another_sweep_is_not_resumed(interrupted):
    run, mu = interrupted
    kept = Path("out.csv.partial").read_bytes()
    other_model = xrom.load(DATA / "release-1" / "paper.xrom")
    for change in ({"mu": mu[::-1]}, {"mu": mu[:4]}, {"tol": 1e-6}, {"rom": other_model}, {"fields": None}):
        with pytest.raises(xrom.XromError, match="another model, table or options"):
            run(resume=True, **change)
    assert Path("out.csv.partial").read_bytes() == kept
    Path("out.csv.partial").write_bytes(kept.replace(b"0.", b"1.", 1))
    with pytest.raises(xrom.XromError, match="was changed"):
        run(resume=True)
    with pytest.warns(xrom.XromWarning, match="is replaced"):
        assert run(fields=None).rows == 10 == Path("out.csv").read_text().count("\n") - 1


def test_forgetting_to_resume_loses_nothing(interrupted):
    with pytest.warns(xrom.XromWarning, match="6 finished rows of this very sweep"):
        assert interrupted[0]().rows == 10


@pytest.mark.slow
def test_training_on_a_full_disk_leaves_its_checkpoint():
    line = "train cavity --n 16 -o m.xrom --tol 1e-2 -q"
    status, lines = finish(start(line, largest_file=150_000))
    assert status == 2 and len(lines) == 1 and "Cannot write" in lines[0] and "resume" in lines[0]
    assert files() == ["in.csv", "m.xrom.checkpoint"]
    status, lines = finish(start(f"{line} --resume"))
    assert status == 0 and not any("no checkpoint" in line for line in lines)


@pytest.mark.parametrize("name", ["f.vtu", "f.png", "f.npz"])
@pytest.mark.thorough
def test_a_flow_on_a_full_disk(name):
    status, lines = finish(start(f"full cavity --n 16 --at 1,1,1,1 -o {name}", largest_file=2000))
    assert status == 2 and f"Cannot write {name}" in lines[-1] and files() == ["in.csv"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("line", [f"solve {MODEL} in.csv", f"solve {MODEL} --at 0.3,1", f"info {MODEL}", "--help"])
@pytest.mark.thorough
def test_a_full_standard_output(line):
    with Path("/dev/full").open("w") as full:
        status, lines = finish(start(line, stdout=full))
    assert status == 2 and len(lines) == 1 and "standard output: No space left" in lines[0]
