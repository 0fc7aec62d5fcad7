"""Times work through the public interface of whichever xrom it finds. It reads a task from each line, as JSON."""

import functools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import xrom

load = functools.cache(xrom.load)


def training(case, path):
    problem = xrom.load_case(case) if isinstance(case, str) else xrom.cavity(*case)

    def work():
        rom = xrom.train(problem)
        rom.save(path)
        load.cache_clear()
        return rom.n_snapshots

    return work


def on_small_meshes():
    shape = xrom.Problem(
        xrom.rectangle((0, 3), (0, 1), (8, 3)),
        parameters={"a": [0, 0.3]},
        viscosity=0.1,
        boundary={"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"},
        shape={"bottom": {"move": [0, "a * sin(pi * x / 3)^2"]}},
    )
    return lambda: [xrom.train(problem, tol=1e-2).n_snapshots for problem in (xrom.cavity(8, 1), shape)]


def mixed(rom, count):
    """Vertices, log-uniform and uniform draws in turn. A range that is not positive has no log-uniform ones."""
    low, high = rom.problem.bounds.T
    unit = np.random.default_rng(1).random((count, len(low)))
    kind = np.arange(count)[:, None] % 3
    uniform = low + (high - low) * unit
    with np.errstate(all="ignore"):
        logarithmic = np.where(low > 0, low * (high / low) ** unit, uniform)
    return np.choose(kind, [np.where(unit < 0.5, low, high), logarithmic, uniform]).clip(low, high)


def answered(rom, mu):
    """Solved and checked, as quickly as this release can."""
    flows = rom.evaluate(mu) if hasattr(rom, "evaluate") else rom.solve(mu)
    flows.outputs()
    return flows.error_estimate()


def checked(path, count):
    rom = load(path)
    mu = mixed(rom, count)
    return lambda: answered(rom, mu)


def checked_one_by_one(path, count):
    rom = load(path)
    mu = mixed(rom, count)
    return lambda: [answered(rom, point) for point in mu]


def solved(path, count):
    rom = load(path)
    mu = mixed(rom, count)
    return lambda: rom.solve(mu).coefficients


def solved_one_by_one(path, count):
    rom = load(path)
    mu = mixed(rom, count)
    return lambda: [rom.solve(point).coefficients for point in mu]


def in_full(path, count):
    rom = load(path)
    mu = mixed(rom, count)
    return lambda: list(rom.problem.solve(mu).outputs().values())


def optimised(path, goals):
    rom = load(path)
    return lambda: xrom.optimize(rom, **goals).full_objective


def swept(path, count):
    folder = tempfile.TemporaryDirectory()
    table = Path(folder.name, "in.csv")
    results = Path(folder.name, "out.csv")
    np.savetxt(table, mixed(load(path), count), "%.6g", ",")

    def work():
        with folder:
            subprocess.run(
                [sys.executable, "-m", "xrom", "solve", path, table, "-o", results],
                cwd=folder.name,
                capture_output=True,
            )
            assert results.read_text().count("\n") == count + 1
        return count

    return work


def main():
    answers = (checked, checked_one_by_one, solved, solved_one_by_one, in_full)
    works = (training, on_small_meshes, *answers, optimised, swept)
    tasks = {task.__name__: task for task in works}
    for line in sys.stdin:
        name, arguments = json.loads(line)
        work = tasks[name](**arguments)
        start = time.perf_counter()
        result = work()
        print(json.dumps([time.perf_counter() - start, float(np.linalg.norm(result))]), flush=True)


if __name__ == "__main__":
    main()
