"""The commands that start from a mesh or a case: `init`, `full` and `train`."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import xrom

from .._errors import XromError, listing
from .._options import DEFAULTS, TOLERANCE
from .._runtime.files import replacing, writable
from . import common
from .common import note


def init(
    mesh: Annotated[Path, Argument(help="A mesh file, or the folder of an OpenFOAM case.")],
    output: Annotated[Path, Option("--output", "-o", help="The case file. Its picture goes beside it.")] = Path(
        "case.toml"
    ),
    zoom: common.Zoom = None,
) -> None:
    """Write a case file for a mesh, and draw its names."""
    from .._case.loading import mesh_with_roles
    from .._pictures.mesh import draw_mesh
    from .._writers.template import case_template

    output = writable(output, (".toml",))
    picture = writable(output.with_name(f"{output.stem}-mesh.png"))
    if output.exists():
        raise XromError(f"{output} exists, and may hold your work. Name another with -o, or delete it.")
    read, roles = mesh_with_roles(mesh)
    place = mesh.expanduser().resolve()
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        place = Path(os.path.relpath(place, output.resolve().parent))
    draw_mesh(read, picture, common.parse_zoom(zoom, picture, read))
    with replacing(output) as temporary:
        temporary.write_text(case_template(read, place.as_posix(), roles), "utf-8")
    note(f"wrote {output} and {picture}. The conditions are guesses from the types and the names: check them.")


def full(
    case: Annotated[str, Argument(help="A case file, or `cavity`.")],
    at: common.At = None,
    output: Annotated[Path | None, Option("--output", "-o", help="The flow, as .vtu, .png or .npz.")] = None,
    zoom: common.Zoom = None,
    n: common.Intervals = None,
    blocks: common.Blocks = None,
    method: Annotated[str, Option(help="auto, picard (the paper's Algorithm 2) or newton.")] = DEFAULTS.method,
    tol: Annotated[float, Option(help="The relative residual to reach.")] = DEFAULTS.tol,
    max_iterations: Annotated[int | None, Option(help="The most nonlinear steps.")] = None,
    extrapolate: common.Extrapolate = False,
    allow_unstable: Annotated[bool, Option("--allow-unstable", help="Do not check that the flow is stable.")] = False,
    mesh_error: Annotated[bool, Option("--mesh-error", help="Estimate each output's error from the mesh.")] = False,
    quiet: common.Quiet = False,
) -> None:
    """Solve the full model once, and print its outputs."""
    from .._api.problem import unwrap_problem
    from .._full_model.model import is_long
    from .._writers.flows import SUFFIXES

    if output is not None:
        writable(output, SUFFIXES)
    problem = common.open_case(case, n, blocks)
    window = common.parse_zoom(zoom, output, unwrap_problem(problem).case.mesh)
    if at is None and problem.parameter_names:
        raise XromError(f"Give the parameters with --at: {listing(problem.parameter_names)}.")
    point = common.parse_point(at) if at else ()
    start = time.perf_counter()
    shown = not quiet and is_long(unwrap_problem(problem), 1)
    flow = problem.solve(
        point, tol, method=method, max_iterations=max_iterations, extrapolate=extrapolate, progress=shown
    )
    if not flow.converged:
        raise Exit(1)
    elapsed = common.duration(time.perf_counter() - start)
    print(f"converged in {flow.iterations} iterations and {elapsed}, residual {flow.residual():.1e}")
    if mesh_error:
        errors = flow.mesh_error_estimates()
        rows = [(name, common.with_error(float(value), float(errors[name]))) for name, value in flow.outputs().items()]
        common.print_columns([("output", "value +- mesh error"), *rows])
    else:
        common.print_columns((name, f"{value:.10g}") for name, value in flow.outputs().items())
    if output is not None:
        flow.save(output, zoom=window)
        note(f"wrote {output}")
    if shown and not allow_unstable:
        note("checking that the flow is stable; --allow-unstable skips this")
    if allow_unstable or (flow.linear_iterations and flow.ok):  # The status needs only the rate's sign.
        return
    if (rate := flow.growth_rate()) > 0:
        note(f"warning: This steady flow is unstable, with a growth rate of {rate:.3g}. A real fluid would leave it.")


def train(
    case: Annotated[str, Argument(help="A case file, `cavity`, or a model file to train further.")],
    output: Annotated[Path, Option("--output", "-o", help="The model file to write.")],
    n: common.Intervals = None,
    blocks: common.Blocks = None,
    preset: Annotated[str, Option(help="default (the whole box) or paper (Algorithm 5).")] = "default",
    seed: common.Seed = 0,
    tol: Annotated[
        float | None,
        Option(help="The error to reach (1e-3); an output's is relative to its largest value. Paper: eta (1e-4)."),
    ] = None,
    mesh_tol: Annotated[
        float | None, Option(help="First refine the mesh to this error, as `xrom refine` does.")
    ] = None,
    sampling: Annotated[str | None, Option(help="mixed, uniform or log-uniform.")] = None,
    samples: Annotated[Path | None, Option(help="A table of your own samples, in place of --sampling.")] = None,
    encoding: common.Encoding = None,
    decimal: common.Decimal = None,
    strategy: Annotated[str | None, Option(help="adaptive, random or greedy.")] = None,
    n_trial: Annotated[int | None, Option(help="Trial samples for random and greedy (2000).")] = None,
    nonlinear_snapshots: Annotated[str | None, Option(help="auto, full-ks, full-trial or mixed.")] = None,
    points: Annotated[str | None, Option(help="deim, qdeim or gappy.")] = None,
    n_deim: Annotated[int | None, Option(help="The size of the nonlinear basis.")] = None,
    n_points: Annotated[int | None, Option(help="The number of points for gappy POD.")] = None,
    max_snapshots: Annotated[int | None, Option(help="A budget of snapshots (2000).")] = None,
    max_memory: Annotated[float | None, Option(help="A budget in GB (the machine's memory).")] = None,
    max_time: Annotated[float | None, Option(help="A budget in seconds, for the whole run.")] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from OUTPUT.checkpoint.")] = False,
    workers: common.Workers = 1,
    scheduler: common.Scheduler = None,
    quiet: common.Quiet = False,
) -> None:
    """Train a reduced model."""
    started = time.monotonic()
    import h5py

    from .._runtime.parallel import dask_client
    from .inspect import describe

    is_built_in = case == "cavity" or n is not None or blocks is not None
    further = not is_built_in and (case.endswith(".xrom") or h5py.is_hdf5(case))
    inputs = [samples] if further else [case, samples]  # A model that is trained further may be replaced.
    output = writable(output, inputs=[path for path in inputs if path])
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    if checkpoint.exists() and not resume:
        raise XromError(f"{checkpoint} holds an unfinished training. Add --resume to go on with it, or delete it.")
    start: Any = xrom.load(case) if further else common.open_case(case, n, blocks)
    given = samples and _read_samples(samples, start.problem if further else start, encoding, decimal)
    if max_time is not None and max_time > 0:  # Reading the case is part of the run.
        max_time = max(1e-3, round(max_time - (time.monotonic() - started), 3))
    with common.interruptible():
        with dask_client(scheduler) as client:
            rom = xrom.train(
                start,
                preset=preset,
                seed=seed,
                tol=tol,
                sampling=sampling,
                samples=given,
                strategy=strategy,
                n_trial=n_trial,
                nonlinear_snapshots=nonlinear_snapshots,
                points=points,
                n_deim=n_deim,
                n_points=n_points,
                max_snapshots=max_snapshots,
                max_memory=max_memory,
                max_time=max_time,
                checkpoint=checkpoint,
                resume=resume,
                workers=workers,
                executor=client,
                progress=not quiet,
                mesh_tol=mesh_tol,
            )
        rom.save(output)
    checkpoint.unlink(missing_ok=True)
    describe(rom)
    note(f"wrote {output}")
    if _fell_short(rom, preset, tol, further=further):
        raise Exit(1)


def _fell_short(rom: "xrom.ReducedModel", preset: str | None, tol: float | None, *, further: bool) -> bool:
    """Return whether a training did not give what was asked, so that the exit status must say so."""
    report = rom.info()
    if report["failed_solves"]:
        return True
    if preset == "paper":
        return bool(report["stopped_early"])
    is_the_model_as_it_was = further and rom.tolerance > (tol or TOLERANCE)
    return is_the_model_as_it_was or not report["validation"]["passed"]


def _read_samples(path: Path, problem: "xrom.Problem", encoding: str | None, decimal: str | None) -> Any:
    """Return the samples (B, m) in a table. A row that cannot be read is an error."""
    import numpy as np

    from .._readers.table import open_table

    blocks = list(open_table(path, problem.parameter_names, encoding, decimal).blocks(4096))
    for block in blocks:
        for fault in block.faults.values():
            raise XromError(f"{path}, {fault}. Correct that row, or remove it.")
    return np.vstack([block.values for block in blocks])
