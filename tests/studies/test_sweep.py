import csv
import os
import signal
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import active_children, get_context

import numpy as np
import pytest

import xrom
from xrom._reduced.reduced import Reduced
from xrom._studies import sweep as sweeps

from ..helpers import uniform


def rows(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_rows_keep_their_order_labels_and_own_status(rom, tmp_path):
    table = "Run;NU2;nu1;nu3;nu4;status\n=cmd();0,7;0,3;0,5;0,4;old\nb;0,7;5;0,5;0,4;\nc;x;1;1;1;\nd;1;1;1;1;\n"
    (tmp_path / "in.csv").write_text(table, "utf-16")
    summary = xrom.sweep(rom, tmp_path / "in.csv", tmp_path / "out.csv", fields=tmp_path / "f", field_format="npz")
    found = rows(tmp_path / "out.csv")
    flow = rom.evaluate([0.3, 0.7, 0.5, 0.4])
    assert (summary.rows, summary.ok, summary.failed) == (4, 2, 2)
    assert [(row["Run"], row["status"]) for row in found] == [
        ("'=cmd()", "ok"),
        ("b", "nu1 = 5 is outside its range [0.01, 1]"),
        ("c", "line 4, column 2 (nu2): 'x' is not a number"),
        ("d", "ok"),
    ]
    assert (found[0]["NU2"], found[0]["input_status"], found[1]["energy"]) == ("0.7", "old", "")
    assert {name: float(found[0][name]) for name in flow.outputs()} == pytest.approx(flow.outputs(), rel=1e-6)
    assert float(found[0]["error_estimate"]) == pytest.approx(flow.error_estimate(), rel=1e-2)
    assert sorted(path.name for path in (tmp_path / "f").iterdir()) == ["row_0000001.npz", "row_0000004.npz"]
    with np.load(tmp_path / "f" / "row_0000001.npz") as arrays:
        assert arrays["velocity"] == pytest.approx(flow.velocity(), abs=1e-7)


def test_status_follows_the_estimate_and_the_fallback_is_marked(paper_rom, tmp_path):
    mu = [[0.5] * 4, [0.02] * 4]
    out = tmp_path / "out.csv"
    assert xrom.sweep(paper_rom, mu, out).flagged == 1
    assert [row["status"] for row in rows(out)] == ["ok", "error estimate above 0.001"]
    assert xrom.sweep(paper_rom, mu, out, estimate=False).ok == 2
    assert [row["error_estimate"] for row in rows(out)] == ["", ""]
    assert xrom.sweep(paper_rom, mu, out, max_iterations=7).failed == 1
    assert (rows(out)[1]["status"], rows(out)[1]["energy"]) == ("not converged", "")
    assert xrom.sweep(paper_rom, mu, out, fallback=True).used_full_model == 1
    assert [(row["status"], row["solver"]) for row in rows(out)] == [("ok", "reduced"), ("ok", "full")]
    assert float(rows(out)[1]["energy"]) == pytest.approx(paper_rom.problem.solve(mu[1]).outputs()["energy"])


@pytest.mark.thorough
def test_a_long_table_streams(channel_rom, tmp_path, monkeypatch):
    monkeypatch.setattr(sweeps, "block_size", lambda *_: 1024)

    def peak(count):
        np.savetxt(tmp_path / "in.txt", uniform(channel_rom.problem, count))
        tracemalloc.start()
        try:
            assert xrom.sweep(channel_rom, tmp_path / "in.txt", tmp_path / "out.csv", estimate=False).ok == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(12_000)  # The model sets up its patches on first use.
    assert peak(12_000) < 1.2 * peak(2100)


@pytest.fixture
def job(rom, tmp_path, monkeypatch):
    """Runs a sweep of many blocks, and says whether it equals the serial one."""
    monkeypatch.setattr(sweeps, "block_size", lambda *_: 16)
    mu = uniform(rom.problem, 400)
    xrom.sweep(rom, mu, tmp_path / "serial.csv")

    def run(**options):
        xrom.sweep(rom, mu, tmp_path / "parallel.csv", **options)
        return rows(tmp_path / "parallel.csv") == rows(tmp_path / "serial.csv")

    return run


def kill_midway(monkeypatch, process_id):
    count = sweeps.counted
    killed = []

    def counting(summary, result):
        if summary.rows == 32:
            killed.append(os.kill(process_id(), signal.SIGTERM if sys.platform == "win32" else signal.SIGKILL))
        return count(summary, result)

    monkeypatch.setattr(sweeps, "counted", counting)
    return killed


@pytest.fixture
def shipments(monkeypatch):
    reduce = Reduced.__reduce__
    calls = []
    monkeypatch.setattr(Reduced, "__reduce__", lambda self: calls.append(1) or reduce(self))
    return calls


def test_workers_get_the_model_once(job, shipments):
    assert job(workers=2) and len(shipments) == 2


@pytest.mark.thorough
def test_a_killed_worker_process_loses_no_row(job, monkeypatch):
    before = set(active_children())
    killed = kill_midway(monkeypatch, lambda: (set(active_children()) - before).pop().pid)
    assert job(workers=2) and killed


def test_any_executor(job, shipments):
    with ThreadPoolExecutor(2) as threads:
        assert job(executor=threads) and not shipments
    with ProcessPoolExecutor(1, get_context("spawn")) as processes:
        assert job(executor=processes) and len(shipments) == 1


@pytest.mark.slow
def test_a_dask_cluster(job, cavity, monkeypatch, rom_file, tmp_path):
    distributed = pytest.importorskip("distributed")
    from xrom._cli.main import main

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert job(executor=client.get_executor())
        rom = xrom.train(cavity, executor=client)
        assert rom.info()["validation"]["passed"] and xrom.verify(rom, 40, executor=client).passed
        with pytest.raises(SystemExit, match="0"):
            main(["uq", str(rom_file), "--samples=32", f"--scheduler={cluster.scheduler_address}", f"-o{tmp_path}"])
        victim = next(iter(client.run(os.getpid).values()))
        killed = kill_midway(monkeypatch, lambda: victim)
        assert job(executor=client) and killed
