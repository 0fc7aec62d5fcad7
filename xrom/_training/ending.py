"""The end of every training: keep the better of the new model and any earlier one, time it, and say what there is."""

import time
from typing import Any

import numpy as np

from .._backends.numpy import NumPyBackend
from .._case.case import Case
from .._checks.status import Answerer
from .._expressions.expression import names_in
from .._full_model.errors import infinite_for_nan
from .._full_model.scales import OutputSizes
from .._options import DEFAULTS
from .._records.trained import FORMAT_VERSION, Record
from .._reduced.models import reduced_model
from .._reduced.reduced import Request
from .._types import Array
from .advice import advise, advise_on_the_mesh, describe_stop, explain_no_gain
from .clock import END, PATCHES
from .cycles import Built
from .mesh_survey import with_mesh_survey
from .run import TrainingRun
from .verdict import Validation

_COMPARED = 128  # samples on which two models are compared
_FEW = 16  # samples, below which their quantiles and times say little
_TIMED = (4, 16, 64, 256)  # the sizes of the batches that are timed
_TIMING_SECONDS = 0.2  # The batches grow until one takes this long,
_TELLING = 64  # and has so many samples,
_MOST_TIMING_SECONDS = 2.0  # or takes this long.
_WIDE = 2.0  # decades
_ROUNDING = 1e-13  # of an output's largest value. A smaller one is a zero.
_LESS_ACCURATE = 10  # times the tolerance, relative to the value itself


def _earlier_errors(training: TrainingRun, earlier: Answerer, values: Array) -> Array:
    """Return the earlier model's worst relative error at the first of `values`, or at all if there is time."""
    request = earlier.reduced.request(DEFAULTS, estimate=True)
    chunks = training.clock.batches(len(values), END)
    errors = [earlier.answer(values[chunk], request).errors().worst(training.state.output_scales) for chunk in chunks]
    return infinite_for_nan(np.concatenate(errors))


def _is_more_accurate(training: TrainingRun, validation: Validation, earlier: Answerer) -> bool:
    """Return whether the new model beats the `earlier` one on the same samples. If those are few, it must on each."""
    rows = np.random.default_rng(0).permutation(len(validation.values))[:_COMPARED]
    old = _earlier_errors(training, earlier, validation.values[rows])
    new = validation.worst[rows[: len(old)]]
    if len(old) < _FEW:
        return bool((new <= old).all())
    levels = [0.5, 0.9, 1]
    return bool((np.quantile(new, levels, method="higher") <= np.quantile(old, levels, method="higher")).all())


def _is_better(training: TrainingRun, built: Built, new: Answerer, earlier: Answerer) -> bool:
    old = earlier.reduced
    passed = built.validation.passed(training.tolerance)
    promised_as_much = old.trained.report["validation"]["passed"] and old.tolerance <= training.tolerance
    if passed and not (promised_as_much and old.trained.trained_format == FORMAT_VERSION):
        return True
    lost_its_speed = built.stop == "time" and old.quick_routes and not new.reduced.quick_routes
    return not lost_its_speed and _is_more_accurate(training, built.validation, earlier)


def _timed(model: Answerer, values: Array, request: Request) -> float:
    start = time.perf_counter()
    model.answer(values, request).status()
    return time.perf_counter() - start


def _seconds_for_an_answer(training: TrainingRun, validation: Validation, model: Answerer) -> float:
    """Return the time of a checked answer in a batch. The paper's preset is timed as there, with no checks."""
    if training.by_eta:
        return validation.seconds
    if not (model.reduced.quick_routes or training.state.stability.branching):
        return validation.checked_seconds  # Validation checked them just as a user's are.
    if training.clock.affordable(_FEW, validation.checked_seconds, END) < _FEW:
        return validation.seconds if model.reduced.quick_routes else validation.checked_seconds
    request = model.reduced.request(DEFAULTS, estimate=True, quick=True)
    for count in _TIMED:
        values = validation.values[:count]
        seconds = _timed(model, values, request)
        if seconds > _TIMING_SECONDS:  # Some route may have been set up for the first time.
            seconds = _timed(model, values, request)
        # Among a few samples, one that needs the mesh would decide the mean.
        may_be_chance = count < _TELLING and seconds < _MOST_TIMING_SECONDS and training.clock.left(END) > 8 * seconds
        if seconds > _TIMING_SECONDS and not may_be_chance:
            break
    return seconds / len(values)


def _span(values: Array, errors: Array, tol: float) -> dict[str, Any] | None:
    """Return how many decades one output spans and whether its small values are poor; or None if it is not wide."""
    if not len(values) or not np.isfinite(values).all():
        return None
    sign = np.sign(values[abs(values).argmax()])
    smallest = abs(values).min()
    largest = abs(values).max()
    keeps_sign = smallest > _ROUNDING * largest and (sign * values > -2 * errors).all()
    if not keeps_sign or largest < 10**_WIDE * smallest:
        return None
    poor = (errors > _LESS_ACCURATE * tol * abs(values)).any()
    return {"decades": float(np.log10(largest / smallest)), "sign": int(sign), "poor": bool(poor)}


def _wide_outputs(case: Case, validation: Validation, sizes: OutputSizes, tol: float) -> dict[str, Any]:
    """Return the spans of the outputs that keep their sign over decades, unless their logarithm is an output too."""
    logarithms = [output.text for output in case.outputs.values() if output.text.lstrip().startswith("log")]
    mended = {name for text in logarithms for name in names_in(text)}
    solved = np.isfinite(validation.worst)
    spans = {}
    for column, name in enumerate(case.outputs):
        if name not in mended and not sizes.zeros[column]:
            errors = validation.errors[solved, len(case.layout) + column] * sizes.scales[column]
            spans[name] = _span(validation.outputs[solved, column], errors, tol)
    return {name: span for name, span in spans.items() if span}


def conclude(training: TrainingRun, built: Built, earlier: Answerer | None) -> Record:
    """Return the model to hand over. The `earlier` one, if this is training further, must be on NumPy."""
    trained, validation, stop = built
    state = training.state
    report = trained.report
    model = Answerer(reduced_model(trained, NumPyBackend(), training.model))
    if not (stop or training.by_eta or model.reduced.quick_routes) and training.clock.left(PATCHES) <= 0:
        stop = "time"  # It ran out in the last stage, which makes the answers quick.
        report["stopped_early"] = describe_stop(stop, training.options)
    if earlier is not None and not _is_better(training, built._replace(stop=stop), model, earlier):
        if stop or not validation.passed(training.tolerance):
            explain_no_gain(stop, training.options)
        return _surveyed_as_it_was(training, earlier.reduced.trained)
    report["speedup"] = None
    if state.full_seconds:
        report["speedup"] = float(np.median(state.full_seconds)) / _seconds_for_an_answer(training, validation, model)
    report["wide_outputs"] = {}
    if not training.by_eta:
        report["wide_outputs"] = _wide_outputs(trained.case, validation, state.output_sizes, training.tolerance)
    trained = with_mesh_survey(training, trained)
    trained.report["training_seconds"] = training.clock.elapsed()
    advise(trained, stop, training.options)
    return trained


def _surveyed_as_it_was(training: TrainingRun, earlier: Record) -> Record:
    """Return a model that training further did not improve, with a survey of its mesh's error if it had none."""
    surveyed = with_mesh_survey(training, earlier)
    if surveyed is not earlier:
        advise_on_the_mesh(surveyed)
    return surveyed
