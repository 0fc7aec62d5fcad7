"""This checkout against the last release, installed from its commit: training, batches, single samples, full solves.

Each side trains its own default models. Each runs in its own process, on the same NumPy, and they take turns. It needs
git and the project's history.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from .common import cache_folder, machine, print_table
from .speed import repeat

COMMITS = {1: "9c5283c", 2: "a4c3c50"}
LAST_RELEASE = max(COMMITS)
ROOT = Path(__file__).parent.parent
CASES = {
    "Cavity, n=32": "cavity",
    "Cylinder": str(ROOT / "examples" / "cylinder" / "case.toml"),
    "Stenosis": str(ROOT / "examples" / "stenosis" / "case.toml"),
}
WORK = {  # the worker's task, and its number of samples
    "checked batch": ("checked", 8192),
    "one checked sample": ("checked_one_by_one", 100),
    "solved batch": ("solved", 1024),
    "one solved sample": ("solved_one_by_one", 50),
    "full solve": ("in_full", 3),
}


def install_release(number):
    target = cache_folder() / f"release-{number}"
    if not target.exists():
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder, "source.tar")
            subprocess.run(["git", "archive", "-o", archive, COMMITS[number]], cwd=ROOT, check=True)
            with tarfile.open(archive) as source:
                source.extractall(folder, filter="data")
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", target, folder]
            subprocess.run(pip, check=True)
    return target


def environment(package_folder):
    return os.environ | {"PYTHONPATH": str(package_folder)}


@contextmanager
def worker(package_folder):
    """A function that runs a task with the xrom in that folder, and returns its seconds and its result's norm."""
    command = [sys.executable, Path(__file__).with_name("release_worker.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(package_folder), **pipes) as process:

        def run(task):
            print(json.dumps(task), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def compared(name, repeats, ours, theirs):
    """A row of the table. `ours` and `theirs` each do the work once, and return its seconds."""
    times = repeat(repeats, ours=ours, theirs=theirs)
    low, middle, high = np.quantile(np.divide(times["ours"], times["theirs"]), [0, 0.5, 1])
    medians = [float(np.median(seconds)) for seconds in times.values()]
    return name, *medians, f"{middle:.2f} ({low:.2f} to {high:.2f})"


def rows_for(name, workers, folder, options):
    """Train a case on both sides, and then time each side's answers with its own model."""
    paths = [str(folder / f"{side}.xrom") for side in ("ours", "theirs")]

    def timers(task, **arguments):
        return [partial(_seconds, run, task, path=path, **arguments) for run, path in zip(workers, paths, strict=True)]

    yield compared(f"{name}: training", options.trainings, *timers("training", case=CASES[name]))
    for work, (task, count) in WORK.items():
        both = timers(task, count=count)
        for warm_up in both:
            warm_up()
        yield compared(f"{name}: {work}", options.repeats, *both)


def _seconds(run, task, **arguments):
    return run((task, arguments))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7, help="of each kind of answer")
    parser.add_argument("--trainings", type=int, default=1, help="of each case, on each side")
    parser.add_argument("--case", choices=CASES, action="append", help="only this case; it may be repeated")
    options = parser.parse_args()
    print(machine())
    rows = []
    with worker(ROOT) as ours, worker(install_release(LAST_RELEASE)) as theirs:
        for run in (ours, theirs):
            run(("in_full_on_a_small_mesh", {}))  # Numba compiles the direct solver, which is not timed.
        for name in options.case or CASES:
            with tempfile.TemporaryDirectory() as folder:
                rows.extend(rows_for(name, (ours, theirs), Path(folder), options))
    release = f"release {LAST_RELEASE}"
    print_table(f"Against {release}", ("Work", "Ours, s", f"Of {release}, s", f"Ours / {release}"), rows)


if __name__ == "__main__":
    main()
