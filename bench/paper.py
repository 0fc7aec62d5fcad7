"""The four tables and three result figures of Elman and Forstall, with their values beside ours.

Models and results are cached, so an interrupted run goes on where it stopped.
"""

import argparse

import numpy as np

from xrom._api.model import unwrap_model
from xrom._api.problem import unwrap_problem
from xrom._paper.preconditioners import offline_inverse

from . import paper_figures
from .common import CASES, cache_folder, cached, cavity, machine, paper_model, print_table, seconds, timed, uniform
from .published import PUBLISHED

QUICK = [(32, 4), (32, 9), (64, 4)]
OFFLINE = ("stokes", "navier-stokes")
ONLINE = ("online-stokes", "online-navier-stokes")
NOTES = """
Each cell is ours (the paper's). Times are seconds for one sample; the paper's are from other hardware.

- Our full times are Algorithm 2 on our own factorisation, which is far quicker than UMFPACK on the saddle system.
- Snapshots differ by the random draws, and by which block an element that straddles two belongs to.
- Our mean eta is over 100 samples and the paper's over 10. Both are ruled by a few samples of low viscosity.
- The count for each system is skewed by those samples too, so its median lies below its mean. The paper gives means.
  "For each Picard step" is the median of linear_iterations / iterations, which charges the Stokes solve to the steps.
- The paper found no gain from blending. Ours, chosen by log-viscosity, saves about a quarter of the steps.
- BiCGSTAB gains less over LU than in the paper, likely because LU has gained more from newer processors.
- Our preconditioners are cheaper to build, as the reduced operators and the mean flow are already at hand.
"""


def measure_full(n, m):
    problem = cavity(n, m)
    mu = uniform(100, m)
    result = {}
    problem.solve(mu[0])
    for name, tol in (("full", 1e-8), ("rough full", 1e-4)):
        elapsed, flows = timed(problem.solve, mu[:4], tol, method="picard")
        result |= {name: elapsed / 4, f"{name} eta": 1e5 * flows.residual().mean()}
    return result


def measure(n, m):
    rom = paper_model(n, m)
    mu = uniform(100, m)
    k = rom.n_snapshots
    problem = rom.problem
    few = mu[: 10 if k < 150 else 4 if k < 400 else 1]  # Algorithm 3 takes many seconds when k is large.
    result = {"snapshots": k} | measure_full(n, m)
    for name, hyper in (("reduced", False), ("deim", True)):
        result[f"{name} eta"] = 1e5 * rom.solve(mu, hyper_reduction=hyper).residual().mean()
        rom.solve(mu[0], hyper_reduction=hyper)
        result[name] = np.mean([seconds(rom.solve, point, method="picard", hyper_reduction=hyper) for point in few])
    result["direct time"] = seconds(rom.solve, mu[: 2 * len(few)], method="picard") / (2 * len(few))
    samples = mu[: 100 if k < 150 else 30 if k < 600 or (n, m) == (64, 25) else 10]
    for name in OFFLINE + ONLINE + ("blended",) * (k < 400):
        elapsed, flows = timed(rom.solve, samples, method="picard", linear_solver="bicgstab", preconditioner=name)
        assert flows.converged.all()
        for_each_system = flows.linear_iterations / (flows.iterations + 1)
        result |= {f"{name} time": elapsed / len(samples), f"{name} count": for_each_system.mean()}
        result[f"{name} median"] = np.median(for_each_system)
        result[f"{name} step median"] = np.median(flows.linear_iterations / flows.iterations)
    for name in OFFLINE:
        result[f"{name} build"] = seconds(
            offline_inverse, unwrap_problem(problem).case, unwrap_model(rom).engine.system, name
        )
    return result | {"count samples": len(samples)}


def print_tables(results):
    def cell(case, key):
        if key not in results[case]:
            return ""
        ours = f"{results[case][key]:.4g}" if key == "snapshots" else f"{results[case][key]:.3g}"
        return f"{ours} ({PUBLISHED[key][case]:g})" if key in PUBLISHED else ours

    def table(title, columns):
        rows = [(*case, *(cell(case, key) for key in columns.values())) for case in results]
        print_table(title, ("n", "m", *columns), rows)

    times = {"Full, 1e-8": "full", "Full, 1e-4": "rough full", "Reduced": "reduced", "DEIM": "deim"}
    etas = {f"eta, {title}": f"{key} eta" for title, key in list(times.items())[1:]}
    table("Table 1: time, and mean eta in units of 1e-5", {"Snapshots": "snapshots"} | times | etas)
    names = (*OFFLINE, *ONLINE, "blended")
    table(
        "Table 2: mean BiCGSTAB count for each system", {"Samples": "count samples"} | {p: f"{p} count" for p in names}
    )
    medians = {f"{p}, for each system": f"{p} median" for p in OFFLINE}
    table("Table 2, medians", medians | {f"{p}, for each Picard step": f"{p} step median" for p in OFFLINE + ONLINE})
    table("Table 3: DEIM solve time, in a batch", {p: f"{p} time" for p in ("direct", *OFFLINE)})
    table("Table 4: time to build the preconditioner", {p: f"{p} build" for p in OFFLINE})
    print(NOTES)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="all 15 cases, not three")
    parser.add_argument("--only-full", action="store_true", help="only the full solves, which need no training")
    options = parser.parse_args()
    cases = CASES if options.all else QUICK
    print(machine())
    if options.only_full:
        header = ("n", "m", "Full, 1e-8", "eta", "Full, 1e-4", "eta")
        print_table("Table 1's full solves", header, ((*case, *measure_full(*case).values()) for case in cases))
        return
    print_tables({(n, m): cached(f"paper-n{n}-m{m}", lambda n=n, m=m: measure(n, m)) for n, m in cases})
    paper_figures.report(cached("paper-figures", paper_figures.measure), cache_folder() / "paper-figures.png")
    print(f"\nThe figures, models and results are in {cache_folder()}")


if __name__ == "__main__":
    main()
