"""The command that fits parameters to measurements: `calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

import xrom

from .._errors import XromError, brief
from . import common
from .common import note, print_columns

if TYPE_CHECKING:
    from .._studies.calibration.result import Calibration


def _sigmas(texts: list[str]) -> dict[str, float | str]:
    """Return each output's sigma from the options' `texts`: a number, or the text of a percentage."""
    sigmas: dict[str, float | str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        try:
            number = float(value.removesuffix("%"))
        except ValueError:
            name = ""
        if not name or name in sigmas:
            raise XromError(f"--sigma {brief(text)}: write NAME=VALUE or NAME=2%, once for each output.")
        sigmas[name] = value if value.endswith("%") else number
    return sigmas


def calibrate(
    model: common.Model,
    table: Annotated[Path, Argument(help="A row for each run: the parameters that it set, and the outputs measured.")],
    sigma: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE", help="An output's standard deviation, or a percentage such as 2%. Repeat for more."
        ),
    ] = None,
    fix: common.Fix = None,
    inputs: Annotated[
        list[str] | None,
        Option("--input", metavar="[NAME=]DISTRIBUTION", help="A prior, as for uq.  [default: uniform]"),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="The stem of the .csv and .png files.  [default: MODEL-fit, here]")
    ] = None,
    seed: common.Seed = 0,
    max_error: common.MaxError = None,
    allow_unstable: common.AllowUnstable = False,
    encoding: common.Encoding = None,
    decimal: common.Decimal = None,
    quiet: common.Quiet = False,
) -> None:
    """Fit parameters to measurements, with their uncertainty."""
    files = common.files_with_stem(output, f"{model.stem}-fit", (".csv", ".png"), [model, table])
    with common.interruptible():
        fit = xrom.calibrate(
            xrom.load(model),
            table,
            sigma=_sigmas(sigma or []),
            fix=common.parse_fixed(fix),
            inputs=common.parse_inputs(inputs),
            seed=seed,
            max_error=max_error,
            allow_unstable=allow_unstable,
            encoding=encoding,
            decimal=decimal,
            progress=False if quiet else None,
        )
    _print_calibration(fit)
    for file in files:
        fit.save(file)
    note(f"wrote {' and '.join(map(str, files))}")
    if not fit.ok:
        raise Exit(1)


def _print_calibration(fit: "Calibration") -> None:
    """Print the fitted parameters, their correlations and the residuals."""
    import numpy as np

    rows = [("parameter", "best", "mean +- deviation", "95% interval")]
    for name, best in fit.best.items():
        deviation = fit.deviation[name]
        digits = int(np.clip(np.log10((abs(best) + deviation) / (deviation + 1e-300)) + 2.5, 2, 12))
        low, high = fit.interval[name]
        interval = f"{low:.{digits}g} to {high:.{digits}g}"
        rows.append((name, f"{best:.{digits}g}", common.with_interval(fit.mean[name], deviation), interval))
    print_columns(rows)
    if len(fit.best) > 1:
        print()
        table = [(name, *(f"{value:5.2f}" for value in row.values())) for name, row in fit.correlations.items()]
        print_columns([("correlation", *fit.best), *table])

    print()
    rows = [("output", "measurements", "rms residual", "largest, in uncertainties")]
    for name, residuals in fit.residuals.items():
        count = np.isfinite(residuals).sum()
        scaled = np.nan_to_num(residuals / fit.uncertainties[name])
        worst = abs(scaled).argmax()
        typical = np.sqrt(np.nansum(residuals**2) / max(count, 1))
        rows.append((name, str(count), f"{typical:.2g}", f"{scaled[worst]:.1f} in run {worst + 1}"))
    print_columns(rows)
    print(f"\nchi-square {fit.chi_square:.3g} on {max(fit.degrees_of_freedom, 0)} degrees of freedom")
