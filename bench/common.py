"""What the benchmarks share: cached models, timing, and printed tables."""

import argparse
import itertools
import json
import os
import platform
import time
import warnings
from pathlib import Path

import numpy as np

import xrom
from xrom._runtime.threads import thread_count

CASES = [(32, m) for m in (4, 9, 16)] + [(n, m) for n in (64, 128) for m in (4, 9, 16, 25, 36, 49)]


def cache_folder():
    folder = Path(os.environ.get("XROM_BENCH_CACHE", Path.home() / ".cache" / "xrom-bench"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def cavity(n, m):
    return xrom.cavity(n, round(m**0.5))


def model_path(n, m):
    return cache_folder() / f"paper-n{n}-m{m}.xrom"


def paper_model(n, m):
    """Trained once, with a checkpoint, so that an interrupted run goes on where it stopped."""
    path = model_path(n, m)
    if not path.exists():
        checkpoint = path.with_suffix(".checkpoint")
        rom = xrom.train(cavity(n, m), preset="paper", checkpoint=checkpoint, resume=checkpoint.exists())
        rom.save(path)
        checkpoint.unlink()
    return xrom.load(path)


def cached(name, compute):
    """A JSON result that is computed once. Delete its file to measure again."""
    path = cache_folder() / f"{name}.json"
    if not path.exists():
        path.write_text(json.dumps(compute(), indent=1))
    return json.loads(path.read_text())


def uniform(count, m, seed=1):
    """Fresh samples: training draws from other streams."""
    return np.random.default_rng(seed).uniform(0.01, 1, (count, m))


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def seconds(function, *arguments, **options):
    return timed(function, *arguments, **options)[0]


def relative_error(velocity, truth):
    return np.linalg.norm(velocity - truth, axis=(-2, -1)) / np.linalg.norm(truth, axis=(-2, -1))


def machine():
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    return f"{platform.machine()}, {os.cpu_count()} cores, {thread_count()} BLAS threads, {versions}"


def print_table(title, header, rows):
    """In Markdown."""
    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )


def run_parts(description, parts):
    """Run those of the functions `parts` that the command line names, or else all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(by_name)}")
    warnings.simplefilter("ignore", xrom.XromWarning)
    print(machine())
    for name in parser.parse_args().parts or by_name:
        by_name[name]()
