"""`xrom.calibrate`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._api.model import ReducedModel, unwrap_answerer
from ..._case.case import Case
from ..._errors import XromError, check_integer, warn
from ..._options import SolveOptions
from ..._runtime.progress import Report, reporter
from ..._runtime.threads import serial_blas
from ..._types import Array
from ..inputs import distributions
from ..searching import free_box
from ..surface import Box
from . import doubts
from .chains import Chains, run_chains
from .experiment import Experiment
from .measurements import Measurements, read_measurements
from .posterior import Posterior
from .result import Calibration

_MOST_WINDOWS = 6
_SCOUTING_STEPS = 100
_STEPS = 500
_NEGLIGIBLE = 0.1  # of a cell's uncertainty
_SHRINKS = 0.7  # A window whose next would keep this share of each side is the last.
_TAIL = 1e-9  # of a prior, at either end, that is left out
_SAMPLES = 8000  # that are handed out
_CHECKED = 64  # samples, at which the model itself is asked
_MOST_CHECKED_ANSWERS = 2048
_FOR_THE_ERRORS = 8


def calibrate(
    rom: ReducedModel,
    measurements: Any,
    *,
    sigma: Mapping[str, float | str] | None = None,
    fix: Mapping[str, float] | None = None,
    inputs: Mapping[str, str] | str | None = None,
    seed: int = 0,
    max_error: float | None = None,
    allow_unstable: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    progress: bool | None = None,
) -> Calibration:
    """Find the parameters that some measurements point to, and how sure those are.

    The parameters that neither the table nor `fix` gives are fitted. The model's and the mesh's errors are allowed for.

    Args:
        rom: The model.
        measurements: A table's file, or its columns by name. It has a column for each measured output, and one for
            each parameter that the experiment set. A blank cell, or NaN, was not measured.
        sigma: The standard deviation of each output's measurements, by name: a number, or a percentage such as "2%".
            A column `NAME_sigma` overrides it.
        fix: The values of the parameters that are known, by name.
        inputs: The priors, by name, as `xrom.uq` takes them. The default is uniform.
        seed: The seed of the chains.
        max_error: The largest error estimate that is `ok`. The default is the model's tolerance.
        allow_unstable: Whether an unstable steady flow may be `ok`.
        encoding: The file's code page, if it is neither Unicode nor cp1252.
        decimal: Its decimal mark, where that is ambiguous.
        progress: Whether to show progress on standard error. By default it shows on a terminal.

    Returns:
        The best fit, the posterior distribution, the residuals, and any doubts.

    Raises:
        XromError: The table cannot be read, a measurement has no sigma, or no parameter is left to fit.

    Examples:
        >>> runs = {"drop": [12, 24, 36], "flow": [0.401, 0.798, 1.202]}
        >>> fit = xrom.calibrate(xrom.load("channel.xrom"), runs, sigma={"flow": 0.003})
        >>> fit.ok, round(fit.best["mu"], 2), round(fit.deviation["mu"], 4)
        (True, 1.25, 0.0025)
    """
    answerer = unwrap_answerer(rom)
    case = answerer.reduced.case
    options = SolveOptions(max_error=max_error, allow_unstable=allow_unstable)
    random = np.random.default_rng(check_integer("seed", seed, 0))
    cells = read_measurements(case, measurements, sigma, encoding, decimal)
    box, priors = _box_and_priors(case, cells, fix, inputs)
    experiment = Experiment(answerer, options, cells, box)
    with reporter(progress) as report:
        posterior, modes = _narrowed(experiment, priors, random, report)
        report("running the chains", None)
        with serial_blas():
            chains = run_chains(posterior, modes, _STEPS, random, settle=True)
        report("checking the samples", None)
        result = _summary(case, experiment, priors, posterior, modes[0], chains, random)
    for remark in answerer.checker.mesh_remarks:
        warn(remark)
    for doubt in result.doubts:
        warn(doubt)
    return result


def _box_and_priors(case: Case, cells: Measurements, fix: Any, inputs: Any) -> tuple[Box, list[Any]]:
    """Return the box in which the fitted parameters are free, and their priors."""
    parameters = case.parameters
    bounds = free_box(parameters, fix).bounds
    priors, _ = distributions(parameters, inputs)
    for i, name in enumerate(parameters.names):
        is_fixed = bounds[i, 0] == bounds[i, 1]
        if is_fixed and name in cells.settings:
            raise XromError(f"{name} is fixed, and is also a column of the table. Give it in one place.")
        if (is_fixed or name in cells.settings) and isinstance(inputs, Mapping) and name in inputs:
            raise XromError(f"{name} has a prior, but is not fitted, as its value is given. Leave one of those out.")
        if name in cells.settings:
            bounds[i] = cells.settings[name][0]
        elif not is_fixed:
            bounds[i] = priors[i].ppf([_TAIL, 1 - _TAIL])
    box = Box(bounds)
    if not box.free.any():
        raise XromError("The table and fix give every parameter, so there is nothing to fit. Leave one out.")
    return box, [prior for prior, is_free in zip(priors, box.free, strict=True) if is_free]


def _systematic_errors(experiment: Experiment, units: Array) -> Array:
    """Return the model's and the mesh's errors together (cells,), as they are at some points of the unit box."""
    found = experiment.predict(units, checked=True)
    model, mesh = (np.nan_to_num(errors, posinf=0) for errors in (found.model_errors, found.mesh_errors))
    return np.sqrt((model**2 + mesh**2).mean(axis=0))


def _narrowed(
    experiment: Experiment, priors: list[Any], random: np.random.Generator, report: Report
) -> tuple[Posterior, Array]:
    """Return the posterior on a window that holds all of it, and in which its series is accurate; and its modes.

    While a series is rough, its error widens the density. So the samples on one window show where the next must lie.
    """
    window = np.array([[0.0], [1.0]]).repeat(len(priors), axis=1)
    systematic = np.zeros(len(experiment.measurements.values))
    guesses = np.zeros((0, len(priors)))
    for _ in range(_MOST_WINDOWS):
        report("looking for the best fit", None)
        posterior = Posterior(experiment, priors, window, random)
        roughness = posterior.fit(systematic)
        with serial_blas():
            modes = posterior.modes((guesses - window[0]) / (window[1] - window[0]))
            near = posterior.scatter(modes[0], _FOR_THE_ERRORS)
        systematic = _systematic_errors(experiment, posterior.units(near))
        posterior.allow_for(np.hypot(systematic, roughness))
        with serial_blas():
            modes = posterior.modes(modes)
            places = np.vstack([modes, run_chains(posterior, modes, _SCOUTING_STEPS, random, settle=False).flat()])
        guesses = posterior.units(modes)
        low, high = posterior.units(np.array([places.min(axis=0), places.max(axis=0)]))
        narrower = np.array([low - (high - low) / 2, high + (high - low) / 2]).clip(0, 1)

        margin = 0.01 * (window[1] - window[0])
        is_cut_off = ((low < window[0] + margin) & (window[0] > 0)) | ((high > window[1] - margin) & (window[1] < 1))
        is_accurate = (roughness <= _NEGLIGIBLE * posterior.whitener.deviations).all()
        has_settled = (narrower[1] - narrower[0] > _SHRINKS * (window[1] - window[0])).all()
        if not is_cut_off.any() and (is_accurate or has_settled):
            break
        reach = is_cut_off * (window[1] - window[0])
        window = np.array([narrower[0] - reach, narrower[1] + reach]).clip(0, 1)
    return posterior, modes


def _summary(
    case: Case,
    experiment: Experiment,
    priors: list[Any],
    posterior: Posterior,
    mode: Array,
    chains: Chains,
    random: np.random.Generator,
) -> Calibration:
    """Return the result of some `chains`, once the model itself has answered at the best fit and at some samples."""
    box = experiment.box
    cells = experiment.measurements
    names = [name for name, is_free in zip(case.parameters.names, box.free, strict=True) if is_free]
    places = random.choice(chains.flat(), _SAMPLES, replace=False)
    samples = box.values(posterior.units(places))[:, box.free]
    best = box.values(posterior.units(mode[None]))[0]

    asked = np.vstack([mode, places[: min(_CHECKED, _MOST_CHECKED_ANSWERS // experiment.point_count)]])
    checked = experiment.predict(posterior.units(asked), checked=True)
    deviations = posterior.whitener.deviations
    residuals = cells.values - checked.values[0]
    chi_square = float((posterior.misfits(mode[None]) ** 2).sum())
    freedom = len(residuals) - len(names)
    outputs = list(case.outputs)
    worst = np.nan_to_num(abs(residuals) / deviations).argmax()
    of_the_worst = (
        f"{outputs[cells.outputs[worst]]} in run {cells.rows[worst] + 1} is off by "
        f"{abs(residuals[worst]) / deviations[worst]:.3g} times its uncertainty"
    )
    slopes = posterior.slopes(mode) / (box.slopes(best) * (posterior.window[1] - posterior.window[0]))

    def by_output(values: Array) -> dict[str, Array]:
        table = np.full((len(outputs), cells.row_count), np.nan)
        table[cells.outputs, cells.rows] = values
        return {outputs[output]: table[output] for output in np.unique(cells.outputs)}

    def by_name(values: Any) -> dict[str, Any]:
        return dict(zip(names, values, strict=True))

    return Calibration(
        best=by_name(best[box.free].tolist()),
        mean=by_name(samples.mean(axis=0).tolist()),
        deviation=by_name(samples.std(axis=0).tolist()),
        interval=by_name(map(tuple, np.quantile(samples, [0.025, 0.975], axis=0).T.tolist())),
        samples=by_name(samples.T),
        correlations=by_name(map(by_name, np.atleast_2d(np.corrcoef(samples.T)).tolist())),
        residuals=by_output(residuals),
        uncertainties=by_output(deviations),
        chi_square=chi_square,
        degrees_of_freedom=freedom,
        doubts=[
            *doubts.of_the_fit(chi_square, freedom, of_the_worst),
            *doubts.of_the_parameters(names, samples, priors, doubts.not_fixed(slopes, samples, priors)),
            *doubts.of_the_chains(names, chains),
            *doubts.of_the_model(checked, (checked.values - posterior.predictions(asked)) / deviations),
        ],
    )
