"""Speed, as ratios measured side by side in one run. The peers need the bench extra.

Each repeat times ours and then the other, with the same threads and tolerance. A figure is the median of the
repeats' ratios, with their range. Every peer's answer is checked against ours.
"""

import argparse
import importlib.util
import json
import time
from typing import NamedTuple

import numpy as np

import xrom
from xrom._api.model import unwrap_model
from xrom._api.problem import unwrap_problem
from xrom._runtime.threads import thread_count

from .common import CASES, cache_folder, cavity, machine, paper_model, print_table, seconds, timed, uniform
from .peers import saddle_picard
from .trust import default_model

BATCH = 1024


class Ratio(NamedTuple):
    work: str
    against: str
    ours: list[float]  # seconds in each repeat
    theirs: list[float]
    target: float

    @property
    def ratios(self):
        return np.divide(self.theirs, self.ours)


def rested(timer):
    """BLAS threads spin for a while after their work, and would slow whoever is timed next."""
    time.sleep(0.3)
    return timer()


def repeat(count, **timers):
    """{name: seconds in each repeat}, interleaved so that a drift of the machine hits all alike."""
    runs = [{name: rested(timer) for name, timer in timers.items()} for _ in range(count)]
    return {name: [run[name] for run in runs] for name in timers}


def each(solve, samples, **options):
    """The mean seconds of one call for each sample."""
    return seconds(lambda: [solve(point, **options) for point in samples]) / len(samples)


def batched(rom, samples, **options):
    elapsed, flows = timed(rom.solve, samples, **options)
    assert flows.converged.all()
    return elapsed / len(samples)


def flops(rom, iterations):
    """For one sample, without Anderson's O(k) work. The first two terms and the triangular solves are in float32."""
    terms, k, _ = unwrap_model(rom).trained.operators.velocity.viscous.shape
    mesh = unwrap_model(rom).trained.hyper.mesh
    step = 2 * len(mesh.basis) * k + 2 * mesh.tensor.size + 2 * k * len(mesh.tensor) + 2 * k**2
    return terms * k**2 + k**3 / 3 + (iterations + 1) * step + 2 * 2 * terms * k**2


def gemm_rate(dtype=np.float64):
    a = np.random.default_rng(0).random((2000, 2000), dtype)
    return 2 * 2000**3 / min(seconds(np.matmul, a, a) for _ in range(3))


def online(n, m, repeats):
    rom = paper_model(n, m)
    mu = uniform(BATCH, m)
    name = f"n={n}, m={m}"
    k = rom.n_snapshots
    few = mu[: 32 if k < 150 else 8 if k < 400 else 2]
    assert abs(rom.solve(few[0], method="picard").velocity() - rom.solve(few[0]).velocity()).max() < 1e-6
    work = flops(rom, rom.solve(mu[:64]).iterations.mean())
    rom.problem.solve(mu[0]), batched(rom, mu)
    times = repeat(
        repeats if k < 600 else 3,
        batch=lambda: batched(rom, mu),
        single=lambda: each(rom.solve, few),
        printed=lambda: each(rom.solve, few, method="picard"),
        printed_batch=lambda: batched(rom, few, method="picard"),
        full=lambda: each(rom.problem.solve, mu[:8]),
        dgemm=lambda: work / gemm_rate() if k >= 500 else 0,
    )
    printed = np.minimum(times["printed"], times["printed_batch"]).tolist()
    yield Ratio(f"Batch, {name}", "Algorithm 4", times["batch"], printed, 50 if m < 16 else 150)
    yield Ratio(f"One sample, {name}", "Algorithm 4", times["single"], times["printed"], 4)
    yield Ratio(f"Batch, {name}", "our full solve", times["batch"], times["full"], 2500 if (n, m) == (128, 4) else 4)
    if k >= 500:
        yield Ratio(f"Batch, {name}", "its flops at the DGEMM rate", times["batch"], times["dgemm"], 0.5)


def mesh_independence(repeats):
    coarse = paper_model(32, 4)
    fine = paper_model(128, 4)
    mu = uniform(BATCH, 4)
    batched(coarse, mu), batched(fine, mu)
    times = repeat(repeats, fine=lambda: batched(fine, mu), coarse=lambda: batched(coarse, mu))
    yield Ratio("Batch, n=128, m=4", "the same at n=32", times["fine"], times["coarse"], 1 / 1.3)


def pymor(m, repeats):
    from .peers.pymor_newton import Model

    rom = paper_model(64, m)
    mu = uniform(BATCH, m)
    peer = Model(rom)
    few = mu[:32]
    batched(rom, mu)
    targets = 1e-8 * unwrap_model(rom).engine.system.samples(unwrap_model(rom).trained.case.weights(few)).scale

    def solve_few():
        return [peer.solve(point, target) for point, target in zip(few, targets, strict=True)]

    assert abs(solve_few() - rom.solve(few).coefficients).max() < 1e-5
    times = repeat(repeats, ours=lambda: batched(rom, mu), theirs=lambda: best_threads(solve_few) / len(few))
    yield Ratio(f"Batch, n=64, m={m}", "pyMOR's Newton", times["ours"], times["theirs"], 50)
    if m == 4:  # pyMOR keeps the smaller paper-preset model and checks nothing.
        checked = default_model("cavity-64-4")
        many = uniform(8 * BATCH, m)
        checked.evaluate(many)
        times = repeat(
            repeats,
            ours=lambda: seconds(checked.evaluate, many) / len(many),
            theirs=lambda: best_threads(solve_few) / len(few),
        )
        yield Ratio("Checked batch, n=64, m=4", "pyMOR's Newton", times["ours"], times["theirs"], 50)


def best_threads(function):
    """Small dense work can be quicker on one thread, so a peer gets the better of the two."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        serial = seconds(function)
    return min(serial, seconds(function))


def full(repeats):
    """A repeat is one sample, solved by all from a cold start. Set-up of the mesh is outside every timing."""
    problem = cavity(128, 4)
    mu = uniform(repeats, 4)
    flows = problem.solve(mu)

    def picard(linear_solver):
        def solve(row):
            elapsed, velocity = saddle_picard.picard(problem, mu[row], linear_solver)
            assert abs(velocity - flows[row].velocity()).max() < 1e-5
            return elapsed

        return solve

    def ngsolve(row):
        target = 1e-8 * unwrap_problem(problem).data(mu[row]).rhs_norm()
        elapsed, center = cavity_in_ngsolve.solve(mu[row], target)
        assert abs(center - flows[row].velocity_at([0, 0])).max() < 1e-2  # Its elements differ.
        return elapsed

    peers = {"Picard with SciPy's splu": (picard(saddle_picard.superlu()), 12)}
    if available("kvxopt"):
        peers["Picard with UMFPACK"] = (picard(saddle_picard.umfpack()), 8)
    if available("ngsolve"):
        from .peers.ngsolve_newton import Cavity

        cavity_in_ngsolve = Cavity(128, thread_count())
        peers["NGSolve's Newton"] = (ngsolve, 8)
    for name, (solve, target) in peers.items():
        ours, theirs = zip(*[(seconds(problem.solve, mu[row]), solve(row)) for row in range(repeats)], strict=True)
        yield Ratio("Full solve, n=128", name, list(ours), list(theirs), target)


def offline(repeats):
    runs = [
        timed(lambda seed=seed: xrom.train(cavity(128, 4), preset="paper", seed=seed).info()) for seed in range(repeats)
    ]
    solves = [info["full_solve_seconds"] for _, info in runs]
    yield Ratio("Training, n=128, m=4", "its own full solves", [total for total, _ in runs], solves, 1 / 2.5)


def available(package):
    if found := importlib.util.find_spec(package):
        return found
    print(f"{package} is not installed, so it is left out: pip install '.[bench]'")
    return None


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure((9, 1 + 0.2 * len(results)), layout="constrained")
    axes = figure.subplots()
    for row, result in enumerate(results):
        middle = np.median(result.ratios)
        axes.barh(row, middle, color="tab:blue" if middle >= result.target else "tab:orange")
        axes.hlines(row, result.ratios.min(), result.ratios.max(), color="black")
        axes.plot(result.target, row, "r|", markersize=10)
    axes.set_yticks(range(len(results)), [f"{r.work} against {r.against}" for r in results], fontsize=7)
    axes.set(xscale="log", xlabel="their time / ours (red: the target)", ylim=(len(results), -1))
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="all 15 of the paper's cases, not three")
    parser.add_argument("--case", nargs=2, type=int, action="append", metavar=("N", "M"), help="in place of the three")
    parser.add_argument("--only", choices=["online", "pymor", "full", "offline"], action="append")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    cases = CASES if options.all else options.case or [(64, 4), (64, 9), (128, 4)]
    repeats = options.repeats
    parts = {
        "online": lambda: [*mesh_independence(repeats), *(r for case in cases for r in online(*case, repeats))],
        "pymor": lambda: [r for m in (4, 9) for r in pymor(m, repeats)] if available("pymor") else [],
        "offline": lambda: offline(min(3, repeats)),
        "full": lambda: full(repeats),
    }
    print(machine())
    results = [result for part in options.only or parts for result in parts[part]()]
    results.sort(key=lambda result: (result.against, result.work.split(",")[0]))
    rows = []
    for r in results:
        low, middle, high = np.quantile(r.ratios, [0, 0.5, 1])
        times = (f"{1e3 * np.median(part):.4g}" for part in (r.ours, r.theirs))
        verdict = "met" if middle >= r.target else "MISSED"
        rows.append((r.work, r.against, *times, f"{middle:.4g} ({low:.3g} to {high:.3g})", f"{r.target:.4g}", verdict))
    print_table("Speed", ("Work", "Against", "Ours, ms", "Theirs, ms", "Theirs / ours", "Target", ""), rows)
    (cache_folder() / "speed.json").write_text(json.dumps([result._asdict() for result in results], indent=1))
    plot(results, cache_folder() / "speed.png")
    print(f"\nThe timings and a plot are in {cache_folder()}")


if __name__ == "__main__":
    main()
