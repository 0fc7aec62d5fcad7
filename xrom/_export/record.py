"""What every exported file says of itself, and the filling of its template."""

from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from .._checks.status import Answerer
from .._types import Array
from .._version import __version__
from .._writers.plain import plain
from .fitting import Fit

TEMPLATES = Path(__file__).with_name("templates")

Record = dict[str, Any]
"""Plain data, as JSON can hold it. docs/export.md describes its keys."""


def filled(template: str, **parts: object) -> str:
    """Return the text of a template's file, with its `parts` put in. Nothing within a part is replaced."""
    return Template((TEMPLATES / template).read_text("utf-8")).substitute(parts)


def gap_table(fit: Fit) -> Array:
    """Return each gap's centre and then its radius: (gaps, m + 1)."""
    return np.column_stack([fit.gaps.centers, fit.gaps.radii])


def mesh_errors_of(fit: Fit) -> Array:
    """Return the mesh's errors (samples, outputs) at the checked samples that are ok. With none, it is a row of NaN."""
    _, _, errors, ok, _ = fit.check.samples
    return errors[ok] if ok.any() else np.full((1, errors.shape[1]), np.nan)


def record_of(answerer: Answerer, fit: Fit, tol: float, model_tolerance: float) -> Record:
    """Return the record of a model's `fit`."""
    case = answerer.reduced.case
    mesh_errors = mesh_errors_of(fit)
    outputs = [
        {
            "name": name,
            "scale": answerer.checker.output_scales[i],
            "fit_error": fit.errors[i],
            "typical_mesh_error": np.median(mesh_errors[:, i]),
            "worst_mesh_error": mesh_errors[:, i].max(),
        }
        for i, name in enumerate(case.outputs)
    ]
    bounds = zip(case.parameters.names, case.parameters.bounds, strict=True)
    record = {
        "xrom": __version__,
        "parameters": [{"name": name, "low": low, "high": high} for name, (low, high) in bounds],
        "outputs": outputs,
        "model_tolerance": model_tolerance,
        "fit_tolerance": tol,
        "fit_meets_its_tolerance": fit.met,
        "checked_samples": len(fit.check.vouched),
        "borderline_samples": fit.check.borderline,
        "valid_share_of_the_box": fit.gaps.share_outside(),
    }
    return plain(record)
