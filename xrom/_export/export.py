"""`xrom.export`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._errors import XromError, check_integer, check_positive, warn
from .._options import SolveOptions
from .._runtime.files import StrPath, replacing, writable
from .._runtime.progress import reporter
from .fitting import Fit, fit_outputs
from .fmu import write_fmu
from .record import mesh_errors_of, record_of
from .samples import Source
from .source_code import c_source, python_source

SUFFIXES = (".c", ".py", ".fmu", ".html")


@dataclass(frozen=True, kw_only=True)
class Export:
    """The result of `xrom.export`.

    Attributes:
        path: The file that was written.
        ok: Whether the fit met its tolerance.
        tolerance: That tolerance.
        errors: The fit's worst error against `evaluate` on fresh samples, by output, relative to its largest size.
        mesh_errors: The largest error of the mesh itself at those samples, by output, in its own units.
        checked: The number of those samples.
        valid_share: The part of the box, by volume, in which the file says that it is valid.
        terms: The number of terms in the fit.
        platforms: Those that an FMU has binaries for, of "linux64", "win64" and "darwin64".
    """

    path: Path
    ok: bool
    tolerance: float
    errors: dict[str, float]
    mesh_errors: dict[str, float]
    checked: int
    valid_share: float
    terms: int
    platforms: list[str]


def export(
    rom: ReducedModel,
    path: StrPath,
    *,
    tol: float | None = None,
    max_time: float = 300,
    seed: int = 0,
    max_error: float | None = None,
    allow_unstable: bool = False,
    progress: bool | None = None,
) -> Export:
    """Write a compact fit of a model's outputs, for use where xrom is not installed.

    If the fit misses its tolerance, a warning says so. The file is still written, and says that it is not valid
    wherever its check did not bear it out.

    Args:
        rom: The model.
        path: The file. Its suffix chooses C (.c), Python (.py), an FMU (.fmu) or a web page (.html).
        tol: How far the fit may be from `evaluate`, relative to each output's largest size. The default is the
            model's tolerance.
        max_time: The seconds after which the fit stops growing.
        seed: The seed of its samples.
        max_error: The largest error estimate that is `ok`. The default is the model's tolerance.
        allow_unstable: Whether an unstable steady flow may be `ok`.
        progress: Whether to show progress on standard error. By default it shows on a terminal.

    Returns:
        What was written, and the result of its check.

    Raises:
        XromError: The suffix is unknown, the file cannot be written, or the model has no outputs or no `ok` answers.

    Examples:
        >>> xrom.export(xrom.load("channel.xrom"), "channel_fit.py").ok
        True
    """
    answerer = unwrap_answerer(rom)
    case = answerer.reduced.case
    file = writable(path, SUFFIXES)
    suffix = file.suffix.lower()
    if not case.parameters.names:
        raise XromError("The case has no parameters, so there is nothing to fit. Give one a range, and train again.")
    if not case.outputs and suffix != ".html":
        raise XromError("The case has no outputs to export. Add an [outputs] section, and train again.")
    options = SolveOptions(max_error=max_error, allow_unstable=allow_unstable)
    source = Source(answerer, options, check_integer("seed", seed, 0))
    tol = rom.tolerance if tol is None else check_positive("tol", tol)
    platforms = list[str]()
    with reporter(progress) as report:
        fit = fit_outputs(source, tol, check_positive("max_time", max_time), report)
        record = record_of(answerer, fit, tol, max_error or rom.tolerance)
        report(f"writing {file.name}" + ". The first FMU may take a minute to compile" * (suffix == ".fmu"), None)
        with replacing(file) as temporary:
            if suffix == ".fmu":
                platforms = write_fmu(temporary, file.stem, fit, record, case.parameters.center.tolist())
            elif suffix == ".html":
                from .page import page_text

                temporary.write_text(page_text(source, fit, record, file.stem), "utf-8")
            else:
                temporary.write_text((c_source if suffix == ".c" else python_source)(fit, record), "ascii")
    if not fit.met:
        warn(_miss_in_words(fit, list(case.outputs), tol, record["valid_share_of_the_box"]))
    return Export(
        path=file,
        ok=fit.met,
        tolerance=tol,
        errors=dict(zip(case.outputs, fit.errors.tolist(), strict=True)),
        mesh_errors=dict(zip(case.outputs, mesh_errors_of(fit).max(axis=0).tolist(), strict=True)),
        checked=record["checked_samples"],
        valid_share=record["valid_share_of_the_box"],
        terms=len(fit.series.degrees),
        platforms=platforms,
    )


def _miss_in_words(fit: Fit, outputs: list[str], tol: float, valid_share: float) -> str:
    where = f"in only {np.floor(100 * valid_share):.0f}% of the box" if valid_share else "nowhere"
    if not (fit.errors > tol).any():
        return (
            f"The export could not be told from where the model's answers are not ok, so it is valid {where}. "
            "Train the model further, or raise max_error."
        )
    return (
        f"The fit misses its tolerance of {tol:g}: {outputs[fit.errors.argmax()]} is off by up to "
        f"{fit.errors.max():.2g} of its largest size. So the export is valid {where}. Give it a larger tol (--tol), "
        "or train on narrower ranges."
    )
