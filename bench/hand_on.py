"""Exports against the full model, calibration on synthetic measurements, and trade-offs."""

import runpy
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import xrom

from .common import print_table, run_parts, timed
from .trust import default_model, full_answers, samples

EXPORTED = ("ellipse", "cavity-32-4", "cold-plate", "stenosis", "aerofoil", "bump")
TRIALS = 100

_TIMER = """#include <stdio.h>
#include <time.h>
#include "fit.c"

int main(void)
{
    static double rows[1000][XROM_PARAMETERS];
    double outputs[XROM_OUTPUTS];
    double sum = 0;
    const size_t count = fread(rows, sizeof rows[0], 1000, stdin);
    const clock_t start = clock();
    for (size_t call = 0; call < 200000; call++) {
        sum += xrom_evaluate(rows[call % count], outputs);
        for (int i = 0; i < XROM_OUTPUTS; i++) sum += outputs[i];
    }
    printf("%g %g", (double)(clock() - start) / CLOCKS_PER_SEC / 200000, sum);
}
"""


def seconds_in_c(folder, mu):
    """For each call of the fit.c in a `folder`, at -O2."""
    (folder / "timer.c").write_text(_TIMER)
    subprocess.run(["cc", "-std=c99", "-O2", "timer.c", "-o", "timer", "-lm"], cwd=folder, check=True)
    printed = subprocess.run([folder / "timer"], input=mu.tobytes(), capture_output=True, check=True).stdout
    return float(printed.split()[0])


def exported(name, folder):
    rom = default_model(name)
    suffixes = ("c", "py", "fmu", "html")
    times, results = zip(*(timed(xrom.export, rom, folder / f"fit.{suffix}") for suffix in suffixes), strict=True)
    mu = samples(rom.problem, 70)
    *_, truth = full_answers(rom.problem, mu)
    outputs, valid = runpy.run_path(str(folder / "fit.py"))["evaluate"](mu)
    errors = abs(outputs - truth)[valid] / abs(truth).max(axis=0)
    return (
        name,
        " / ".join(f"{seconds:.0f}" for seconds in times),
        results[0].terms,
        "met" if all(result.ok for result in results) else "missed",
        f"{results[0].valid_share:.1%}",
        max(results[0].errors.values()),
        f"{errors.max(initial=0):.1e} in {valid.sum()} of {len(mu)}",
        1e6 * seconds_in_c(folder, mu),
        (folder / "fit.html").stat().st_size / 1e6,
    )


def export():
    header = ("Model", "Seconds: C / Python / FMU / page", "Terms", "Tolerance", "Valid", "Against `evaluate`")
    with tempfile.TemporaryDirectory() as folder:
        rows = (exported(name, Path(folder)) for name in EXPORTED)
        print_table("Exports", (*header, "Against the full model", "µs in C", "Page, MB"), rows)


def _synthetic(rom, given, fitted, sigma, rng):
    """Draw the `fitted` parameters, and measure the full model with noise at the `given` operating points."""
    bounds = dict(zip(rom.problem.parameter_names, rom.problem.bounds, strict=True))
    truth = {name: rng.uniform(*bounds[name]) for name in fitted}
    outputs = rom.problem.solve(given | truth).outputs()
    table = given | {name: rng.normal(outputs[name], deviation) for name, deviation in sigma.items()}
    return truth, table


def coverage():
    """The truths are drawn from the whole prior, and trials with a doubt count too."""
    rom = default_model("cylinder")
    rng = np.random.default_rng(0)
    sigma = {"drag": 3e-4, "p_front": 2e-3}
    held = dict.fromkeys(("nu_near", "nu_wake"), 0)
    doubted = 0
    for trial in range(TRIALS):
        truth, table = _synthetic(rom, {"peak": [0.1, 0.2, 0.3]}, held, sigma, rng)
        fit = xrom.calibrate(rom, table, sigma=sigma, seed=trial)
        doubted += not fit.ok
        for name, (low, high) in fit.interval.items():
            held[name] += bool(low <= truth[name] <= high)
    print_table(f"95% intervals that hold the truth, of {TRIALS}", (*held, "With a doubt"), [(*held.values(), doubted)])


def calibration():
    rom = default_model("ellipse")
    sigma = {"drag": 1e-4, "lift": 1e-4, "u_wake": 1e-3}
    given = {"nu": 0.004, "peak": [0.1, 0.15, 0.2, 0.25, 0.3], "rise": 0.0}
    truth, table = _synthetic(rom, given, ("a", "b", "tilt"), sigma, np.random.default_rng(0))
    seconds, fit = timed(xrom.calibrate, rom, table, sigma=sigma)
    rows = [(name, value, fit.best[name], fit.deviation[name]) for name, value in truth.items()]
    print_table(f"The ellipse, in {seconds:.1f} s, with the doubts {fit.doubts}", ("", "True", "Best", "+-"), rows)


def fronts():
    """In Poiseuille flow, 16 nu speed + 1 / nu is at least 8 sqrt(speed)."""
    problem = xrom.Problem(
        xrom.rectangle((0, 2), (0, 1), (4, 2)),
        parameters={"nu": [0.1, 0.5], "speed": [0.5, 1.5]},
        viscosity="nu",
        boundary={"left": {"velocity": ["speed * 4*y*(1 - y)", 0]}, "right": "outflow", "all": "no-slip"},
        outputs={"p": {"pressure": "left"}, "flux": {"flux": "right"}},
    )
    cost, flux = xrom.pareto(xrom.train(problem), "p + 1 / nu", "flux").objectives.values()
    print(f"\nAn exact front, at {len(cost)} points, is met to {abs(cost / np.sqrt(96 * flux) - 1).max():.1e}.")

    def row(name, **question):
        seconds, front = timed(xrom.pareto, default_model(name), **question)
        table = np.column_stack([values / np.ptp(values) for values in front.objectives.values()])
        gaps = np.sort(np.linalg.norm(table[:, None] - table, axis=2), axis=1)[:, 1]
        return name, table.shape[1], len(front), seconds, float(gaps.max() / gaps.min()), front.doubts

    rows = [
        row("cold-plate", minimize=["resistance", "pumping"], fix={"q": 5e4, "t_in": 298}),
        row("ellipse", minimize="drag", maximize=["lift", "a * b"], fix={"nu": 0.002, "peak": 0.3}),
    ]
    print_table("Fronts", ("Model", "Objectives", "Points", "Seconds", "Widest gap / narrowest", "Doubts"), rows)


if __name__ == "__main__":
    run_parts(__doc__, [export, calibration, coverage, fronts])
