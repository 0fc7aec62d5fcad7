"""Uncertainty and sensitivity: statistics of the outputs and fields under random parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._case.unknowns import PRESSURE, VELOCITY
from .._checks.status import OK, Answerer
from .._errors import XromError, check_choice, check_integer, warn
from .._options import SolveOptions
from .._reduced.fields import ReducedFields
from .._reduced.reduced import Request
from .._runtime.parallel import open_pool
from .._runtime.progress import reporter
from .._runtime.threads import slices
from .._types import Array
from . import statistics
from .assess import Assessment, assess, block_size
from .inputs import distributions
from .statistics import Moments
from .study import OutputStatistics, Study

MAX_SAMPLES = 2**22
_SHAPES = 4096  # whose mean the fields are drawn on


def _work(answerer: Answerer, task: tuple[Request, Array, bool]) -> tuple[Assessment, list[Moments]]:
    request, values, with_moments = task
    result, flows = assess(answerer, request, values, {})
    fields = flows.fields
    if with_moments and isinstance(fields, ReducedFields):
        pressure = np.column_stack([fields.ambient(), fields.basis_coefficients(PRESSURE)])
        pressure *= flows.model.case.densities(flows.values)[:, None]
        return result, [Moments(fields.basis_coefficients(VELOCITY)), Moments(pressure)]
    return result, []


def uq(
    rom: ReducedModel,
    inputs: Mapping[str, str] | str | None = None,
    *,
    samples: int = 1024,
    sampler: str = "sobol",
    seed: int = 0,
    indices: bool = True,
    estimate: bool = True,
    max_error: float | None = None,
    allow_unstable: bool = False,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Study:
    """Compute the statistics of the outputs and the fields, for independent random parameters.

    Args:
        rom: The model.
        inputs: One distribution for all the parameters, or some by name, with `all` for the rest. A distribution is
            "uniform", which is the default, or "log-uniform", either with an optional "(low, high)"; or
            "normal(mean, deviation)", which is truncated to the parameter's range.
        samples: The number of base samples. With m parameters, the Sobol' indices take m + 2 times as many solves.
        sampler: "sobol" for scrambled Sobol' points, whose number must be a power of two; or "monte-carlo".
        seed: The seed of the samples.
        indices: Whether to compute the Sobol' indices.
        estimate: Whether to estimate each solve's error.
        max_error: The largest error estimate that is `ok`. The default is the model's tolerance.
        allow_unstable: Whether an unstable steady flow may be `ok`.
        workers: The number of processes for the solves.
        executor: A `concurrent.futures` executor or a Dask client, in place of `workers`.
        progress: Whether to show progress on standard error. By default it shows on a terminal.

    Returns:
        The statistics, each with a 95% confidence interval. One warning counts any solves that were not `ok`.

    Raises:
        XromError: A distribution or an option is not valid, or fewer than two samples could be solved.

    Examples:
        >>> study = xrom.uq(xrom.load("channel.xrom"), {"mu": "uniform(1, 2)", "drop": "uniform(12, 36)"})
        >>> round(study.statistics["flow"].mean.value, 2)  # The exact mean is ln 2.
        0.69
    """
    answerer = unwrap_answerer(rom)
    reduced = answerer.reduced
    options = SolveOptions(max_error=max_error, allow_unstable=allow_unstable)
    request = reduced.request(options, estimate=estimate, quick=True)
    parameters = reduced.case.parameters
    names = rom.problem.output_names
    frozen, words = distributions(parameters, inputs)
    a, b = _draw(frozen, check_integer("samples", samples, 2, MAX_SAMPLES), sampler, check_integer("seed", seed, 0))
    a = a.clip(*parameters.bounds.T)
    b = b.clip(*parameters.bounds.T)
    m = len(frozen)
    # Which parameters come from b: none, all, then each alone.
    # A design says which parameters come from the second set of samples: none, all, and then each one alone.
    designs = np.vstack([np.zeros(m), np.ones(m), np.eye(m)]).astype(bool)
    if not (indices and names):
        designs = designs[:1]
    chunks = slices(samples, block_size(reduced.backend, request))
    pieces = [(design, chunk) for design in range(len(designs)) for chunk in chunks]
    tasks = ((request, np.where(designs[design], b[chunk], a[chunk]), design == 0) for design, chunk in pieces)
    y = np.empty((len(names), len(designs), samples))
    solved = np.empty((len(designs), samples), dtype=bool)
    ok = 0
    moments = list[Moments]()
    with open_pool(answerer, workers, executor) as pool, reporter(progress) as report:
        for (design, chunk), (result, parts) in zip(pieces, pool.map(_work, tasks), strict=True):
            y[:, design, chunk] = result.outputs.T
            solved[design, chunk] = result.solved
            ok += result.status.count(OK)
            for total, part in zip(moments, parts, strict=False):
                total.merge(part)
            moments = moments or parts
            report("solving", (design * samples + chunk.stop) / solved.size)
    failed = int((~solved).sum())
    flagged = int(solved.sum()) - ok
    if solved.all(axis=0).sum() < 2:
        raise XromError(
            f"{failed} of {solved.size} solves failed, which leaves no statistics. Train the model further."
        )
    if failed or flagged:
        warn(
            f"Of {solved.size} solves, {failed} failed and are left out of the statistics, and {flagged} are kept in "
            f"though they are unstable or have an error estimate above {request.criteria.max_error:g}."
        )
    bases = reduced.trained.bases
    mesh = reduced.full.mean_mesh(a[:_SHAPES])
    velocity_mean, velocity_deviation = moments[0].fields(bases.velocity)
    pressure_modes = bases.pressure[:, :: reduced.case.pressure_width]
    pressure_mean, pressure_deviation = moments[1].fields(np.vstack([np.ones(len(mesh.cells)), pressure_modes]))
    return Study(
        inputs=words,
        sampler=sampler,
        seed=int(seed),
        solves=solved.size,
        failed=failed,
        flagged=flagged if estimate else None,
        statistics={name: _describe(values, solved, parameters.names) for name, values in zip(names, y, strict=True)},
        parameters=a,
        outputs={name: values[0].copy() for name, values in zip(names, y, strict=True)},
        velocity_mean=velocity_mean.reshape(-1, len(mesh.nodes)).T,
        velocity_deviation=velocity_deviation.reshape(-1, len(mesh.nodes)).T,
        pressure_mean=pressure_mean,
        pressure_deviation=pressure_deviation,
        _mesh=mesh,
    )


def _draw(frozen: list[Any], count: int, sampler: str, seed: int) -> tuple[Array, Array]:
    """Return two independent samples of the parameters, each (count, m)."""
    from scipy.stats import qmc

    check_choice("sampler", sampler, ("sobol", "monte-carlo"))
    rng = np.random.default_rng(seed)
    m = len(frozen)
    if sampler == "sobol" and count & (count - 1):
        raise XromError(
            f"Sobol' points are balanced only in powers of two. "
            f"Take {1 << count.bit_length()} samples, not {count}, or use monte-carlo."
        )
    unit = qmc.Sobol(2 * m, rng=rng).random(count) if sampler == "sobol" else rng.random((count, 2 * m))
    values = np.column_stack(
        [distribution.ppf(column) for distribution, column in zip(2 * frozen, unit.T, strict=True)]
    )
    return values[:, :m], values[:, m:]


def _describe(y: Array, solved: Array, names: tuple[str, ...]) -> OutputStatistics:
    """Return the statistics of one output `y` (designs, samples). An index uses the samples solved on every design."""
    values = y[0, solved[0]]
    whole = y[:, solved.all(axis=0)]
    pairs = {
        name: statistics.sobol_indices(whole[0], whole[1], mixed) for name, mixed in zip(names, whole[2:], strict=False)
    }
    return OutputStatistics(
        statistics.mean(values),
        statistics.deviation(values),
        {level: statistics.quantile(values, level) for level in statistics.QUANTILES},
        {name: pair[0] for name, pair in pairs.items()},
        {name: pair[1] for name, pair in pairs.items()},
    )
