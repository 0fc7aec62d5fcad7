"""A reduced model against its full model, on fresh samples."""

import time
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._case.sampling import SAMPLINGS, VERIFICATION, Sampler
from .._errors import XromError, check_choice, check_integer
from .._files import StrPath, writable
from .._full.model import timed_solve
from .._options import DEFAULTS
from .._parallel import open_pool
from .._progress import reporter
from .._public.model import ReducedModel, unwrap_model
from .._solving.flows import Flows
from .._types import Array

_TIMED_BATCH = 1024


@dataclass(frozen=True, eq=False)
class Verification:
    """Errors are relative. They are infinite where the reduced solve failed, and NaN where the full one did.

    An output's error is relative to its largest magnitude over the samples, since it may pass through zero.
    """

    parameter_names: list[str]
    parameters: Array  # (samples, m)
    errors: dict[str, Array]  # "velocity", "pressure", then "output NAME" for each output
    estimates: Array
    tolerance: float
    full_seconds: float  # for each sample, as is the next
    reduced_seconds: float

    @property
    def speedup(self) -> float:
        return self.full_seconds / self.reduced_seconds

    @property
    def worst_parameters(self) -> Array:
        return self.parameters[np.nan_to_num(self.errors["velocity"], nan=-1).argmax()]

    @property
    def passed(self) -> bool:
        """Whether all converged, with 95% of the velocities within the tolerance and all within ten times it."""
        errors = self.errors["velocity"]
        return bool(np.mean(errors <= self.tolerance) >= 0.95 and errors.max() <= 10 * self.tolerance)

    def quantiles(self) -> dict[str, list[float]]:
        """The median, 95% quantile and maximum of each error."""
        return {name: np.nanquantile(e, [0.5, 0.95, 1], method="higher").tolist() for name, e in self.errors.items()}

    def plot(self, path: StrPath) -> None:
        from .._pictures.charts import draw_verification

        draw_verification(self.errors, self.estimates, self.tolerance, writable(path, (".png",)))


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
    """Solve both models at `samples`: a number to draw by `sampling`, or values as for `rom.solve`."""
    reduced = unwrap_model(rom)
    check_choice("sampling", sampling, SAMPLINGS)
    model, problem = reduced.full, rom.problem
    sampler = Sampler(model.case, sampling, check_integer("seed", seed, 0), stream=VERIFICATION)
    if np.isscalar(samples):
        values = sampler.draw(check_integer("The number of samples", samples, 1, 10**6), 1)
    elif not len(values := model.checked(samples, extrapolate=False)[0]):
        raise XromError("There are no samples to verify. Give at least one.")
    request = reduced.request(DEFAULTS, estimate=True)
    flows = reduced.solve(values, request)
    fields, outputs, seconds = np.empty((len(values), 2)), [], []
    with open_pool(model, workers, executor) as pool, reporter(progress) as report:
        for row, (flow, elapsed) in enumerate(pool.map(timed_solve, ((point, DEFAULTS.tol, None) for point in values))):
            truth, ours = Flows.of_full_solves(model, values[[row]], [flow]), flows.take(np.array([row]))
            pairs = ((ours.velocity(), truth.velocity()), (ours.pressure(), truth.pressure()))
            fields[row] = [_relative(norm(a - b), norm(b)) for a, b in pairs]
            outputs.append(truth.fields.outputs()[0])
            seconds.append(elapsed if flow.converged else np.nan)
            report(f"{row + 1} full solves", (row + 1) / len(values))
    known, exact = np.isfinite(seconds), np.array(outputs)
    if not known.any():
        raise XromError("The full model converged at none of the samples, so there is nothing to compare with.")
    table = np.hstack([fields, _relative(abs(flows.fields.outputs() - exact), abs(exact[known]).max(axis=0))])
    table[known & ~flows.converged] = np.inf
    names = ["velocity", "pressure", *(f"output {name}" for name in problem.output_names)]
    # The same samples, repeated to make a batch, and with their outputs.
    batch, start = np.tile(values, (max(1, _TIMED_BATCH // len(values)), 1)), time.perf_counter()
    reduced.solve(batch, request).fields.outputs()
    reduced_seconds = (time.perf_counter() - start) / len(batch)
    return Verification(
        parameter_names=problem.parameter_names,
        parameters=values,
        errors=dict(zip(names, table.T, strict=True)),
        estimates=flows.error_estimate(),
        tolerance=rom.tolerance,
        full_seconds=float(np.nanmean(seconds)),
        reduced_seconds=reduced_seconds,
    )


def _relative(error: Any, size: Any) -> Array:
    return error / np.where(size == 0, 1, size)
