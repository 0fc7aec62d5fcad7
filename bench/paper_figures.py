"""The paper's result figures, all at n = 32 and m = 4."""

import dataclasses
import warnings

import numpy as np

import xrom
from xrom._api.model import unwrap_model, wrap_model
from xrom._api.problem import unwrap_problem
from xrom._backends import get_backend
from xrom._case.sampling import Sampler
from xrom._reduced.affine.model import InterpolatedModel
from xrom._training.affine.hyper import NonlinearBasis, nonlinear_snapshots
from xrom._training.bases import widen
from xrom._training.checkpoint import read_state

from .common import cache_folder, cavity, print_table, seconds, uniform

SIZES = [4, 8, 16, 24, 32, 48, 64, 80, 96, 128, 160, 200]


def measure():
    """One training gives the bases and all three sets of nonlinear snapshots, so the curves differ only in those."""
    problem = cavity(32, 4)
    mu = uniform(100, 4)
    checkpoint = cache_folder() / "paper-figures.checkpoint"
    rom = xrom.train(problem, preset="paper", nonlinear_snapshots="mixed", n_deim=8, checkpoint=checkpoint)
    state = read_state(checkpoint)
    model = unwrap_problem(problem)
    bases = unwrap_model(rom).trained.bases
    checkpoint.unlink()
    own = nonlinear_snapshots(model, bases, bases.snapshots)
    trials = (
        problem.solve(Sampler(unwrap_problem(problem).case, "uniform", 0).trials(2000)).velocity().mT.reshape(2000, -1)
    )
    sets = {
        "Full(n_trial)": np.array([model.equations.convection(u)[model.equations.free] for u in trials]),
        "Mixed(n_trial)": np.vstack([own, nonlinear_snapshots(model, bases, widen(state.passed, len(bases.velocity)))]),
        "Full(k_s)": own,
    }
    pods = {name: NonlinearBasis(model, bases, snapshots) for name, snapshots in sets.items()}

    def variant(name, method, size):
        hyper, _ = pods[name].interpolate(method, size, None)
        return wrap_model(
            InterpolatedModel(dataclasses.replace(unwrap_model(rom).trained, hyper=hyper), get_backend(), model)
        )

    def eta(reduced, **options):
        with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
            values = reduced.solve(mu, **options).residual()
        return float(np.nanmean(values)), int(np.isnan(values).sum())

    def time(reduced, **options):
        with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
            return float(np.median([seconds(reduced.solve, point, method="picard", **options) for point in mu[:10]]))

    small = [size for size in SIZES if size <= len(own)]
    curves = {name: [eta(variant(name, "deim", size)) for size in SIZES if size <= pods[name].rank] for name in sets}
    curves["gappy POD"] = [eta(variant("Full(k_s)", "gappy", size)) for size in small]
    curves["Q-DEIM"] = [eta(variant("Full(k_s)", "qdeim", size)) for size in small]
    return {
        "curves": curves,
        "reduced eta": eta(rom, hyper_reduction=False)[0],
        "times": [time(variant("Full(k_s)", "deim", size)) for size in small],
        "reduced time": time(rom, hyper_reduction=False),
    }


def report(result, path):
    from matplotlib.figure import Figure

    curves = result["curves"]
    figure = Figure((10, 7), layout="constrained")
    strategies, error, gappy, cost = figure.subplots(2, 2).flat
    panels = {
        "Snapshot strategies": (strategies, list(curves)[:3]),
        "Error against n_deim": (error, ["Full(k_s)"]),
        "Gappy POD, with twice the points, against DEIM": (gappy, list(curves)[2:]),
    }
    for title, (axes, names) in panels.items():
        for name in names:
            axes.semilogy(SIZES[: len(curves[name])], [eta for eta, _ in curves[name]], ".-", label=name)
        axes.axhline(result["reduced eta"], color="black", linestyle=":", label="no DEIM")
        axes.set(title=title, xlabel="n_deim", ylabel="mean eta")
        axes.legend()
    cost.plot(SIZES[: len(result["times"])], result["times"], ".-", label="Algorithm 4")
    cost.axhline(result["reduced time"], color="black", linestyle=":", label="Algorithm 3")
    cost.set(title="Time against n_deim", xlabel="n_deim", ylabel="seconds", ylim=0)
    cost.legend()
    figure.savefig(path, dpi=90)

    def cell(points, i):
        return f"{points[i][0]:.2e}" + f" ({points[i][1]} failed)" * bool(points[i][1]) if i < len(points) else ""

    rows = [(size, *(cell(points, i) for points in curves.values())) for i, size in enumerate(SIZES)]
    print_table(f"Mean eta of 100 samples; {result['reduced eta']:.2e} with no DEIM", ("n_deim", *curves), rows)
