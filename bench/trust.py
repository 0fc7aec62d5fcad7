"""Default training against the full model, on fresh samples from the whole box."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import xrom
from xrom._runtime.threads import slices, thread_map

from .common import cache_folder, cached, cavity, machine, paper_model, print_table

ROOT = Path(__file__).parent.parent
EXAMPLES = {path.parent.name: path for path in sorted((ROOT / "examples").glob("*/case.toml"))}
TRAPS = {path.stem: path for path in sorted((ROOT / "tests" / "data" / "cases").glob("*.toml"))}
DEMANDING = {
    "manifold": ROOT / "tests" / "data" / "faults" / "manifold" / "mapped.toml",
    "manifold-eight": ROOT / "tests" / "data" / "faults" / "manifold" / "eight.toml",
    "aerofoil": ROOT / "bench" / "cases" / "aerofoil" / "case.toml",
    "rough-wall": ROOT / "bench" / "cases" / "rough-wall.toml",
}
PROBLEMS = {f"cavity-{n}-{m}": partial(cavity, n, m) for n, m in ((32, 4), (32, 9), (64, 4), (64, 9))}
PROBLEMS |= {name: partial(xrom.load_case, path) for name, path in (EXAMPLES | TRAPS | DEMANDING).items()}
PAPER = {"paper-32-4": (32, 4), "paper-64-4": (64, 4)}
ROUNDING = 1e-8


def samples(problem, each, repeats=False):
    """Vertices, log-uniform draws where a range is positive, and uniform draws. Vertices may have `repeats`."""
    low, high = problem.bounds.T
    unit = np.random.default_rng(2).random((3, each, len(low)))
    ratio = high / np.where(low > 0, low, high)
    spread = np.where(low > 0, low * ratio ** unit[1], low + (high - low) * unit[1])
    vertices = np.where(unit[0] < 0.5, low, high)
    return np.vstack([vertices if repeats else np.unique(vertices, axis=0), spread, low + (high - low) * unit[2]])


def full_answers(problem, mu):
    def solve(chunk):
        flows = problem.solve(mu[chunk], 1e-10)
        return flows.velocity(), flows.pressure(), np.column_stack(list(flows.outputs().values()))

    return [np.concatenate(parts) for parts in zip(*thread_map(solve, slices(len(mu), 8)), strict=True)]


def span(estimates, errors):
    ratio = estimates[errors > ROUNDING] / errors[errors > ROUNDING]
    return f"{ratio.min():.2f} to {ratio.max():.2f}" if len(ratio) else ""


def default_model(name):
    """Trained once. `bench.checked` times the same files."""
    path = cache_folder() / f"default-{name}.xrom"
    if not path.exists():
        xrom.train(PROBLEMS[name]()).save(path)
    return xrom.load(path)


def measure(name, each):
    rom = paper_model(*PAPER[name]) if name in PAPER else default_model(name)
    mu = samples(rom.problem, each)
    with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
        answers = {"solve": rom.solve(mu), "evaluate": rom.evaluate(mu)}
    truth = full_answers(rom.problem, mu)
    if not rom.info().get("patches") and not rom.info().get("mesh_free_estimate"):
        del answers["evaluate"]
    head = [name, rom.n_snapshots, len(rom.info().get("patches", []))]
    return [[*head, method, *judged(name, flows, *truth)] for method, flows in answers.items()]


def judged(name, flows, velocity, pressure, outputs):
    norm = np.linalg.norm
    in_velocity = norm(flows.velocity() - velocity, axis=(1, 2)) / norm(velocity, axis=(1, 2))
    if name == "fluid-at-rest":  # Its velocity is rounding, so the error is taken as it stands.
        in_velocity = abs(flows.velocity()).max(axis=(1, 2))
    in_pressure = norm(flows.pressure() - pressure, axis=1) / norm(pressure, axis=1)
    in_outputs = (abs(np.column_stack(list(flows.outputs().values())) - outputs) / abs(outputs).max(axis=0)).max(axis=1)
    return [
        f"{flows.ok.sum()} of {len(flows)}",
        *(f"{errors[flows.ok].max():.1e}" for errors in (in_velocity, in_pressure, in_outputs)),
        span(flows.error_estimate(), in_velocity),
        span(flows.pressure_error_estimate(), in_pressure),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(PROBLEMS | PAPER)}")
    parser.add_argument("--each", type=int, default=100, help="samples of each kind")
    options = parser.parse_args()
    print(machine())
    names = options.names or [name for name in PROBLEMS | PAPER if name != "bend"]  # `bench.bend` does that.
    tables = (cached(f"accuracy-{name}-{options.each}", partial(measure, name, options.each)) for name in names)
    rows = (row for table in tables for row in table)
    worst = ("Worst `ok` velocity", "Pressure", "Output")
    header = ("Model", "Snapshots", "Patches", "Method", "`ok`", *worst, "Estimate / error, velocity", "Pressure")
    print_table("Against the full model", header, rows)


if __name__ == "__main__":
    main()
