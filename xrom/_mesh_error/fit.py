"""Fitting the mesh's error over the box, from a few samples.

Errors range over decades, so their logarithms are fitted: by a plane and some smooth bumps, as a Gaussian process.
Each output takes the form of fit that best foretells the samples that are left out of it, one at a time.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from .._case.case import Case
from .._online.mesh_errors import bumps
from .._records.mesh_survey import MeshSurvey
from .._types import Array
from .comparison import Finding

_LENGTH = 0.3  # of the unit box's diagonal
_LEVEL_VARIANCE = 100.0  # of a logarithm. The slopes' variance is 1.
_BUMP_VARIANCES = (0.1, 1.0, 10.0)
_NOISE_VARIANCES = (0.003, 0.1, 1.0)
_ROUNDING = 1e-9  # of an output's scale
_DIP = 0.1  # of the median. An error that changes its sign is not taken to fall below this.
_CAUTION = 0.3  # standard deviations, by which the fit is raised. Too small an estimate is the worse fault.


class _Fit(NamedTuple):
    """One output's fit."""

    misfit: float  # the root mean square of the logarithm's error, at samples that are left out
    offset: float
    slopes: Array
    weights: Array
    power: float


def fitted_survey(case: Case, findings: list[Finding], output_scales: Array, remarks: list[str]) -> MeshSurvey:
    """Return the survey that some `findings` make. Those whose finer flow was not found are left out."""
    m = len(case.parameters.names)
    findings = [finding for finding in findings if np.isfinite(finding.changes).any()]
    if not findings:
        return replace(MeshSurvey.unsurveyed(case), remarks=tuple(remarks))
    centers = case.parameters.spread(np.array([finding.point for finding in findings]))
    length = _LENGTH * np.sqrt(m)
    floors = _ROUNDING * output_scales + 1e-30
    outputs = np.nan_to_num([finding.outputs for finding in findings])
    signed_errors = np.nan_to_num([finding.signed_errors for finding in findings])
    least = np.maximum(abs(outputs).min(axis=0) / 2, floors)
    fits = [
        _best_fit(centers, length, signed_errors[:, column], outputs[:, column], floors[column])
        for column in range(len(case.outputs))
    ]
    return MeshSurvey(
        centers=centers,
        length=float(length),
        offsets=np.array([fit.offset + _CAUTION * min(fit.misfit, 2.0) for fit in fits]),
        slopes=np.column_stack([fit.slopes for fit in fits]),
        weights=np.column_stack([fit.weights for fit in fits]),
        powers=np.array([fit.power for fit in fits]),
        least=least,
        divergent=np.flatnonzero(np.any([finding.divergent for finding in findings], axis=0)),
        remarks=tuple(remarks),
    )


def _keeps_sign(values: Array) -> bool:
    return bool((values > 0).all() or (values < 0).all())


def _best_fit(centers: Array, length: float, signed_errors: Array, outputs: Array, floor: float) -> _Fit:
    """Return the best fit to one output's errors (samples,), at the `centers` (samples, m)."""
    errors = np.maximum(abs(signed_errors), floor)
    may_scale = _keeps_sign(outputs) and abs(outputs).min() > floor
    fits = []
    for power in (0.0, 1.0) if may_scale else (0.0,):
        ratios = errors / abs(outputs) ** power
        if not _keeps_sign(signed_errors):
            ratios = np.maximum(ratios, _DIP * np.median(ratios))
        for variances in product(_BUMP_VARIANCES, _NOISE_VARIANCES):
            fits.append(_fit(centers, length, np.log(ratios), power, *variances))
    return min(fits, key=lambda fit: fit.misfit)


def _fit(centers: Array, length: float, logarithms: Array, power: float, bump: float, noise: float) -> _Fit:
    """Return the Gaussian process through some `logarithms`, with the variances of its bumps and its noise."""
    offsets = centers - 0.5
    covariance = _LEVEL_VARIANCE + offsets @ offsets.T + bump * bumps(np, centers, centers, length)
    inverse = np.linalg.inv(covariance + noise * np.eye(len(centers)))
    mean = logarithms.mean()
    shares = inverse @ (logarithms - mean)
    left_out_errors = shares / inverse.diagonal()
    slopes = offsets.T @ shares
    return _Fit(
        misfit=float(np.sqrt(np.mean(left_out_errors**2))),
        offset=mean + _LEVEL_VARIANCE * shares.sum() - 0.5 * slopes.sum(),
        slopes=slopes,
        weights=bump * shares,
        power=power,
    )
