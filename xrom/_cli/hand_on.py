"""The command that hands a model on: `export`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import xrom

from .._runtime.files import writable
from . import common
from .common import note


def export(
    model: common.Model,
    output: Annotated[Path, Option("--output", "-o", help="The file: .c, .py, .fmu or .html.")],
    tol: Annotated[
        float | None, Option(help="The fit's error, relative to an output's largest value.  [default: the model's]")
    ] = None,
    max_time: Annotated[float, Option(help="The seconds after which the fit stops growing.")] = 300,
    seed: common.Seed = 0,
    max_error: common.MaxError = None,
    allow_unstable: common.AllowUnstable = False,
    quiet: common.Quiet = False,
) -> None:
    """Write the outputs as C, Python, an FMU or a web page, for use without xrom."""
    from .._export.compilers import EXTRA, SUFFIXES

    writable(output, inputs=[model])
    with common.interruptible():
        result = xrom.export(
            xrom.load(model),
            output,
            tol=tol,
            max_time=max_time,
            seed=seed,
            max_error=max_error,
            allow_unstable=allow_unstable,
            progress=False if quiet else None,
        )
    rows = [
        (name, f"{error:.1e}", common.error_text(result.mesh_errors[name])) for name, error in result.errors.items()
    ]
    common.print_columns([("output", "fit's error (relative)", "mesh's error (absolute)"), *rows])
    print(f"\ntolerance {result.tolerance:g}: {'met' if result.ok else 'missed'} on {result.checked:,} fresh samples")
    print(f"{result.terms:,} terms, valid in {int(1000 * result.valid_share) / 10:g}% of the box")
    if result.platforms:
        more = "" if len(result.platforms) == len(SUFFIXES) else f". {EXTRA}"
        print(f"binaries: {', '.join(result.platforms)}{more}")
    note(f"wrote {output} ({output.stat().st_size / 1e6:.2g} MB)")
    if not result.ok:
        raise Exit(1)
