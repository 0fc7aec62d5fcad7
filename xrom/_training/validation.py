"""Testing the finished model, with its hyper-reduction, on fresh samples."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._case.results import magnitudes, reported
from .._checks.stability import UNSTABLE, surveyed_stability
from .._full_model.errors import Errors, infinite_for_nan
from .._full_model.scales import OutputSizes, relative
from .._runtime.threads import slices
from .._types import Array
from .clock import VALIDATION
from .run import TrainingRun
from .verdict import Validation

_TRUSTED = 0.01  # A flow this accurate may set an output's scale.
_SPOT_CHECKS = 64  # samples that get the careful estimate whatever the screen says
_DOUBTFUL = 0.5  # of the tolerance
_SIGNIFICANT = 0.05  # of the tolerance. Smaller errors say little of the screen.
_UNRELIABLE = 2.5  # A screen that often falls short by this factor is of no use.


class Examined(NamedTuple):
    """What a model made of some samples."""

    errors: Errors
    raw_outputs: Array  # (samples, outputs)
    seconds: float = 0.0  # of the reduced solves
    checking_seconds: float = 0.0  # that the estimate on the mesh would take for them all


def confirmed(training: TrainingRun, screened: Errors, careful: Callable[[Array], Errors]) -> tuple[Errors, float]:
    """Return some errors that were `screened`, with the `careful` estimate in place of some, and its seconds for each.

    That is spent on samples from all over the batch, on those with no estimate, and on the doubtful until the
    verdict is plain. If the first show that the screen cannot be trusted, it is spent on them all.
    """
    scales = training.state.output_scales
    tol = training.tolerance
    worst = screened.worst(scales)
    spaced = np.unique(np.linspace(0, len(worst) - 1, _SPOT_CHECKS).astype(int))
    first = np.union1d(spaced, np.flatnonzero(~np.isfinite(worst)))
    start = time.perf_counter()
    errors = screened.with_rows(first, careful(first))

    found = infinite_for_nan(errors.worst(scales))[spaced]
    telling = (found > _SIGNIFICANT * tol) & np.isfinite(worst[spaced])
    ratios = np.append(relative(found, worst[spaced])[telling], 1.0)
    shortfall = max(1.0, np.quantile(ratios, 0.9, method="higher"))
    others = np.setdiff1d(np.arange(len(worst)), first)
    doubtful = others[worst[others] > _DOUBTFUL * tol / shortfall] if shortfall <= _UNRELIABLE else others
    checked = len(first)
    worst_first = doubtful[np.argsort(-worst[doubtful], kind="stable")]
    for chunk in slices(len(doubtful), _SPOT_CHECKS) if len(doubtful) else ():
        rows = np.sort(worst_first[chunk])
        errors.put(rows, careful(rows))
        checked += len(rows)
        is_settled = worst[worst_first[chunk.stop :]].max(initial=0) <= tol / shortfall
        has_failed = np.count_nonzero(~(errors.at(rows).worst(scales) <= tol)) > len(rows) / 2
        if shortfall <= _UNRELIABLE and (is_settled or has_failed):
            break
    return errors, (time.perf_counter() - start) / checked


def _with_largest(sizes: OutputSizes, found: Array, errors: Errors) -> OutputSizes:
    """Return `sizes`, raised to the magnitudes `found` (samples, outputs) in reduced flows, where those are sure."""
    trusted = errors.worst_field() < _TRUSTED
    sure = np.nan_to_num(found - errors.outputs, neginf=0)[trusted].max(axis=0, initial=0)
    nonzero = (sizes.largest > 0) | (sure > sizes.floors)  # A reduced flow gives a zero output a small value.
    return sizes._replace(largest=np.where(nonzero, np.maximum(sizes.largest, sure), 0))


def validate(training: TrainingRun, values: Array, examine: Callable[[Array], Examined]) -> Validation:
    """Examine a model at the samples `values`, for as long as there is time. The outputs' scales may grow.

    Samples that are known to be unstable are left out, unless all are.
    """
    case = training.model.case
    unstable = surveyed_stability(training.state.stability, case.parameters, values) == UNSTABLE
    values = values if unstable.all() else values[~unstable]
    parts = [examine(values[chunk]) for chunk in training.clock.batches(len(values), VALIDATION)]
    errors = Errors.joined([part.errors for part in parts])
    raw = np.concatenate([part.raw_outputs for part in parts])
    examined = values[: len(raw)]
    sizes = _with_largest(training.state.output_sizes, magnitudes(case, examined, raw), errors)
    training.update(output_sizes=sizes)
    return Validation(
        values=examined,
        errors=infinite_for_nan(errors.relative(sizes.scales)),
        outputs=reported(case, examined, raw),
        seconds=sum(part.seconds for part in parts) / len(examined),
        checked_seconds=sum(part.seconds + part.checking_seconds for part in parts) / len(examined),
        whole=len(examined) == len(values),
    )
