"""Our default model against scikit-learn's Gaussian process on full solves, given the same time to train.

The peer is favoured: all its time goes to full solves, and its fits are free. It is tried with two kernels, each with
a fitted length for every parameter, and on the logarithm of an output that keeps its sign. For each output it is judged
by whichever does best on the test samples themselves. Its samples are Sobol' points, pushed out onto the box's faces.
"""

import argparse
import itertools
import time
import warnings

import numpy as np
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from xrom._runtime.threads import thread_map

from .common import machine, print_table
from .trust import default_model, full_answers, samples

NAMES = ("ellipse", "cavity-32-4", "manifold")
MOST_SOLVES = 2**14
TUNED_ON = 256  # samples, as the likelihood's cost is cubic in them
ROUND = 4


def spread(problem, mu):
    """Samples in the unit box, which is logarithmic where a range is positive."""
    low, high = problem.bounds.T
    with np.errstate(all="ignore"):
        return np.where(low > 0, np.log(mu / low) / np.log(high / low), (mu - low) / (high - low))


def solved_within(problem, seconds):
    """Samples and their outputs, for as long as there is time."""
    low, high = problem.bounds.T
    unit = qmc.Sobol(len(low), rng=np.random.default_rng(0)).random(MOST_SOLVES)
    unit = (1.2 * unit - 0.1).clip(0, 1)
    with np.errstate(all="ignore"):
        mu = np.where(low > 0, low * (high / low) ** unit, low + (high - low) * unit).clip(low, high)
    outputs = []
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline and len(outputs) < len(mu):
        points = mu[len(outputs) : len(outputs) + ROUND]
        outputs += thread_map(lambda point: list(problem.solve(point).outputs().values()), list(points))
    return mu[: len(outputs)], np.array(outputs)


def predictions(places, values, tested):
    """Each variant's prediction of one output at the `tested` places."""
    lengths = np.ones(places.shape[1])
    shapes = (kernels.RBF(lengths, (0.05, 100)), kernels.Matern(lengths, (0.05, 300), nu=2.5))
    sign = np.sign(values[0])
    forms = [(values, lambda fitted: fitted)]
    if (sign * values > 0).all():
        forms.append((np.log(sign * values), lambda fitted: sign * np.exp(fitted)))
    for shape, (targets, restored) in itertools.product(shapes, forms):
        kernel = kernels.ConstantKernel(1, (1e-2, 1e6)) * shape + kernels.WhiteKernel(1e-6, (1e-10, 1e-2))
        tuned = GaussianProcessRegressor(kernel, normalize_y=True).fit(places[:TUNED_ON], targets[:TUNED_ON])
        process = GaussianProcessRegressor(tuned.kernel_, normalize_y=True, optimizer=None).fit(places, targets)
        yield restored(process.predict(tested))


def measured(name, each):
    rom = default_model(name)
    problem = rom.problem
    budget = rom.info()["training_seconds"]
    mu, outputs = solved_within(problem, budget)
    tested = samples(problem, each)
    truth = full_answers(problem, tested)[2]
    sizes = abs(truth).max(axis=0)
    ours = abs(np.column_stack(list(rom.evaluate(tested).outputs().values())) - truth).max(axis=0) / sizes
    theirs = []
    for values, exact, size in zip(outputs.T, truth.T, sizes, strict=True):
        variants = predictions(spread(problem, mu), values, spread(problem, tested))
        theirs.append(min(abs(predicted - exact).max() for predicted in variants) / size)
    ranges = (f"{min(errors):.1e} to {max(errors):.1e}" for errors in (ours, theirs))
    return name, round(budget), rom.n_snapshots, len(mu), *ranges


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(NAMES)}")
    parser.add_argument("--each", type=int, default=40, help="test samples of each kind")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    header = ("Case", "Seconds", "Our snapshots", "Its full solves", "Our outputs' worst errors", "Its")
    print_table("At equal time", header, (measured(name, options.each) for name in options.names or NAMES))


if __name__ == "__main__":
    main()
