"""Default training against the full model, on fresh samples from the whole box."""

import warnings
from pathlib import Path

import numpy as np

import xrom

from .common import cavity, machine, paper_model, print_table, relative_error, seconds, timed

EXAMPLES = Path(__file__).parent.parent / "examples"


def samples(problem, each):
    """Vertices, log-uniform and uniform draws; every parameter at its least, and at twice that."""
    low, high = problem.bounds.T
    unit = np.random.default_rng(2).random((3, each, len(low)))
    drawn = [np.where(unit[0] < 0.5, low, high), low * (high / low) ** unit[1], low + (high - low) * unit[2]]
    return np.vstack([*drawn, low, 2 * low])


def judge(name, rom, mu, truth):
    with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
        flows = rom.solve(mu)
    errors, estimates = relative_error(flows.velocity(), truth.velocity()), flows.error_estimate()
    ratio = (estimates / errors)[errors > 1e-8]
    return (
        name,
        rom.n_snapshots,
        f"{rom.info()['training_seconds']:.0f}",
        f"{flows.converged.sum()} of {len(mu)}",
        *(f"{q:.1e}" for q in np.nanquantile(errors, [0.5, 0.95, 1])),
        f"{np.nanmax(errors[estimates <= rom.tolerance]):.1e}",
        f"{ratio.min():.2f} to {ratio.max():.1f}",
    )


def main():
    print(machine())
    rows = []
    for n, m in ((32, 4), (64, 4), (64, 9)):
        problem = cavity(n, m)
        mu = samples(problem, 100)
        truth = problem.solve(mu, 1e-11)
        rows.append(judge(f"cavity n={n}, m={m}", xrom.train(problem), mu, truth))
        rows.append(judge("the same, paper preset", paper_model(n, m), mu, truth))
    problem = xrom.load_case(EXAMPLES / "cylinder" / "case.toml")
    rom, mu = xrom.train(problem), samples(problem, 30)
    rows.append(judge("cylinder", rom, mu, problem.solve(mu, 1e-11)))
    header = ("Snapshots", "Training, s", "Converged", "Median error", "95%", "Worst", "Worst `ok`", "Estimate / error")
    print_table("Velocity errors", ("Model", *header), rows)
    elapsed, exact = timed(lambda: problem.solve(mu).outputs())
    drag, batch = abs(rom.solve(mu).outputs()["drag"] / exact["drag"] - 1).max(), np.tile(mu, (11, 1))
    reduced = np.median([seconds(lambda: rom.solve(batch).outputs()) for _ in range(5)]) / len(batch)
    print(f"\nCylinder: worst drag error {drag:.1e}. With outputs, {1e3 * elapsed / len(mu):.0f} ms a sample in full")
    print(f"and {1e3 * reduced:.3f} ms in a batch of {len(batch)}: {elapsed / len(mu) / reduced:.0f} times faster.")


if __name__ == "__main__":
    main()
