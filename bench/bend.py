"""The 3-D example: its training, its true errors, and its checked answers against its full solve."""

import argparse
import resource

import numpy as np

from xrom._api.problem import unwrap_problem
from xrom._fem.equations import Linearization

from .common import cache_folder, machine, print_table, seconds
from .trust import default_model, judged, samples

SAMPLES = 20
BATCH = 4096


def accuracy(rom):
    mu = samples(rom.problem, 8)[:SAMPLES]
    truth = rom.problem.solve(mu)
    arrays = truth.velocity(), truth.pressure(), np.column_stack(list(truth.outputs().values()))
    rows = [(name, *judged("bend", getattr(rom, name)(mu), *arrays)) for name in ("evaluate", "solve")]
    header = ("Method", "`ok`", "Worst `ok` velocity", "Pressure", "Output", "Estimate / error", "Pressure")
    print_table("Against the full model", header, rows)


def speed(rom):
    """The full model solves one sample of each kind. Its ordering and its kernels are not timed."""
    mu = samples(rom.problem, BATCH // 3, repeats=True)
    ok = rom.evaluate(mu).ok.mean()
    each = np.median([seconds(rom.evaluate, mu) for _ in range(3)]) / len(mu)
    model = unwrap_problem(rom.problem)
    model.saddle.factor(Linearization(model.data(mu[0]).coefficients))
    full = float(np.median([seconds(rom.problem.solve, point) for point in mu[:: BATCH // 3]]))
    row = (f"{ok:.1%}", 1e3 * each, full, round(full / each))
    print_table("Checked answers", ("`ok`", "ms each", "Full solve, s", "Times faster"), [row])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["accuracy", "speed"])
    options = parser.parse_args()
    print(machine())
    if not (cache_folder() / "default-bend.xrom").exists():
        elapsed = seconds(default_model, "bend")
        print(f"Trained in {elapsed:.0f} s and {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9:.1f} GB")
    for measure in (accuracy, speed):
        if options.only in (None, measure.__name__):
            measure(default_model("bend"))


if __name__ == "__main__":
    main()
