import subprocess
import sys
from types import SimpleNamespace

import pytest

from xrom._runtime import parallel, threads

from .helpers import ROOT

OVERLAPPING_SOLVES = """
import threading
import scipy.linalg
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
import xrom
from xrom._runtime.threads import serial_blas

def counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

before = counts()
entered, left = threading.Event(), threading.Event()

def last_to_leave():
    with serial_blas():
        entered.set()
        left.wait()

with serial_blas():
    assert counts() <= {1}
    thread = threading.Thread(target=last_to_leave)
    thread.start()
    entered.wait()
left.set()
thread.join()
assert counts() == before, "the first in was the first out"

rom = xrom.load("tests/data/release-1/default.xrom")
with ThreadPoolExecutor(4) as pool:
    list(pool.map(lambda model: model.solve([[0.3, 0.8]] * 3).outputs(), [rom, rom.problem] * 20))
    assert counts() == before, "after many solves"
    with threadpool_limits(1):
        assert counts() <= {1}, "no idle thread has kept control"
"""


def test_solves_from_several_threads_leave_blas_as_they_found_it(monkeypatch):
    """In a process of its own, as the other tests run under a limit."""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    run = subprocess.run([sys.executable, "-c", OVERLAPPING_SOLVES], cwd=ROOT, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


@pytest.mark.parametrize(
    ("variables", "count"),
    [({}, 8), ({"OMP_NUM_THREADS": "3,1"}, 3), ({"VECLIB_MAXIMUM_THREADS": "2"}, 2), ({"OMP_NUM_THREADS": "0"}, 8)],
)
def test_threads_are_counted_when_blas_cannot_be_seen(monkeypatch, variables, count):
    monkeypatch.setattr(threads, "_blas", lambda: SimpleNamespace(lib_controllers=[]))
    monkeypatch.setattr(threads, "os", SimpleNamespace(environ=variables, cpu_count=lambda: 8))
    assert threads.thread_count() == count
    assert threads.thread_map(abs, [-1, -2, -3]) == [1, 2, 3]


@pytest.mark.parametrize(("platform", "size"), [("win32", 61), ("linux", 100)])
def test_windows_gets_at_most_61_workers(monkeypatch, platform, size):
    asked = []
    executor = SimpleNamespace(shutdown=lambda **_: None)
    monkeypatch.setattr(parallel, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(parallel, "ProcessPoolExecutor", lambda count, *_: asked.append(count) or executor)
    with parallel.open_pool(None, 100) as pool:
        assert asked == [pool.size] == [size]
