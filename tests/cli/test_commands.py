import json
import re
import signal
import subprocess
import sys
import time

import pytest

import xrom
from xrom._cli.common import with_interval


@pytest.fixture
def run(command, rom_file):
    return lambda line: command(*(rom_file if word == "MODEL" else word for word in line.split()))


def test_from_training_to_study(run, tmp_path):
    status, out, err = run("train cavity --n 12 --blocks 1 -o m.xrom --tol 1e-2")
    assert status == 0 and "validation" in out and "snapshot" in err
    assert not re.search(r"\b1 snapshots|\binf\b", err)
    assert [path.name for path in tmp_path.iterdir()] == ["m.xrom"]
    assert run("train m.xrom -o m.xrom --tol 1e-4")[0] == 0
    assert json.loads(run("info m.xrom --json")[1])["validation"]["tol"] == 1e-4
    (tmp_path / "p.csv").write_text("nu1\n0.5\n0.02\n")
    assert run("solve m.xrom p.csv -o r.csv")[:2] == (0, "")
    assert run("solve m.xrom p.csv")[1] == (tmp_path / "r.csv").read_text()
    energy = run("solve m.xrom --at nu1=0.02 -o flow.png")[1].splitlines()[1].split(",")[3]
    status, out, _ = run("full cavity --n 12 --blocks 1 --at 0.02 -o flow.vtu")
    assert status == 0 and float(out.split("energy")[1].split()[0]) == pytest.approx(float(energy), rel=1e-4)
    status, out, _ = run("verify m.xrom --samples 10")
    assert status == 0 and all(word in out for word in ("velocity", "pressure", "lid_drag", "worst", "speed-up"))
    status, out, _ = run("uq m.xrom --samples 64 --input nu1=log-uniform")
    assert status == 0 and "0 failed, 0 flagged" in out and "first order" in out
    written = {"flow.png", "flow.vtu", "m-verify.png", "m-uq.csv", "m-uq.json", "m-uq.png", "m-uq.vtu"}
    assert written < {path.name for path in tmp_path.iterdir()}


def test_the_papers_options(run, tmp_path):
    (tmp_path / "own.csv").write_text("nu1\n0.5\n0.1\n0.05\n0.03\n")
    options = "--preset paper --samples own.csv --strategy greedy --nonlinear-snapshots mixed --n-deim 2 --n-points 5"
    status, out, _ = run(f"train cavity --n 8 --blocks 1 -o m.xrom {options}")
    assert status == 0 and "2 modes, 5 points (gappy)" in out
    options = "--method picard --linear-solver bicgstab --preconditioner blended --no-hyper-reduction"
    assert ",ok," in run(f"solve m.xrom --at 0.1 {options}")[1]


@pytest.mark.thorough
def test_status_1_for_failed_samples_and_missed_tolerances(run, tmp_path):
    (tmp_path / "p.csv").write_text("0.5,0.5,0.5,0.5\n-1,0.5,0.5,0.5\n")
    assert run("solve MODEL p.csv")[0] == 1
    assert run("solve MODEL --at 0.1,0.2,0.3,0.4 --max-error 1e-12")[0] == 1
    assert run("full cavity --n 8 --at 0.01,0.01,0.01,0.01 --max-iterations 2 -o f.vtu")[0] == 1
    assert not (tmp_path / "f.vtu").exists()
    status, _, err = run("train cavity --n 8 -o m.xrom --max-snapshots 3")
    assert status == 1 and "warning: The model misses its tolerance" in err
    assert run("verify m.xrom --samples 5")[0] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("full cavity --n 33 --at 1,1,1,1", "even"),
        ("full cavity --n 100000 --at 1,1,1,1", "from 4 to 1,024"),
        ("full cavity --n 8 --at 1,1,1", "Expected 4 parameters"),
        ("full cavity --n 8 --at -1,1,1,1", "nu1 = -1 is outside"),
        ("full cavity --n 8", "--at"),
        ("full nothing.toml --at 1", "does not exist"),
        ("full cavity --at 1,1,1,1 -o flow.txt", ".vtu"),
        ("solve MODEL --at 1,nan,1,1", "nu2 = nan"),
        ("solve MODEL --at 1,2,1,1", "--extrapolate"),
        ("solve MODEL --at 1,x,1,1", "not a number"),
        ("solve MODEL", "either"),
        ("solve MODEL --at 1,1,1,1 --backend opencl", "Unknown backend"),
        ("solve MODEL --at 1,1,1,1 --method fast", "Unknown method"),
        ("solve MODEL --at 1,1,1,1 --tol 0", "tol must be"),
        ("solve MODEL p.csv -o p.csv", "overwrite an input"),
        ("info p.csv", "not an xrom model"),
        ("info missing.xrom", "does not exist"),
        ("train cavity --n 1024 -o nowhere/m.xrom", "Cannot write nowhere"),
        ("train cavity --n 1024 -o .", "folder"),
        ("verify MODEL --samples 0", "number of samples"),
        ("uq MODEL -o p.csv/x", "Cannot write"),
    ],
)
def test_bad_input_is_status_2_with_a_cause(run, tmp_path, line, message):
    (tmp_path / "p.csv").write_text("1,1,1,1\n")
    status, out, err = run(line)
    assert (status, out) == (2, "") and err.startswith("error: ") and message in err


@pytest.mark.thorough
def test_backends(run):
    status, out, _ = run("backends --check")
    assert status == 0 and "numpy: available" in out and "cupy: " in out and out.count(" ok") >= 3


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
@pytest.mark.slow
def test_resume_after_a_signal(run, tmp_path, name, status):
    line = "train cavity --n 16 -o m.xrom --tol 3e-3"
    checkpoint = tmp_path / "m.xrom.checkpoint"
    # A shell's background jobs inherit an ignored SIGINT.
    script = "import signal, xrom._cli.main as m; signal.signal(signal.SIGINT, signal.default_int_handler); m.main()"
    with subprocess.Popen([sys.executable, "-c", script, *line.split()], stderr=subprocess.PIPE, text=True) as process:
        while not checkpoint.exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate()[1] and process.returncode == status
    assert "--resume" in run(line)[2]
    status, _, err = run(f"{line} --resume")
    assert status == 0 and "no checkpoint" not in err and not checkpoint.exists()
    assert xrom.load(tmp_path / "m.xrom").info()["validation"]["passed"]


def test_help_cuts_nothing_short_and_sets_the_papers_options_apart(run):
    text = run("--help")[1]
    assert "..." not in text.partition("Commands:")[2] and "draw a flow." in text
    for command, everyday, variant in (("train", "--tol", "--n-deim"), ("solve", "--fallback", "--preconditioner")):
        usual, _, rest = run(f"{command} --help")[1].partition("The paper's variants:")
        assert everyday in usual.partition("Where it runs:")[0] and variant in rest and variant not in usual


@pytest.mark.parametrize(
    ("value", "half_width", "text"),
    [
        (1.23456, 0.031, "1.23 +- 0.03"),
        (1.23456, 0.0123, "1.235 +- 0.012"),
        (-0.0001, 0.04, "0.00 +- 0.04"),
        (12345.6, 230, "12300 +- 200"),
        (3.21e-7, 4e-9, "(3.21 +- 0.04)e-7"),
        (0.0, 0.0, "0 +- 0"),
        (2.5, float("inf"), "2.5 +- ? (too few samples)"),
    ],
)
def test_a_value_has_the_digits_that_its_interval_supports(value, half_width, text):
    assert with_interval(value, half_width) == text
