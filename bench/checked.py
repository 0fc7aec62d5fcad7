"""Checked answers from default models, on mixed samples, against release 1 and against the full model.

Each trains its own models, once. Release 1's work is `solve`, `outputs` and `error_estimate`; ours is `evaluate`.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import xrom

from .common import CACHE, machine, print_table
from .release import ROOT, environment, install_release, worker
from .speed import repeat

CASES = {
    "cylinder": [str(ROOT / "examples" / "cylinder" / "case.toml")],
    "cavity-32-4": ["cavity", "--n", "32"],
    "cavity-64-4": ["cavity", "--n", "64"],
    "cavity-128-4": ["cavity", "--n", "128"],
    "cavity-64-9": ["cavity", "--n", "64", "--blocks", "3"],
}
BATCH, SLOW_BATCH, SINGLES, ROWS, SLOW_ROWS = 8192, 768, 96, 200_000, 4096  # Release 1's cost is linear in the samples.


def default_model(package_folder, name):
    """Its path, and the seconds that its training took."""
    path = (CACHE if package_folder == ROOT else package_folder) / f"default-{name}.xrom"

    def command(*words):
        line = [sys.executable, "-m", "xrom", *words]
        return subprocess.run(line, env=environment(package_folder), cwd=CACHE, check=True, capture_output=True).stdout

    if not path.exists():
        command("train", *CASES[name], "--quiet", "-o", path)
    return str(path), json.loads(command("info", path, "--json"))["training_seconds"]


def compared(name, release, ours, theirs, repeats):
    (new, new_seconds), (old, old_seconds) = default_model(ROOT, name), default_model(release, name)
    yield name, "Training, s", new_seconds, old_seconds, f"{old_seconds / new_seconds:.3g}"
    sizes = [Path(path).stat().st_size / 1e6 for path in (new, old)]
    yield name, "File, MB", *sizes, f"{sizes[1] / sizes[0]:.3g}"

    def each(run, task, path, count):
        return lambda: 1e3 * run((task, {"path": path, "count": count}))[0] / count

    each(ours, "checked", new, BATCH)(), each(theirs, "checked", old, 8)()  # These load, factorise and compile.
    each(ours, "in_full", new, 1)()
    pairs = {
        "Batch, ms each": (each(ours, "checked", new, BATCH), each(theirs, "checked", old, SLOW_BATCH)),
        "The same, against the full model": (each(ours, "checked", new, BATCH), each(ours, "in_full", new, 9)),
        "One sample, ms": (
            each(ours, "checked_one_by_one", new, SINGLES),
            each(theirs, "checked_one_by_one", old, SINGLES),
        ),
        "`solve` alone, ms each": (each(ours, "solved", new, SLOW_BATCH), each(theirs, "solved", old, SLOW_BATCH)),
        "`xrom solve`, ms a row": (each(ours, "swept", new, ROWS), each(theirs, "swept", old, SLOW_ROWS)),
    }
    for work, (mine, other) in pairs.items():
        times = repeat(1 if "row" in work else repeats, ours=mine, theirs=other)
        low, middle, high = np.quantile(np.divide(times["theirs"], times["ours"]), [0, 0.5, 1])
        yield (
            name,
            work,
            *(float(np.median(part)) for part in times.values()),
            f"{middle:.4g} ({low:.3g} to {high:.3g})",
        )


def alone(name, ours, repeats):
    """With no model of release 1 to train."""
    path, seconds = default_model(ROOT, name)
    count = BATCH if xrom.load(path).info()["patches"] else 96
    task = ("checked", {"path": path, "count": count})
    ours(task)
    times = [1e3 * ours(task)[0] / count for _ in range(repeats)]
    return name, seconds, Path(path).stat().st_size / 1e6, float(np.median(times))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(CASES)}")
    parser.add_argument("--alone", action="store_true", help="time only our batch")
    parser.add_argument("--repeats", type=int, default=3)
    options, release = parser.parse_args(), install_release()
    print(machine())
    with worker(ROOT) as ours, worker(release) as theirs:
        names = options.names or ["cylinder", "cavity-64-4"]
        if options.alone:
            rows = (alone(name, ours, options.repeats) for name in names)
            print_table("Checked answers", ("Model", "Training, s", "File, MB", "Batch, ms each"), rows)
            return
        rows = (row for name in names for row in compared(name, release, ours, theirs, options.repeats))
        print_table("Checked answers", ("Model", "Work", "Ours", "Release 1", "Theirs / ours"), rows)


if __name__ == "__main__":
    main()
