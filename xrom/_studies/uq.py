"""Uncertainty and sensitivity: statistics of the outputs and fields under random parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._checks.status import OK, Answerer
from .._errors import XromError, check_choice, check_integer, warn
from .._options import SolveOptions
from .._reduced.fields import ReducedFields
from .._reduced.reduced import Reduced, Request
from .._runtime.parallel import Pool, open_pool
from .._runtime.progress import Report, reporter
from .._runtime.threads import slices
from .._types import Array
from . import statistics
from .assess import Assessment, assess, block_size
from .inputs import distributions
from .statistics import Moments
from .study import OutputStatistics, Study

MAX_SAMPLES = 2**22
_SHAPES = 4096  # whose mean the fields are drawn on


FieldMoments = dict[str, Moments]
"""The moments of each field's coefficients, by name. The pressure's first is that of the ambient pressure,
and a transported field's is that of its level.
"""


class _Solves(NamedTuple):
    """What the model gave at every sample of every design."""

    outputs: Array  # (outputs, designs, samples)
    errors: Array  # (2, outputs, samples): the model's and the mesh's, on the first design
    solved: Array  # (designs, samples)
    ok: int
    moments: FieldMoments  # over the first design


def _work(answerer: Answerer, task: tuple[Request, Array, bool]) -> tuple[Assessment, FieldMoments]:
    """Solve one block of samples, and take its fields' moments if they are wanted. This is a task for a pool."""
    request, values, with_moments = task
    result, flows = assess(answerer, request, values, {})
    fields = flows.fields
    if not (with_moments and isinstance(fields, ReducedFields)):
        return result, {}
    case = flows.model.case
    coefficients = {name: fields.basis_coefficients(name) for name in case.layout.names}
    with_ambient = np.column_stack([fields.ambient(), coefficients[PRESSURE]])
    coefficients[PRESSURE] = case.densities(flows.values)[:, None] * with_ambient
    for name in case.transported:
        coefficients[name] = np.column_stack([case.levels(name, flows.values), coefficients[name]])
    return result, {name: Moments(rows) for name, rows in coefficients.items()}


def _solve(
    pool: Pool, report: Report, reduced: Reduced, request: Request, a: Array, b: Array, designs: Array
) -> _Solves:
    """Solve each of some `designs` (designs, m), which say which parameters come from the samples `b` and not `a`."""
    samples = len(a)
    chunks = slices(samples, block_size(reduced.backend, request))
    pieces = [(design, chunk) for design in range(len(designs)) for chunk in chunks]
    tasks = ((request, np.where(designs[design], b[chunk], a[chunk]), design == 0) for design, chunk in pieces)
    outputs = np.empty((len(reduced.case.outputs), len(designs), samples))
    errors = np.empty((2, len(reduced.case.outputs), samples))
    solved = np.empty((len(designs), samples), dtype=bool)
    ok = 0
    moments: FieldMoments = {}
    for (design, chunk), (result, block_moments) in zip(pieces, pool.map(_work, tasks), strict=True):
        outputs[:, design, chunk] = result.outputs.T
        solved[design, chunk] = result.solved
        if design == 0:
            errors[:, :, chunk] = [result.output_errors.T, result.mesh_errors.T]
        ok += result.status.count(OK)
        for name, part in block_moments.items():
            if name in moments:
                moments[name].merge(part)
            else:
                moments[name] = part
        report("solving", (design * samples + chunk.stop) / solved.size)
    return _Solves(outputs, errors, solved, ok, moments)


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
    check_integer("samples", samples, 2, MAX_SAMPLES)
    a, b = _draw(frozen, samples, sampler, check_integer("seed", seed, 0))
    a = a.clip(*parameters.bounds.T)
    b = b.clip(*parameters.bounds.T)

    # Sobol's indices take the parameters from b in several ways: none of them, all, and then each one alone.
    m = len(frozen)
    designs = np.vstack([np.zeros(m), np.ones(m), np.eye(m)]).astype(bool)
    if not (indices and names):
        designs = designs[:1]
    with open_pool(answerer, workers, executor) as pool, reporter(progress) as report:
        y, errors, solved, ok, moments = _solve(pool, report, reduced, request, a, b, designs)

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
    velocity_mean, velocity_deviation = moments[VELOCITY].fields(bases.velocity)
    if reduced.case.swirls:
        swirl_mean, swirl_deviation = moments[SWIRL].fields(bases.scalars[SWIRL])
        velocity_mean = np.concatenate([velocity_mean, swirl_mean])
        velocity_deviation = np.concatenate([velocity_deviation, swirl_deviation])
    of_fields = {name: moments[name].fields(_with_constant(reduced, name)) for name in reduced.case.transported}
    pressure_modes = reduced.case.layout.unknowns[PRESSURE].measured(bases.pressure)
    pressure_mean, pressure_deviation = moments[PRESSURE].fields(np.vstack([np.ones(len(mesh.cells)), pressure_modes]))
    return Study(
        inputs=words,
        sampler=sampler,
        seed=int(seed),
        solves=solved.size,
        failed=failed,
        flagged=flagged if estimate else None,
        statistics={
            name: _describe(y[column], errors[:, column], solved, parameters.names) for column, name in enumerate(names)
        },
        parameters=a,
        outputs={name: values[0].copy() for name, values in zip(names, y, strict=True)},
        velocity_mean=velocity_mean.reshape(-1, len(mesh.nodes)).T,
        velocity_deviation=velocity_deviation.reshape(-1, len(mesh.nodes)).T,
        pressure_mean=pressure_mean,
        pressure_deviation=pressure_deviation,
        _mesh=mesh,
        field_means={name: mean for name, (mean, _) in of_fields.items()},
        field_deviations={name: deviation for name, (_, deviation) in of_fields.items()},
    )


def _with_constant(reduced: Reduced, name: str) -> Array:
    """Return one transported field's basis, after a row that is 1 wherever that field exists."""
    basis = reduced.trained.bases.scalars[name]
    constant = np.zeros(basis.shape[1])
    constant[reduced.case.layout.unknowns[name].extent] = 1
    return np.vstack([constant, basis])


def _draw(frozen: list[Any], count: int, sampler: str, seed: int) -> tuple[Array, Array]:
    """Return two independent samples of the parameters, each (count, m)."""
    from scipy.stats import qmc

    check_choice("sampler", sampler, ("sobol", "monte-carlo"))
    rng = np.random.default_rng(seed)
    m = len(frozen)
    is_power_of_two = count.bit_count() == 1
    if sampler == "sobol" and not is_power_of_two:
        raise XromError(
            f"Sobol' points are balanced only in powers of two. "
            f"Take {1 << count.bit_length()} samples, not {count}, or use monte-carlo."
        )
    unit = qmc.Sobol(2 * m, rng=rng).random(count) if sampler == "sobol" else rng.random((count, 2 * m))
    values = np.column_stack(
        [distribution.ppf(column) for distribution, column in zip(2 * frozen, unit.T, strict=True)]
    )
    return values[:, :m], values[:, m:]


def _describe(y: Array, errors: Array, solved: Array, names: tuple[str, ...]) -> OutputStatistics:
    """Return the statistics of one output `y` (designs, samples). An index uses the samples solved on every design.

    `errors` (2, samples) are the model's and the mesh's, on the first design.
    """
    values = y[0, solved[0]]
    whole = y[:, solved.all(axis=0)]
    first_order = {}
    total = {}
    for name, mixed in zip(names, whole[2:], strict=False):
        first_order[name], total[name] = statistics.sobol_indices(whole[0], whole[1], mixed)
    quantiles = {level: statistics.quantile(values, level) for level in statistics.QUANTILES}
    model_errors, mesh_errors = errors[:, solved[0]]
    return OutputStatistics(
        mean=statistics.mean(values),
        deviation=statistics.deviation(values),
        quantiles=quantiles,
        first_order=first_order,
        total=total,
        model_error=_root_mean_square(model_errors[np.isfinite(model_errors)]),  # The others are counted as flagged.
        mesh_error=_root_mean_square(mesh_errors),
    )


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan
