"""Checked answers from default models, on mixed samples, against release 1 and against the full model.

Each trains its own models, once. Release 1's work is `solve`, `outputs` and `error_estimate`; ours is `evaluate`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import xrom
from xrom._api.model import unwrap_model
from xrom._records.forms import parts

from .common import cache_folder, machine, print_table, seconds
from .release import ROOT, environment, install_release, worker
from .release_worker import mixed
from .speed import gemm_rate, repeat

CASES = {
    "cylinder": [str(ROOT / "examples" / "cylinder" / "case.toml")],
    "cavity-32-4": ["cavity", "--n", "32"],
    "cavity-64-4": ["cavity", "--n", "64"],
    "cavity-128-4": ["cavity", "--n", "128"],
    "cavity-64-9": ["cavity", "--n", "64", "--blocks", "3"],
}
BATCH = 8192
SOLVES = 2048
SINGLES = 96
ROWS = 200_000
# Release 1 gets fewer samples, as its cost is linear in them.
SLOW_BATCH = 768
SLOW_ROWS = 8192


def default_model(package_folder, name):
    """Its path, and the seconds that its training took."""
    path = (cache_folder() if package_folder == ROOT else package_folder) / f"default-{name}.xrom"

    def command(*words):
        line = [sys.executable, "-m", "xrom", *words]
        variables = environment(package_folder)
        return subprocess.run(line, env=variables, cwd=cache_folder(), check=True, capture_output=True).stdout

    if not path.exists():
        command("train", *CASES[name], "--quiet", "-o", path)
    return str(path), json.loads(command("info", path, "--json"))["training_seconds"]


def compared(name, release, ours, theirs, repeats):
    new, new_seconds = default_model(ROOT, name)
    old, old_seconds = default_model(release, name)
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
        "`solve` alone in a batch, ms each": (each(ours, "solved", new, SOLVES), each(theirs, "solved", old, SOLVES)),
        "`solve` alone, one sample, ms": (
            each(ours, "solved_one_by_one", new, SINGLES),
            each(theirs, "solved_one_by_one", old, SINGLES),
        ),
        "`xrom solve`, ms a row": (each(ours, "swept", new, ROWS), each(theirs, "swept", old, SLOW_ROWS)),
    }
    if name == "cavity-64-9":  # The rest would take many minutes.
        pairs = dict(list(pairs.items())[:2])
    else:
        pairs["One sample, ms"][0](), pairs["`solve` alone in a batch, ms each"][0]()  # Each patch sets itself up.
    for work, (mine, other) in pairs.items():
        times = repeat(1 if "row" in work else repeats, ours=mine, theirs=other)
        low, middle, high = np.quantile(np.divide(times["theirs"], times["ours"]), [0, 0.5, 1])
        yield (
            name,
            work,
            *(float(np.median(part)) for part in times.values()),
            f"{middle:.4g} ({low:.3g} to {high:.3g})",
        )


def gemm_share(path, seconds_each):
    """The rate of the narrow patches' arithmetic, over that of a large float32 matrix product."""
    rom = xrom.load(path)
    reduced = unwrap_model(rom)
    mu = mixed(rom, BATCH)
    patches = reduced.trained.patches
    steps = reduced.patch_set.guess(mu).iterations
    nearest = reduced.case.parameters.distances(mu, np.array([patch.center for patch in patches])).argmin(axis=1)
    flops = 0
    for number, patch in enumerate(patches):
        if patch.wide:
            return ""
        modes, terms, size = patch.equations.viscous.shape
        in_step = (
            2 * sum(part.size for part in parts(patch.equations)) + 2 * (terms + size) * modes**2 + 2 * modes**3 / 3
        )
        once = 2 * sum(part.size for part in parts(patch.results)) + 2 * patch.basis.size
        flops += (in_step * steps[nearest == number] + once).sum()
    return float(flops / BATCH / seconds_each / gemm_rate(np.float32))


def start_up(path):
    """Seconds for `xrom solve --at`, and what compiling adds to the first large batches."""
    at = ",".join(map(str, xrom.load(path).problem.bounds.mean(axis=1)))
    script = "import sys, xrom; r = xrom.load(sys.argv[1]); mu = [r.problem.bounds.mean(1)] * 1024; "
    script += "r.evaluate(mu); r.solve(mu)"
    with tempfile.TemporaryDirectory() as cache:

        def run(*words):
            variables = environment(ROOT) | {"NUMBA_CACHE_DIR": cache}
            return seconds(subprocess.run, [sys.executable, *words], env=variables, check=True, capture_output=True)

        return run("-m", "xrom", "solve", path, "--at", at), run("-c", script, path) - run("-c", script, path)


def alone(name, ours, repeats):
    """With no model of release 1 to train."""
    path, training = default_model(ROOT, name)

    def each(task, count):
        return lambda: ours((task, {"path": path, "count": count}))[0] / count

    runs = {"batch": each("checked", BATCH), "full": each("in_full", 9), "one": each("checked_one_by_one", SINGLES)}
    repeat(1, **runs)  # These load, factorise and compile.
    times = repeat(repeats, **runs)
    batch, full, one = (float(np.median(part)) for part in times.values())
    table = ROWS * each("swept", ROWS)() if ROWS * batch < 60 else ""
    costs = (1e3 * batch, 1e3 * full, round(np.median(np.divide(times["full"], times["batch"]))), 1e3 * one, table)
    return name, training, Path(path).stat().st_size / 1e6, *costs, gemm_share(path, batch), *start_up(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(CASES)}")
    parser.add_argument("--alone", action="store_true", help="leave release 1 out")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    release = install_release(1)
    print(machine())
    with worker(ROOT) as ours, worker(release) as theirs:
        names = options.names or ["cylinder", "cavity-64-4"]
        if options.alone:
            rows = (alone(name, ours, options.repeats) for name in names)
            header = (
                "Model",
                "Training, s",
                "File, MB",
                "Batch, ms each",
                "Full solve, ms",
                "Times faster",
                "One sample, ms",
                f"`xrom solve`, {ROWS:,} rows, s",
                "Share of SGEMM",
                "`--at`, s",
                "Compiling, s",
            )
            print_table("Checked answers", header, rows)
            return
        rows = (row for name in names for row in compared(name, release, ours, theirs, options.repeats))
        print_table("Checked answers", ("Model", "Work", "Ours", "Release 1", "Theirs / ours"), rows)


if __name__ == "__main__":
    main()
