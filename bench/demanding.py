"""Default training where it is hardest: many parameters, a body that turns far, and many outputs."""

import argparse
import warnings

import numpy as np

import xrom

from .common import machine, print_table, seconds
from .trust import default_model, samples

NAMES = ("manifold-eight", "aerofoil", "rough-wall")
BATCH = 2048
FULL_SOLVES = 9
TRAINING_COLUMNS = ("Case", "Parameters", "Snapshots", "Training, s", "Over its snapshots", "Passed")
CHECKED_COLUMNS = (*TRAINING_COLUMNS, "`ok`", "ms each", "Times faster than the full solve")


def measured(name):
    rom = default_model(name)
    info = rom.info()
    mu = np.random.default_rng(0).permutation(samples(rom.problem, BATCH // 3, repeats=True))
    ok = rom.evaluate(mu).ok.mean()
    each = seconds(lambda: rom.evaluate(mu).outputs()) / len(mu)
    rom.problem.solve(mu[0])
    in_full = seconds(rom.problem.solve, mu[:FULL_SOLVES]) / FULL_SOLVES
    return (
        name,
        mu.shape[1],
        rom.n_snapshots,
        round(info["training_seconds"]),
        info["training_seconds"] / info["full_solve_seconds"],
        "yes" if info["validation"]["passed"] else "no",
        f"{ok:.1%}",
        1e3 * each,
        round(in_full / each),
    )


def channel(count, *, moves):
    """A channel with a hill, or a viscous lump. Its outputs are a force, a pressure drop, and probes up to `count`."""
    outputs = {"drag": {"force": "bottom", "component": "x"}, "dp": {"pressure": "left"}}
    points = np.random.default_rng(0).uniform([0.2, 0.45], [3.8, 0.9], (count - len(outputs), 2))
    for number, point in enumerate(points.tolist()):
        outputs[f"probe{number}"] = {"pressure": point} if number % 2 else {"velocity": point, "component": "x"}
    hill = {"viscosity": "nu", "shape": {"bottom": {"move": [0, "a * exp(-((x - 1.5) / 0.4)^2)"]}}}
    lump = {"viscosity": "nu * (1 + 30 * a * exp(-((x - 1.5)^2 + (y - 0.2)^2) / 0.1))"}
    return xrom.Problem(
        xrom.rectangle((0, 4), (0, 1), (48, 12)),
        parameters={"nu": [0.02, 0.1], "a": [0, 0.3], "q": [0.5, 1.5]},
        boundary={"left": {"flow_rate": "q"}, "right": "outflow", "all": "no-slip"},
        outputs=outputs,
        **(hill if moves else lump),
    )


def many_outputs(*, moves):
    xrom.train(channel(10, moves=moves), tol=0.1)  # Numba's kernels are loaded, which is not timed.
    few, many = (seconds(xrom.train, channel(count, moves=moves)) for count in (10, 100))
    return "A hill" if moves else "A viscous lump (affine)", few, many, many / few


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(NAMES)}, outputs")
    names = parser.parse_args().names or (*NAMES, "outputs")
    warnings.simplefilter("ignore", xrom.XromWarning)
    print(machine())
    rows = (measured(name) for name in names if name != "outputs")
    print_table("Checked answers", CHECKED_COLUMNS, rows)
    if "outputs" in names:
        rows = (many_outputs(moves=moves) for moves in (False, True))
        print_table("Training, s", ("Channel with", "10 outputs", "100 outputs", "Ratio"), rows)


if __name__ == "__main__":
    main()
