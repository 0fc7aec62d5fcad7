"""Faults of the machine and the libraries end in a result or in one clear message, and never in a traceback."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import xrom
from xrom._cli.main import main
from xrom._numerics.direct import dissection, lapack
from xrom._runtime import memory
from xrom._runtime.parallel import open_pool

posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX's signals or limits.")
KERNEL = """
from xrom._runtime.compiling import compiled

@compiled
def doubled(x):
    return {factor} * x

print(doubled(21), len(doubled.stats.cache_hits))
"""


def run_kernel(folder, factor=2, most_bytes=None):
    """What a compiled function gives in a new process, and whether it came from the cache."""
    script = folder / "kernel.py"
    if not script.exists() or f"{factor} * x" not in script.read_text():
        script.write_text(KERNEL.format(factor=factor))

    def limit_files():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    options = {"env": environment, "capture_output": True, "text": True, "check": False}
    finished = subprocess.run([sys.executable, script], preexec_fn=most_bytes and limit_files, **options)
    assert finished.stderr == ""
    return finished.stdout.split()


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_replaced(tmp_path, suffix):
    assert run_kernel(tmp_path) == ["42", "0"]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(b"")
    assert [run_kernel(tmp_path) for _ in range(2)] == [["42", "0"], ["42", "1"]]


@posix_only
@pytest.mark.thorough
def test_a_cache_that_cannot_be_written_leaves_no_older_code_in_use(tmp_path):
    assert run_kernel(tmp_path) == ["42", "0"]
    assert run_kernel(tmp_path, factor=10, most_bytes=3000) == ["210", "0"]  # The index fits, and the code does not.
    assert run_kernel(tmp_path, factor=10) == ["210", "0"]


@posix_only
@pytest.mark.thorough
def test_sigterm_inside_metis_interrupts_as_it_does_anywhere_else():
    pytest.importorskip("pymetis")
    script = """
import numpy as np
from xrom._cli.common import interruptible
from xrom._numerics.direct.dissection import by_graph

grid = np.arange(600 * 600).reshape(600, 600)
pairs = np.hstack([[grid[1:].ravel(), grid[:-1].ravel()], [grid[:, 1:].ravel(), grid[:, :-1].ravel()]])
try:
    with interruptible():
        print(flush=True)
        for _ in range(20):
            by_graph(grid.size, pairs, 12)
except Exception as stop:
    raise SystemExit(stop.exit_code)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGTERM)
        assert (process.wait(60), process.stderr.read().strip()) == (143, b"Interrupted.")


def test_a_mesh_solves_the_same_without_metis(monkeypatch):
    monkeypatch.setattr("xrom._fem.ordering._WORTH_METIS", 0)
    with_metis = xrom.cavity(8, 1).solve([0.1]).velocity()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissection.by_graph(2, np.array([[0], [1]]), 1) is None
    assert xrom.cavity(8, 1).solve([0.1]).velocity() == pytest.approx(with_metis, abs=1e-9)


def test_a_scipy_with_64_bit_integers_is_refused(monkeypatch):
    import ctypes

    @ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int64)] * 3)
    def ilaver(major, minor, patch):
        major[0] = 3
        minor[0] = 12
        patch[0] = 0

    assert lapack.integer_bytes() == 4
    monkeypatch.setattr(lapack, "get_cython_function_address", lambda *_: ctypes.cast(ilaver, ctypes.c_void_p).value)
    with pytest.raises(xrom.XromError, match="64-bit LAPACK integers"):
        lapack.addresses()


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "2000000", "slurm/job_7/step_0/memory.max": "max"}),
        ("0::/user.slice/a:b.scope", {"memory.max": "9000000", "user.slice/a:b.scope/memory.max": "2000000"}),
        ("5:cpu,cpuacct:/other\n4:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": "2000000"}),
        ("0::/a/group/that/the/container/cannot/see", {"memory.max": "2000000"}),
    ],
    ids=["slurm", "systemd", "version 1", "container"],
)
@posix_only
def test_the_memory_limit_is_that_of_the_process_s_own_group(own, files, tmp_path, monkeypatch):
    for name, text in (files | {"own": own, "other/memory.max": "1000"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.delenv("XROM_MEMORY", raising=False)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.machine_memory.__wrapped__() == 2e6


def die(shared, item):
    os._exit(1)


@pytest.mark.thorough
def test_dask_s_failures_are_explained(cavity):
    dask = pytest.importorskip("dask")
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(silence_logs=50, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        open_pool("shared", executor=client) as pool,
    ):
        with pytest.raises(xrom.XromError, match="killed every Dask worker"):
            list(pool.map(die, [1]))
        client.close()
        with pytest.raises(xrom.XromError, match="closed or lost"):
            list(pool.map(max, [1]))
    with pytest.raises(xrom.XromError, match="closed or lost"):
        xrom.train(cavity, executor=client)


def test_a_bug_is_one_line_unless_its_traceback_is_asked_for(monkeypatch, capsys):
    monkeypatch.setattr(xrom, "load", lambda _: {}["key"], raising=False)
    with pytest.raises(SystemExit, match="2"):
        main(["info", "model.xrom"])
    said = capsys.readouterr().err
    assert said.count("\n") == 1 and "KeyError" in said and "XROM_TRACEBACK=1" in said
    monkeypatch.setenv("XROM_TRACEBACK", "1")
    with pytest.raises(KeyError):
        main(["info", "model.xrom"])
