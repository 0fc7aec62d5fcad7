"""This checkout against the last release, installed from its commit: training, answers and the optimiser.

Each side trains its own default models. Each runs in its own process, on the same NumPy, and they take turns. It needs
git and the project's history. Our models are kept for the other benchmarks.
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

import xrom

from .common import cache_folder, machine, print_table
from .speed import repeat

COMMITS = {1: "9c5283c", 2: "a4c3c50"}
LAST_RELEASE = max(COMMITS)
ROOT = Path(__file__).parent.parent
CASES = {  # a cavity's grid and blocks, or a case file
    "cylinder": str(ROOT / "examples" / "cylinder" / "case.toml"),
    "cavity-32-4": [32, 2],
    "cavity-32-9": [32, 3],
    "ellipse": str(ROOT / "examples" / "ellipse" / "case.toml"),
    "stenosis": str(ROOT / "examples" / "stenosis" / "case.toml"),
    "manifold": str(ROOT / "tests" / "data" / "faults" / "manifold" / "mapped.toml"),
}
WORK = {  # the worker's task, and its number of samples
    "checked batch": ("checked", 4096),
    "one checked sample": ("checked_one_by_one", 60),
    "solved batch": ("solved", 1024),
    "one solved sample": ("solved_one_by_one", 50),
    "full solve": ("in_full", 3),
}
GOALS = {
    "ellipse": {"minimize": "drag", "subject_to": ["a * b >= 0.0025"], "fix": {"nu": 0.002, "peak": 0.3}},
    "manifold": {"minimize": "(s1 - 1/3)^2 + (s2 - 1/3)^2 + (s3 - 1/3)^2", "fix": {"Q": 1e-4}},
}
OPTIMISING = "optimising"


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


def compared(name, repeats, ours, theirs, count=1):
    """A row of the table. `ours` and `theirs` each do the work once on `count` samples, and return its seconds."""
    times = repeat(repeats, ours=ours, theirs=theirs)
    low, middle, high = np.quantile(np.divide(times["theirs"], times["ours"]), [0, 0.5, 1])
    medians = [float(np.median(seconds)) / count for seconds in times.values()]
    return name, *medians, f"{middle:.2f} ({low:.2f} to {high:.2f})"


def model_paths(name, release_folder):
    return [folder / f"default-{name}.xrom" for folder in (cache_folder(), release_folder)]


def rows_for(name, workers, paths, options):
    """Train a case on both sides, and then time each side's answers with its own model."""

    def timers(task, **arguments):
        return [
            partial(_seconds, run, task, path=str(path), **arguments) for run, path in zip(workers, paths, strict=True)
        ]

    if options.trainings:
        yield compared(f"{name}: training", options.trainings, *timers("training", case=CASES[name]))
    for work in options.work or WORK:
        if work in WORK:
            task, count = WORK[work]
            both = timers(task, count=count)
            for warm_up in 2 * both:  # Single answers are compiled once many have been asked for.
                warm_up()
            yield compared(f"{name}: {work}", options.repeats, *both, count)
    if name in GOALS and OPTIMISING in (options.work or [OPTIMISING]):
        yield compared(f"{name}: {OPTIMISING}", 1, *timers("optimised", goals=GOALS[name]))


def sizes(name, paths):
    """A row of the table of models. The snapshots' seconds are summed over the cores, and include their derivatives."""
    info = xrom.load(paths[0]).info()
    megabytes = [path.stat().st_size / 1e6 for path in paths]
    return name, info["snapshots"], info["training_seconds"] / info["full_solve_seconds"], *megabytes


def _seconds(run, task, **arguments):
    return run((task, arguments))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7, help="of each kind of answer")
    parser.add_argument("--trainings", type=int, default=1, help="of each case, on each side; 0 uses the last models")
    parser.add_argument("--case", choices=CASES, action="append", help="only this case; it may be repeated")
    parser.add_argument("--work", choices=[*WORK, OPTIMISING], action="append", help="only this; it may be repeated")
    options = parser.parse_args()
    print(machine())
    folder = install_release(LAST_RELEASE)
    paths = {name: model_paths(name, folder) for name in options.case or CASES}
    release = f"Release {LAST_RELEASE}"
    with worker(ROOT) as ours, worker(folder) as theirs:
        for run in (ours, theirs):
            run(("on_small_meshes", {}))  # Numba compiles its kernels, which is not timed.
        rows = (row for name in paths for row in rows_for(name, (ours, theirs), paths[name], options))
        print_table("Seconds, for each sample", ("Work", "Ours", release, "Times faster"), rows)
    header = ("Case", "Snapshots", "Training / its snapshots", "Our file, MB", f"{release}'s")
    print_table("The models", header, (sizes(name, paths[name]) for name in paths))


if __name__ == "__main__":
    main()
