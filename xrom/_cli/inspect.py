"""The commands that show what there is: `demo`, `info` and `backends`."""

import json
import shlex
import time
import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import xrom

from .._errors import XromError, XromWarning, listing
from .._runtime.files import writable
from . import common
from .common import duration, note, print_columns

_AGREEMENT = 1e-9


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The picture. The model goes beside it.")] = Path(
        "xrom-demo.png"
    ),
) -> None:
    """Train a model of the cavity, sweep it, check it against the full model and draw a flow."""
    import numpy as np

    from .._case.cavity import cavity_sections
    from .run import print_verification

    writable(output, (".png",))
    sections = cavity_sections(n=32, blocks=2)
    sections["parameters"] = {name: [0.02, 0.1] for name in sections["parameters"]}
    problem = xrom.Problem(**sections)
    note("Training a model of the driven cavity with four viscosities in [0.02, 0.1]")
    rom = xrom.train(problem, progress=True)
    print(f"trained: {rom.n_snapshots} full solves, {duration(rom.info()['training_seconds'])}")
    values = np.random.default_rng(0).uniform(0.02, 0.1, (10_000, 4))
    rom.evaluate(values)  # The first large batch loads the compiled kernels.
    start = time.perf_counter()
    flows = rom.evaluate(values)
    elapsed = duration(time.perf_counter() - start)
    print(f"swept and checked: {flows.ok.sum():,} of {len(values):,} samples ok in {elapsed}")
    result = xrom.verify(rom, 40)
    print_verification(rom, result)
    rom.solve([0.02, 0.1, 0.02, 0.05]).save(output)
    print(f"picture: {output}")
    model = output.with_suffix(".xrom")
    if model.exists():  # It may be the user's own.
        print("To drag sliders on such a flow: xrom train cavity -o cavity.xrom && xrom explore cavity.xrom")
    else:
        rom.save(model)
        print(f"To drag sliders on this flow: xrom explore {shlex.quote(str(model))}")
    if not (result.passed and flows.converged.all()):
        raise Exit(1)


def info(
    model: common.Model,
    as_json: Annotated[bool, Option("--json", help="Print the training report as JSON.")] = False,
    case: Annotated[bool, Option("--case", help="Print the case file that the model was trained on.")] = False,
) -> None:
    """Show what a model holds and how accurate it is."""
    from .._api.model import unwrap_model

    rom = xrom.load(model)
    if case:
        print(unwrap_model(rom).case.source.rstrip())
    elif as_json:
        print(json.dumps(rom.info(), indent=1))
    else:
        describe(rom)


def describe(rom: "xrom.ReducedModel") -> None:
    """Print what a model is, and how well it did in validation."""
    from .._api.model import unwrap_model
    from .._records.trained import describe_mesh_error, describe_stability, describe_validation, describe_verdict

    case = unwrap_model(rom).case
    report = rom.info()
    options = report["options"]
    validation = report["validation"]
    parameters = case.parameters
    ranges = (
        f"{name} in [{low:g}, {high:g}]" for name, (low, high) in zip(parameters.names, parameters.bounds, strict=True)
    )
    rows = [
        ("mesh", f"{len(case.mesh.nodes):,} nodes, {len(case.mesh.cells):,} cells"),
        ("parameters", listing(ranges, 256)),
        ("outputs", listing(case.outputs)),
        (
            "training",
            "preset {preset}, tol {tol:g}, seed {seed}, ".format(**options) + duration(report["training_seconds"]),
        ),
        (
            "snapshots",
            f"{rom.n_snapshots} ({report['velocity_modes']} velocity and {report['pressure_modes']} pressure modes)",
        ),
        *_describe_reduction(report),
        ("validation", describe_validation(validation)),
        ("tolerance", f"{validation['tol']:g}, {describe_verdict(validation)}"),
        ("stability", describe_stability(report.get("stability"))),
    ]
    if case.outputs:
        rows.append(("mesh error", describe_mesh_error(report.get("mesh_error"))))
    rows += [("caution", text) for text in unwrap_model(rom).trained.mesh_survey.remarks]
    if validation["distribution"] != "mixed":
        rows.append(("caution", "validated on its own distribution only; `xrom verify` tests the whole box"))
    if wide := report.get("wide_outputs"):
        spans = listing(f"{name} spans {span['decades']:.0f} decades" for name, span in wide.items())
        rows.append(("small values", f"{spans}: small values are less accurate, unless its logarithm is an output too"))
    if report["stopped_early"]:
        rows.append(("stopped early", report["stopped_early"]))
    rows += [("failed full solve", parameters.describe(point)) for point in report["failed_solves"]]
    print_columns(rows)


def _describe_reduction(report: dict[str, Any]) -> list[tuple[str, str]]:
    """Return the lines of a model's description that depend on its kind."""
    if "cubature_points" in report:
        return [
            ("hyper-reduction", "cubature on {cubature_points:,} of {quadrature_points:,} points".format(**report)),
            ("error estimate", "needs no mesh" if report["mesh_free_estimate"] else "on the mesh, which is slower"),
        ]
    return [
        ("hyper-reduction", f"{report['n_deim']} modes, {report['n_points']} points ({report['point_selection']})"),
        ("patches", _describe_patches(report.get("patches", []))),
        ("|(P^T V)^-1|", f"{report['interpolation_norm']:.3g}"),
        ("inf-sup constant", f"{report['inf_sup']:.3g}"),
    ]


def _describe_patches(sizes: list[int]) -> str:
    return f"{len(sizes)}, of {min(sizes)} to {max(sizes)} modes" if sizes else "none, so the global model answers"


def backends(
    check: Annotated[bool, Option("--check", help="Compare each with NumPy on a small model, and time it.")] = False,
) -> None:
    """List the backends that work here, and say why others do not."""
    from .._backends import NAMES, get_backend

    working = []
    for name in NAMES:
        try:
            get_backend(name)
        except XromError as error:
            print(f"{name}: unavailable. {error}")
        else:
            print(f"{name}: available")
            working.append(name)
    if check and not _check(working):
        raise Exit(1)


def _check(names: list[str]) -> bool:
    """Return whether a small model gives the same answers on the backends with these `names`."""
    import numpy as np

    with warnings.catch_warnings(action="ignore", category=XromWarning):
        rom = xrom.train(xrom.cavity(n=16, blocks=2), preset="paper", n_trial=100, tol=1e-3)
    values = np.random.default_rng(0).uniform(0.1, 1, (1024, 4))
    reference = rom.solve(values, 1e-13, method="newton").velocity()
    rows = [("backend", "solver", "difference from NumPy's Newton", "for each sample", "")]
    agreed = True
    for name in names:
        model = rom.to(name)
        for method, linear_solver in (("auto", "direct"), ("picard", "direct"), ("picard", "bicgstab")):
            model.solve(values[:8], method=method, linear_solver=linear_solver)  # compiles and uploads
            start = time.perf_counter()
            flows = model.solve(values, 1e-12, method=method, linear_solver=linear_solver)
            each = (time.perf_counter() - start) / len(values)
            difference = abs(flows.velocity() - reference).max()
            agreed &= bool(difference <= _AGREEMENT)
            verdict = "ok" if difference <= _AGREEMENT else "FAILED"
            rows.append((name, f"{method}, {linear_solver}", f"{difference:.1e}", duration(each), verdict))
    print_columns(rows)
    return agreed
