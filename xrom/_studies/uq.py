"""Uncertainty and sensitivity: statistics of the outputs and fields under random parameters."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._case.mesh import Mesh
from .._errors import XromError, check_choice, check_integer, warn
from .._fields import ReducedFields
from .._io.files import StrPath, replacing, writable
from .._io.numbers import inert
from .._model import ReducedModel
from .._parallel import open_pool
from .._progress import reporter
from .._threads import slices
from .._types import Array
from . import statistics
from .assess import OK, Assessment, Request, assess
from .inputs import distributions
from .statistics import Estimate, Moments

MAX_SAMPLES = 2**22
_BLOCK = 1024
SUFFIXES = (".csv", ".json", ".png", ".vtu", ".npz")


@dataclass(frozen=True)
class OutputStatistics:
    """Each figure is (value, low, high), with a 95% confidence interval."""

    mean: Estimate
    deviation: Estimate
    quantiles: dict[float, Estimate]
    first_order: dict[str, Estimate]  # Sobol' indices by parameter; empty if not asked for
    total: dict[str, Estimate]

    def _rows(self) -> Iterator[tuple[str, str, Estimate]]:
        yield from (("mean", "", self.mean), ("deviation", "", self.deviation))
        for name in ("quantiles", "first_order", "total"):
            yield from ((name.removesuffix("s"), str(key), value) for key, value in getattr(self, name).items())


@dataclass(frozen=True, eq=False)
class Study:
    """The result of `xrom.uq`. Flagged solves are counted and kept; failed ones are counted and left out."""

    inputs: dict[str, str]
    sampler: str
    seed: int
    solves: int
    failed: int
    flagged: int | None  # None if the errors were not estimated
    statistics: dict[str, OutputStatistics]
    parameters: Array = field(repr=False)  # (samples, m): those behind the means, quantiles and fields
    outputs: dict[str, Array] = field(repr=False)  # (samples,) each; NaN where a solve failed
    velocity_mean: Array = field(repr=False)  # (nodes, 2)
    velocity_deviation: Array = field(repr=False)
    pressure_mean: Array = field(repr=False)  # (cells,)
    pressure_deviation: Array = field(repr=False)
    _mesh: Mesh = field(repr=False)

    def save(self, path: StrPath) -> None:
        """Write the statistics as .csv or .json, a figure as .png, or the fields as .vtu or .npz."""
        file = writable(path, SUFFIXES)
        suffix = file.suffix.lower()
        if suffix in (".csv", ".json"):
            with replacing(file) as temporary:
                temporary.write_text(self._csv() if suffix == ".csv" else self._json(), "utf-8")
        elif suffix == ".png":
            self._draw(file)
        else:
            from .._io.export import write_fields

            on_nodes = {"velocity_mean": self.velocity_mean, "velocity_deviation": self.velocity_deviation}
            on_cells = {"pressure_mean": self.pressure_mean, "pressure_deviation": self.pressure_deviation}
            write_fields(file, self._mesh, on_nodes, on_cells)

    def _csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["output", "statistic", "of", "value", "low", "high"])
        for name, figures in self.statistics.items():
            writer.writerows([inert(name), kind, of, *map(_finite, estimate)] for kind, of, estimate in figures._rows())
        writer.writerows(["", count, "", getattr(self, count), "", ""] for count in ("solves", "failed", "flagged"))
        return text.getvalue()

    def _json(self) -> str:
        def plain(value: Any) -> Any:
            if isinstance(value, Estimate):
                return dict(zip(value._fields, map(_finite, value), strict=True))
            return {key: plain(item) for key, item in (value if isinstance(value, dict) else vars(value)).items()}

        head = {name: getattr(self, name) for name in ("inputs", "sampler", "seed", "solves", "failed", "flagged")}
        more = {"samples": len(self.parameters), "confidence": statistics.CONFIDENCE, "outputs": plain(self.statistics)}
        return json.dumps(head | more, indent=1, allow_nan=False) + "\n"

    def _draw(self, path: StrPath) -> None:
        from .._io.pictures import draw_study

        if not self.outputs:
            raise XromError("The case has no outputs to draw. Add an [outputs] section, and train again.")
        indices = {
            name: np.array([list(figures.first_order.values()), list(figures.total.values())]).mT
            for name, figures in self.statistics.items()
            if figures.total
        }
        draw_study({name: y[np.isfinite(y)] for name, y in self.outputs.items()}, indices, list(self.inputs), path)


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None


def _work(rom: ReducedModel, task: tuple[Request, Array, bool]) -> tuple[Assessment, list[Moments]]:
    request, values, with_moments = task
    result, flows = assess(rom, request, values, {})
    fields = flows._fields
    if with_moments and isinstance(fields, ReducedFields):
        return result, [Moments(fields.whole), Moments(fields.pressure_coefficients)]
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
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Study:
    """Statistics of the outputs and fields for independent random parameters.

    Args:
        inputs: One distribution for all, or some by name (`all` for the rest): "uniform" (the default),
            "log-uniform", either with "(low, high)", or "normal(mean, deviation)", truncated to the box.
        samples: The number of base samples. The Sobol' indices take m + 2 times as many solves.
        sampler: "sobol" (scrambled; `samples` must be a power of two) or "monte-carlo".
        indices: False skips the Sobol' indices.
        estimate, max_error: Whether to estimate each solve's error, and the estimate above which it is flagged.
        workers, executor: A number of processes, or an executor or Dask client.
    """
    request = Request.checked(rom, estimate=estimate, max_error=max_error)
    parameters, names = rom.problem._case.parameters, rom.problem.output_names
    frozen, words = distributions(parameters, inputs)
    a, b = _draw(frozen, check_integer("samples", samples, 2, MAX_SAMPLES), sampler, check_integer("seed", seed, 0))
    a, b = a.clip(*parameters.bounds.T), b.clip(*parameters.bounds.T)
    m = len(frozen)
    # Which parameters come from b: none, all, then each alone.
    designs = np.vstack([np.zeros(m), np.ones(m), np.eye(m)])[: m + 2 if indices and names else 1].astype(bool)
    pieces = [(design, chunk) for design in range(len(designs)) for chunk in slices(samples, _BLOCK)]
    tasks = ((request, np.where(designs[design], b[chunk], a[chunk]), design == 0) for design, chunk in pieces)
    y, solved = np.empty((len(names), len(designs), samples)), np.empty((len(designs), samples), dtype=bool)
    ok, moments = 0, list[Moments]()
    with open_pool(rom, workers, executor) as pool, reporter(progress) as report:
        for (design, chunk), (result, parts) in zip(pieces, pool.map(_work, tasks), strict=True):
            y[:, design, chunk], solved[design, chunk] = result.outputs.T, result.solved
            ok += result.status.count(OK)
            for total, part in zip(moments, parts, strict=False):
                total.merge(part)
            moments = moments or parts
            report("solving", (design * samples + chunk.stop) / solved.size)
    failed, flagged = int((~solved).sum()), int(solved.sum()) - ok
    if solved.all(axis=0).sum() < 2:
        raise XromError(
            f"{failed} of {solved.size} solves failed, which leaves no statistics. Train the model further."
        )
    if failed or flagged:
        warn(
            f"Of {solved.size} solves, {failed} failed and are left out of the statistics, and {flagged} have an "
            f"error estimate above {request.max_error:g} and are kept in."
        )
    bases = rom._trained.bases
    velocity_mean, velocity_deviation = (part.reshape(2, -1).T for part in moments[0].fields(bases.velocity))
    return Study(
        words,
        sampler,
        int(seed),
        solved.size,
        failed,
        flagged if estimate else None,
        {name: _describe(values, solved, parameters.names) for name, values in zip(names, y, strict=True)},
        a,
        {name: values[0].copy() for name, values in zip(names, y, strict=True)},
        velocity_mean,
        velocity_deviation,
        *moments[1].fields(bases.pressure[:, ::3]),
        rom.problem._case.mesh,
    )


def _draw(frozen: list[Any], count: int, sampler: str, seed: int) -> tuple[Array, Array]:
    """Two independent samples (count, m)."""
    from scipy.stats import qmc

    check_choice("sampler", sampler, ("sobol", "monte-carlo"))
    rng, m = np.random.default_rng(seed), len(frozen)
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
    """`y` is one output on every design. An index uses the samples that were solved on all of them."""
    values, whole = y[0, solved[0]], y[:, solved.all(axis=0)]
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
