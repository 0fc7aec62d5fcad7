"""How the costs grow with the mesh, the model, the table and the workers. Peak memory needs Linux."""

import argparse
import multiprocessing
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import xrom
from xrom._api.problem import unwrap_problem
from xrom._full_model.model import timed_solve
from xrom._full_model.nonlinear import FullTask
from xrom._runtime.parallel import open_pool

from .common import cached, cavity, machine, model_path, paper_model, print_table, seconds, timed, uniform


def peak_gigabytes():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def train_and_time(n, m):
    elapsed, rom = timed(lambda: xrom.train(cavity(n, m), preset="paper"))
    path = model_path(n, m)
    mu = uniform(1024, m)
    rom.save(path)
    result = {"n": n, "m": m, "Snapshots": rom.n_snapshots, "Training, s": elapsed}
    result |= {"Its full solves, s": rom.info()["full_solve_seconds"], "Peak, GB": peak_gigabytes()}
    result["Cold full solve, s"] = float(np.median([seconds(rom.problem.solve, point) for point in mu[:3]]))
    rom.solve(mu)  # This loads the compiled kernels.
    result["Online, ms"] = float(np.median([seconds(rom.solve, mu) for _ in range(7 if m == 4 else 1)])) / 1.024
    return result | {"File, MB": path.stat().st_size // 10**6, "Load, s": seconds(xrom.load, path)}


def trainings(title, cases):
    results = [cached(f"scale-n{n}-m{m}", lambda n=n, m=m: in_fresh_process(train_and_time, n, m)) for n, m in cases]
    print_table(title, list(results[0]), [list(result.values()) for result in results])


def sweep_rows(count):
    rom = xrom.load(model_path(32, 4))
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "in.csv").open("w") as table:
            for seed in range(count // 1000):
                np.savetxt(table, uniform(1000, 4, seed), "%.6f", ",")
        elapsed, summary = timed(xrom.sweep, rom, table.name, Path(folder, "out.csv"), estimate=False)
    return summary.rows, summary.ok, elapsed, peak_gigabytes()


def rows():
    paper_model(32, 4)
    results = [in_fresh_process(sweep_rows, count) for count in (10**5, 10**6)]
    print_table("A CSV sweep, n=32, m=4, no estimate", ("Rows", "Converged", "Seconds", "Peak, GB"), results)


def workers():
    model = unwrap_problem(cavity(128, 4))
    tasks = [FullTask(point) for point in uniform(40, 4)]
    with open_pool(model) as one, open_pool(model, 2) as two:
        start = seconds(list, two.map(timed_solve, tasks[:4]))
        list(one.map(timed_solve, tasks[:1]))
        ratios = [
            seconds(list, one.map(timed_solve, tasks)) / seconds(list, two.map(timed_solve, tasks)) for _ in range(3)
        ]
    print(f"\n40 full solves at n=128: two workers are {np.median(ratios):.2f} times faster than one")
    print(f"({min(ratios):.2f} to {max(ratios):.2f}). Starting them and four first solves took {start:.1f} s.")


def start_up():
    paper_model(64, 4)
    path = str(model_path(64, 4))
    commands = {"--help": ["--help"], "info": ["info", path], "solve --at": ["solve", path, "--at", "0.3,0.7,0.5,0.4"]}

    def run(words):
        return seconds(subprocess.run, [sys.executable, "-m", "xrom", *words], capture_output=True, check=True)

    results = [(name, float(np.median([run(words) for _ in range(5)]))) for name, words in commands.items()]
    print_table("Whole commands, n=64, m=4", ("Command", "Seconds"), results)


def main():
    parts = {
        "start-up": start_up,
        "workers": workers,
        "rows": rows,
        "largest": lambda: trainings("The paper's largest case", [(128, 49)]),
        "mesh": lambda: trainings("Growth with the mesh", [(n, 4) for n in (32, 64, 128, 256, 512)]),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    chosen = parser.parse_args().parts
    print(machine())
    for part in chosen:
        parts[part]()


if __name__ == "__main__":
    main()
