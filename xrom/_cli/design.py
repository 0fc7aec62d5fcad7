"""The commands for finding a design: `explore`, `optimize` and `pareto`."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import xrom

from .._errors import XromError, counted
from . import common
from .common import note, print_columns

if TYPE_CHECKING:
    from .._studies.front import Front
    from .._studies.optimize import Optimum


def explore(
    model: common.Model,
    port: Annotated[
        int, Option(help="The port, on this machine only.  [default: any free one]", show_default=False)
    ] = 0,
    browser: Annotated[bool, Option(help="Open the page in your browser.")] = True,
) -> None:
    """Drag sliders and watch the flow, in your browser."""
    import threading
    import webbrowser

    from .._explorer.answers import Explorer
    from .._explorer.server import Server

    with common.interruptible(), Server(Explorer(xrom.load(model), model.name), port) as server:
        print(server.address, flush=True)
        note("Press Ctrl-C to stop.")
        if browser:  # A browser in the terminal would not return.
            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        server.serve_forever()


def optimize(
    model: common.Model,
    minimize: Annotated[
        list[str] | None, Option(metavar="EXPR", help="An expression of outputs and parameters.")
    ] = None,
    maximize: Annotated[list[str] | None, Option(metavar="EXPR", help="In place of --minimize.")] = None,
    subject_to: common.SubjectTo = None,
    fix: common.Fix = None,
    starts: Annotated[int, Option(help="The most local searches.")] = 8,
    seed: common.Seed = 0,
    max_error: common.MaxError = None,
    allow_unstable: common.AllowUnstable = False,
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False,
    quiet: common.Quiet = False,
) -> None:
    """Find the best parameters, and check the result with the full model."""
    from .._studies.searching import NoOptimumError
    from .._writers.plain import plain

    if len(minimize or []) + len(maximize or []) > 1:
        raise XromError(
            'Give one expression to minimize, or one to maximize. For several, weigh them, as in "drag + 0.1 * lift", '
            "bound all but one with --subject-to, or see the trade-off with `xrom pareto`."
        )
    least = minimize[0] if minimize else None
    greatest = maximize[0] if maximize else None
    fixed = common.parse_fixed(fix)
    try:
        with common.interruptible():
            best = xrom.optimize(
                xrom.load(model),
                least,
                maximize=greatest,
                subject_to=subject_to or (),
                fix=fixed,
                starts=starts,
                seed=seed,
                max_error=max_error,
                allow_unstable=allow_unstable,
                progress=False if quiet else None,
            )
    except NoOptimumError as error:
        note(str(error))
        raise Exit(1) from None
    if as_json:
        print(json.dumps(plain(asdict(best)) | {"ok": best.ok}, indent=1))
    else:
        _print_optimum(best, f"least {least}" if greatest is None else f"greatest {greatest}", fixed)
    if not best.ok:
        raise Exit(1)


def _with_both_errors(value: float, full_value: float, mesh_error: float) -> tuple[str, str]:
    """Return the reduced and the full model's values as text, each with all the error that is known of it."""
    model_error = abs(value - full_value) if math.isfinite(full_value) else 0.0
    return common.with_error(value, model_error + mesh_error), common.with_error(full_value, mesh_error)


def _print_optimum(best: "Optimum", goal: str, fixed: dict[str, float]) -> None:
    """Print the best parameters and their outputs."""

    def shown(value: float) -> str:
        return f"{value:.6g}" if math.isfinite(value) else "none"

    remarks = dict.fromkeys(fixed, "fixed") | {name: f"at its {end} bound" for name, end in best.active_bounds.items()}
    ours, theirs = _with_both_errors(best.objective, best.full_objective, best.objective_mesh_error)
    print(f"{goal}: {ours} (full model: {theirs})\n")
    rows = [(name, shown(value), remarks.get(name, "")) for name, value in best.parameters.items()]
    print_columns([("parameter", "value", ""), *rows])
    if best.outputs:
        print()
        table = [("output", "value", "full model", "mesh error")]
        for name, value in best.outputs.items():
            mesh_error = best.mesh_errors[name]
            ours, theirs = _with_both_errors(value, best.full_outputs[name], mesh_error)
            table.append((name, ours, theirs, common.error_text(mesh_error)))
        print_columns(table)
    if best.active_constraints or best.active_bounds:
        print()
    for text in best.active_constraints:
        print(f"active constraint: {text}")
    if best.active_bounds:
        print("A bound is active: a model trained on a wider range may do better.")


def pareto(
    model: common.Model,
    minimize: Annotated[
        list[str] | None, Option(metavar="EXPR", help="An objective. Give two or three in all.")
    ] = None,
    maximize: Annotated[list[str] | None, Option(metavar="EXPR", help="Another.")] = None,
    subject_to: common.SubjectTo = None,
    fix: common.Fix = None,
    points: Annotated[int, Option(help="How many, spread evenly along the front.")] = 50,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The stem of the .csv and .png files.  [default: MODEL-front, here]")
    ] = None,
    seed: common.Seed = 0,
    max_error: common.MaxError = None,
    allow_unstable: common.AllowUnstable = False,
    quiet: common.Quiet = False,
) -> None:
    """Find the best trade-offs between two or three objectives."""
    from .._studies.searching import NoOptimumError

    files = common.files_with_stem(output, f"{model.stem}-front", (".csv", ".png"), [model])
    try:
        with common.interruptible():
            front = xrom.pareto(
                xrom.load(model),
                minimize or (),
                maximize or (),
                subject_to=subject_to or (),
                fix=common.parse_fixed(fix),
                points=points,
                seed=seed,
                max_error=max_error,
                allow_unstable=allow_unstable,
                progress=False if quiet else None,
            )
    except NoOptimumError as error:
        note(str(error))
        raise Exit(1) from None
    _print_front(front)
    for file in files:
        front.save(file)
    note(f"wrote {' and '.join(map(str, files))}")
    if not front.ok:
        raise Exit(1)


def _print_front(front: "Front") -> None:
    """Print the points of a front that the full model has checked."""
    print(f"{counted(len(front), 'point')}, all ok. These were also solved in full:\n")
    rows = [("point", *(str(number + 1) for number in front.checked))]
    for name, values in (front.objectives | front.parameters | front.outputs).items():
        cells = [f"{value:.6g}" for value in values[front.checked]]
        if name in front.full_outputs:
            cells = [f"{cell} (full {full:.6g})" for cell, full in zip(cells, front.full_outputs[name], strict=True)]
        rows.append((name, *cells))
    print_columns(rows)
