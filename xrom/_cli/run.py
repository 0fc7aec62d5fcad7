"""The commands that use a model: `solve`, `verify` and `uq`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Exit, Option

import xrom

from .._errors import XromError, counted, listing
from .._options import DEFAULTS, SOLVER_OPTIONS
from .._runtime.files import writable
from .._runtime.parallel import dask_client
from . import common
from .common import note, print_columns

if TYPE_CHECKING:
    from .._studies.study import Study
    from .._studies.verify import Verification

_LEAST_INDEX = 1e-4  # No Sobol' index is shown more finely.


def solve(
    context: Context,
    model: common.Model,
    parameters: Annotated[
        Path | None, Argument(help="A table with a row for each sample: text, .xlsx or .npy.")
    ] = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The results as CSV; with --at, also the flow as .vtu, .png or .npz."),
    ] = None,
    at: common.At = None,
    zoom: common.Zoom = None,
    backend: common.BackendName = "numpy",
    device: common.Device = None,
    dtype: common.Precision = "float64",
    estimate: common.Estimate = True,
    max_error: common.MaxError = None,
    allow_unstable: common.AllowUnstable = False,
    fallback: Annotated[bool, Option("--fallback", help="Send flagged and failed samples to the full model.")] = False,
    extrapolate: common.Extrapolate = False,
    method: Annotated[str, Option(help="auto, picard (the paper's Algorithm 4) or newton.")] = DEFAULTS.method,
    linear_solver: Annotated[str, Option(help="direct or bicgstab.")] = DEFAULTS.linear_solver,
    preconditioner: Annotated[
        str | None, Option(help="stokes, navier-stokes, online-stokes, online-navier-stokes or blended.")
    ] = None,
    hyper_reduction: Annotated[
        bool, Option(help="Without it this is the paper's Algorithm 3.")
    ] = DEFAULTS.hyper_reduction,
    tol: Annotated[float, Option(help="The reduced residual to reach.")] = DEFAULTS.tol,
    max_iterations: Annotated[int | None, Option(help="The most nonlinear steps.")] = None,
    fields: Annotated[Path | None, Option(help="A folder for each row's velocity and pressure.")] = None,
    field_format: Annotated[str, Option(help="vtu or npz.")] = "vtu",
    encoding: common.Encoding = None,
    decimal: common.Decimal = None,
    resume: Annotated[bool, Option("--resume", help="Go on from OUTPUT.partial.")] = False,
    workers: common.Workers = 1,
    scheduler: common.Scheduler = None,
    quiet: common.Quiet = False,
) -> None:
    """Solve a table of parameters, or one point, with a reduced model."""
    from .._api.model import unwrap_model
    from .._writers.flows import SUFFIXES

    if (parameters is None) == (at is None):
        raise XromError("Give either a table of parameters or --at.")
    flow_file = output if output is not None and output.suffix.lower() in SUFFIXES else None
    if flow_file and at is None:
        raise XromError(f"The results of a table are CSV, not {flow_file.suffix}. For its flows, use --fields FOLDER.")
    if output is not None:
        writable(output, inputs=[model])
    rom = common.open_model(model, backend, device, dtype)
    window = common.parse_zoom(zoom, output, unwrap_model(rom).case.mesh)
    samples: Any = parameters
    if at is not None:
        samples = unwrap_model(rom).full.checked(common.parse_point(at), extrapolate)[0]
    options: dict[str, Any] = {
        "tol": tol,
        "method": method,
        "linear_solver": linear_solver,
        "preconditioner": preconditioner,
        "hyper_reduction": hyper_reduction,
        "extrapolate": extrapolate,
        "max_iterations": max_iterations,
        "fallback": fallback,
        "max_error": max_error,
        "allow_unstable": allow_unstable,
    }
    evaluating = all(getattr(context.get_parameter_source(name), "name", "") == "DEFAULT" for name in SOLVER_OPTIONS)
    if evaluating:
        options = {name: value for name, value in options.items() if name not in SOLVER_OPTIONS}
    with common.interruptible(), dask_client(scheduler) as client:
        summary = xrom.sweep(
            rom,
            samples,
            None if flow_file else output,
            fields=fields,
            field_format=field_format,
            encoding=encoding,
            decimal=decimal,
            workers=workers,
            executor=client,
            progress=not quiet and at is None and output is not None,
            estimate=estimate,
            resume=resume,
            **options,
        )
    if flow_file and not summary.failed:
        answer: Any = rom.evaluate if evaluating else rom.solve
        answer(samples[0], **options).save(flow_file, zoom=window)
    if not quiet or summary.ok < summary.rows:
        counts = (
            f"{counted(summary.rows, 'row')}: {summary.ok:,} ok, {summary.flagged:,} flagged, {summary.failed:,} failed"
        )
        if fallback:
            counts += f", {summary.used_full_model:,} by the full model"
        note(counts if estimate else f"{counts}; errors not estimated")
    if summary.ok < summary.rows:
        raise Exit(1)


def verify(
    model: common.Model,
    samples: Annotated[int, Option(help="The number of fresh samples.")] = 100,
    sampling: Annotated[str, Option(help="mixed (the whole box), uniform or log-uniform.")] = "mixed",
    seed: common.Seed = 0,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The plot.  [default: MODEL-verify.png, here]")
    ] = None,
    backend: common.BackendName = "numpy",
    device: common.Device = None,
    dtype: common.Precision = "float64",
    workers: common.Workers = 1,
    scheduler: common.Scheduler = None,
    quiet: common.Quiet = False,
) -> None:
    """Compare a reduced model with the full model on fresh samples."""
    plot = writable(output or f"{model.stem}-verify.png", (".png",), [model])
    rom = common.open_model(model, backend, device, dtype)
    with dask_client(scheduler) as client:
        result = xrom.verify(
            rom, samples, sampling=sampling, seed=seed, workers=workers, executor=client, progress=not quiet
        )
    print_verification(rom, result)
    result.plot(plot)
    note(f"wrote {plot}")
    if not result.passed:
        raise Exit(1)


def print_verification(rom: "xrom.ReducedModel", result: "Verification") -> None:
    """Print a model's true errors and its speed."""
    import numpy as np

    from .._api.model import unwrap_model

    errors = result.errors["velocity"]
    rows = [(name, *(f"{q:.1e}" for q in quantiles)) for name, quantiles in result.quantiles().items()]
    print_columns([(f"relative error, {len(errors)} samples", "median", "95%", "max"), *rows])
    known = {name: values[~np.isnan(values)] for name, values in result.mesh_errors.items()}
    largest = {name: values.max() for name, values in known.items() if len(values)}
    if largest:
        words = (f"{name} {error:.1e}" if error < np.inf else f"{name} has no limit" for name, error in largest.items())
        print(f"the mesh's own error adds up to: {listing(words)}")
    elif known:
        print("the mesh's own error is not known; training further surveys it")
    print(f"worst sample: {unwrap_model(rom).case.parameters.describe(result.worst_parameters)}")
    statuses = Counter(result.status.tolist())
    print("status: " + ", ".join(f"{count} {status}" for status, count in statuses.most_common()))
    print(f"not converged: {np.isinf(errors).sum()} reduced, {np.isnan(errors).sum()} full")
    print(
        f"speed-up: {result.speedup:,.0f} (for each sample, {common.duration(result.full_seconds)} in full "
        f"and {common.duration(result.reduced_seconds)} reduced and checked, in a batch)"
    )
    print(f"tolerance {result.tolerance:g}: {'passed' if result.passed else 'MISSED'}")


def uq(
    model: common.Model,
    inputs: Annotated[
        list[str] | None,
        Option(
            "--input",
            help="NAME=DISTRIBUTION, or one for all: uniform, log-uniform, either with (low,high), "
            "or normal(mean,deviation).",
        ),
    ] = None,
    samples: Annotated[int, Option(help="Base samples. The indices take m + 2 times as many solves.")] = 1024,
    sampler: Annotated[str, Option(help="sobol or monte-carlo.")] = "sobol",
    seed: common.Seed = 0,
    indices: Annotated[bool, Option(help="Compute the Sobol' indices.")] = True,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The stem of the .csv, .json, .png and .vtu files.  [default: MODEL-uq, here]"),
    ] = None,
    estimate: common.Estimate = True,
    max_error: common.MaxError = None,
    allow_unstable: common.AllowUnstable = False,
    backend: common.BackendName = "numpy",
    device: common.Device = None,
    dtype: common.Precision = "float64",
    workers: common.Workers = 1,
    scheduler: common.Scheduler = None,
    quiet: common.Quiet = False,
) -> None:
    """Statistics and Sobol' indices of the outputs, and mean and deviation fields."""
    files = common.files_with_stem(output, f"{model.stem}-uq", (".csv", ".json", ".vtu", ".png"), [model])
    rom = common.open_model(model, backend, device, dtype)
    named = common.parse_inputs(inputs)
    with dask_client(scheduler) as client:
        study = xrom.uq(
            rom,
            named,
            samples=samples,
            sampler=sampler,
            seed=seed,
            indices=indices,
            estimate=estimate,
            max_error=max_error,
            allow_unstable=allow_unstable,
            workers=workers,
            executor=client,
            progress=not quiet,
        )
    _print_study(study)
    for file in files if study.outputs else files[:-1]:
        study.save(file)
        note(f"wrote {file}")
    if study.failed or study.flagged:
        raise Exit(1)


def _print_study(study: "Study") -> None:
    """Print each output's statistics."""
    import numpy as np

    def shown(estimate: Any, least: float = 0.0) -> str:
        return common.with_interval(estimate.value, max((estimate.high - estimate.low) / 2, least))

    flagged = "errors not estimated" if study.flagged is None else f"{study.flagged} flagged"
    print(f"{study.solves} solves: {study.failed} failed, {flagged}. Intervals are for 95% confidence,")
    print("and are never narrower than the model's and the mesh's errors together.\n")
    rows = []
    for name, s in study.statistics.items():
        estimates = (s.mean, s.deviation, *(s.quantiles[level] for level in (0.05, 0.5, 0.95)))
        bias = float(np.nansum([s.model_error, s.mesh_error]))
        texts = [common.with_error(one.value, bias) if bias == np.inf else shown(one, bias) for one in estimates]
        rows.append((name, *texts, common.error_text(s.mesh_error)))
    print_columns([("output", "mean", "deviation", "5%", "median", "95%", "mesh error"), *rows])
    indices = [
        (name, of, shown(s.first_order[of], _LEAST_INDEX), shown(s.total[of], _LEAST_INDEX))
        for name, s in study.statistics.items()
        for of in s.total
    ]
    if indices:
        print()
        print_columns([("output", "parameter", "first order", "total"), *indices])
