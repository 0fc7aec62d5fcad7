"""A reduced model against its full model, on fresh samples."""

import time
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._case.results import output_gaps
from .._case.sampling import SAMPLINGS, VERIFICATION, Sampler
from .._case.unknowns import PRESSURE, VELOCITY
from .._checks.stability import UNSTABLE
from .._checks.status import Answerer
from .._checks.truth import field_errors
from .._errors import XromError, check_choice, check_integer
from .._full_model.errors import error_names
from .._full_model.model import timed_solve, workers_that_fit
from .._full_model.nonlinear import FullTask
from .._full_model.scales import relative
from .._options import DEFAULTS
from .._reduced.reduced import Request
from .._runtime.files import StrPath, writable
from .._runtime.parallel import open_pool
from .._runtime.progress import reporter
from .._types import Array

_TIMED_BATCH = 1000
_TIMED_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class Verification:
    """The result of `xrom.verify`: a reduced model's true errors, and its speed.

    Attributes:
        parameter_names: The names of the m parameters.
        parameters: The samples, with shape (samples, m).
        errors: The true relative errors, each with shape (samples,). The keys are "velocity", "pressure", any "swirl",
            "temperature" and species, and
            "output NAME" for each output. An output's error is relative to its largest magnitude, here or in training.
            An error is infinite where the reduced solve failed, and NaN where the full one did.
        estimates: The model's own estimates of the velocity's error, with shape (samples,).
        tolerance: The model's tolerance.
        full_seconds: The time of the full solve, for each sample.
        reduced_seconds: The time of a checked answer in a batch, for each sample.
        pressure_estimates: The model's own estimates of the pressure's error, with shape (samples,).
        status: The status of each reduced answer, as text, with shape (samples,).
        unstable: Whether training found the full model's flow to be unstable at each sample.
        mesh_errors: The estimated errors of the mesh itself, by output, each with shape (samples,). They are relative
            as the `errors` are, and add to them. They have no bearing on `passed`.
    """

    parameter_names: list[str]
    parameters: Array
    errors: dict[str, Array]
    estimates: Array
    tolerance: float
    full_seconds: float
    reduced_seconds: float
    pressure_estimates: Array
    status: Array
    unstable: Array
    mesh_errors: dict[str, Array] = field(default_factory=dict)

    @property
    def speedup(self) -> float:
        """The time of a full solve over the time of a checked answer."""
        return self.full_seconds / self.reduced_seconds

    def _worst_errors(self) -> Array:
        return np.max(list(self.errors.values()), axis=0)

    @property
    def worst_parameters(self) -> Array:
        """The sample that has the largest error of any kind, with shape (m,)."""
        return self.parameters[np.nan_to_num(self._worst_errors(), nan=-1).argmax()]

    @property
    def passed(self) -> bool:
        """Whether all samples converged, 95% with every error within the tolerance, and all within ten times it.

        The `unstable` samples do not count, unless they are all that there is.
        """
        errors = self._worst_errors()
        stable = ~self.unstable
        errors = errors[stable] if stable.any() else errors
        return bool(np.mean(errors <= self.tolerance) >= 0.95 and errors.max() <= 10 * self.tolerance)

    def quantiles(self) -> dict[str, list[float]]:
        """Return the median, the 95% quantile and the maximum of each error, by the keys of `errors`."""
        return {name: np.nanquantile(e, [0.5, 0.95, 1], method="higher").tolist() for name, e in self.errors.items()}

    def plot(self, path: StrPath) -> None:
        """Draw the errors, and the estimates against them.

        Args:
            path: The .png file to write.

        Raises:
            XromError: The name does not end in .png, or the file cannot be written.

        Examples:
            >>> xrom.verify(xrom.load("channel.xrom"), samples=5).plot("errors.png")
        """
        from .._pictures.charts import draw_verification

        draw_verification(self.errors, self.estimates, self.tolerance, writable(path, (".png",)))


def _checked_seconds(answerer: Answerer, request: Request, values: Array) -> float:
    """Return the time of one checked answer. Where that is short, the samples are repeated to make a batch."""

    def timed(batch: Array) -> float:
        start = time.perf_counter()
        judged = answerer.answer(batch, request)
        judged.status()
        judged.flows.fields.outputs()
        return (time.perf_counter() - start) / len(batch)

    each = timed(values[:_TIMED_BATCH])
    repeats = int(min(_TIMED_BATCH, _TIMED_SECONDS / each)) // len(values)
    return min(each, timed(np.tile(values, (repeats, 1)))) if repeats > 1 else each


def verify(
    rom: ReducedModel,
    samples: Any = 100,
    *,
    sampling: str = "mixed",
    seed: int = 0,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Verification:
    """Measure a reduced model's true errors, by solving the full model too.

    The reduced model answers as `rom.evaluate` does, and its time includes the checks.

    Args:
        rom: The model.
        samples: The number of fresh samples to draw; or samples of your own, as for `rom.evaluate`.
        sampling: How to draw them: "mixed", "uniform" or "log-uniform".
        seed: The seed of the draw.
        workers: The number of processes for the solves.
        executor: A `concurrent.futures` executor or a Dask client, in place of `workers`.
        progress: Whether to show progress on standard error. By default it shows on a terminal.

    Returns:
        The errors, the statuses and the times.

    Raises:
        XromError: A sample or an option is not valid, or the full model converges at none of the samples.

    Examples:
        >>> xrom.verify(xrom.load("channel.xrom"), samples=10).passed
        True
    """
    answerer = unwrap_answerer(rom)
    reduced = answerer.reduced
    check_choice("sampling", sampling, SAMPLINGS)
    model = reduced.full
    problem = rom.problem
    sampler = Sampler(model.case, sampling, check_integer("seed", seed, 0), stream=VERIFICATION)
    if np.isscalar(samples):
        values = sampler.draw(check_integer("The number of samples", samples, 1, 10**6), 1)
    elif not len(values := model.checked(samples, extrapolate=False)[0]):
        raise XromError("There are no samples to verify. Give at least one.")
    request = reduced.request(DEFAULTS, estimate=True, quick=True)
    judged = answerer.answer(values, request)
    flows = judged.flows
    scales = answerer.checker.scales
    fields = np.full((len(values), len(model.case.layout)), np.nan)
    seconds = np.full(len(values), np.nan)
    exact = np.full((len(values), len(model.case.outputs)), np.nan)
    output_scales = answerer.checker.output_scales
    with open_pool(model, workers_that_fit(model, workers), executor) as pool, reporter(progress) as report:
        for row, (truth, elapsed) in enumerate(pool.map(timed_solve, map(FullTask, values))):
            if truth.converged:
                point = values[[row]]
                fields[row] = field_errors(scales, flows, row, truth.state)
                exact[row] = model.outputs(point, truth.state[None])[0]
                seconds[row] = elapsed
                output_scales = np.maximum(output_scales, scales.outputs(point, truth.state[None]).largest[0])
            report(f"{row + 1} full solves", (row + 1) / len(values))
    known = np.isfinite(seconds)
    if not known.any():
        raise XromError("The full model converged at none of the samples, so there is nothing to compare with.")
    table = np.hstack([fields, relative(output_gaps(flows.fields.outputs(), exact), output_scales)])
    table[known & ~flows.converged] = np.inf
    names = error_names(model.case)
    return Verification(
        parameter_names=problem.parameter_names,
        parameters=values,
        errors=dict(zip(names, table.T, strict=True)),
        estimates=judged.field_errors(VELOCITY),
        tolerance=rom.tolerance,
        full_seconds=float(np.nanmean(seconds)),
        reduced_seconds=_checked_seconds(answerer, request, values),
        pressure_estimates=judged.field_errors(PRESSURE),
        status=judged.status().astype(str),
        unstable=answerer.checker.stability(flows, at_no_cost=True) == UNSTABLE,
        mesh_errors=dict(zip(model.case.outputs, relative(judged.mesh_errors(), output_scales).T, strict=True)),
    )
