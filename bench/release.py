"""This checkout against release 1, installed from its commit, on the quick cases of `bench.speed`.

Each runs in its own process, on the same NumPy, and they take turns. It needs git and the project's history.
"""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .common import cache_folder, machine, model_path, print_table
from .speed import repeat

RELEASE = "9c5283c"
ROOT = Path(__file__).parent.parent


def install_release():
    target = cache_folder() / "release-1"
    if not target.exists():
        with tempfile.TemporaryDirectory() as folder:
            archive = Path(folder, "source.tar")
            subprocess.run(["git", "archive", "-o", archive, RELEASE], cwd=ROOT, check=True)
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


def released_model(release, n, m):
    """Release 1 trains it, as both can read that format."""
    path = release / model_path(n, m).name
    if not path.exists():
        options = ["--n", str(n), "--blocks", str(round(m**0.5)), "--preset", "paper", "--quiet", "-o", path]
        command = [sys.executable, "-m", "xrom", "train", "cavity", *options]
        subprocess.run(command, env=environment(release), cwd=release, check=True, capture_output=True)
    return str(path)


def tasks(release, only_full):
    if only_full:
        yield "Full solve, n=128", ("full", {"path": released_model(release, 128, 4)})
        return
    for n, m in ((64, 4), (64, 9), (128, 4)):
        path = released_model(release, n, m)
        name = f"n={n}, m={m}"
        yield f"Batch, {name}", ("batch", {"path": path})
        yield f"One sample, {name}", ("one_by_one", {"path": path, "count": 64})
        yield f"Algorithm 4, {name}", ("one_by_one", {"path": path, "count": 32 if m == 4 else 2, "method": "picard"})
        if m == 4:
            yield f"Full solve, n={n}", ("full", {"path": path})
    yield "Training, n=128, m=4", ("training", {"n": 128, "blocks": 2})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--no-training", action="store_true", help="leave out the longest task")
    parser.add_argument("--only-full", action="store_true", help="only the full solve at n=128")
    options = parser.parse_args()
    release = install_release()
    rows = []
    print(machine())
    with worker(ROOT) as ours, worker(release) as theirs:
        for name, task in tasks(release, options.only_full):
            long = task[0] == "training"
            if long and options.no_training:
                continue
            if not long:  # This warms both up.
                assert np.isclose(ours(task)[1], theirs(task)[1], rtol=1e-6, atol=0)
            timers = {"ours": lambda task=task: ours(task)[0], "theirs": lambda task=task: theirs(task)[0]}
            times = repeat(2 if long else options.repeats, **timers)
            low, middle, high = np.quantile(np.divide(times["ours"], times["theirs"]), [0, 0.5, 1])
            rows.append((name, *map(float, map(np.median, times.values())), f"{middle:.2f} ({low:.2f} to {high:.2f})"))
    print_table("Against release 1", ("Work", "Ours, s", "Release 1, s", "Ours / release 1"), rows)


if __name__ == "__main__":
    main()
