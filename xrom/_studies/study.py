"""The result of an uncertainty study, and its files."""

import csv
import io
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import XromError
from .._mesh.mesh import Mesh
from .._runtime.files import StrPath, replacing, writable
from .._types import Array
from .._writers.cells import inert
from .._writers.fields import write_fields
from . import statistics
from .statistics import Estimate

SUFFIXES = (".csv", ".json", ".png", ".vtu", ".npz")


@dataclass(frozen=True)
class OutputStatistics:
    """The statistics of one output in a `Study`.

    Attributes:
        mean: The mean.
        deviation: The standard deviation.
        quantiles: The quantiles, by level: 0.025, 0.05, 0.25, 0.5, 0.75, 0.95 and 0.975.
        first_order: The first-order Sobol' indices, by parameter. It is empty if they were not asked for.
        total: The total Sobol' indices, by parameter. It is empty if they were not asked for.
        model_error: The root mean square of the answers' estimated errors. It is NaN if they were not estimated.
        mesh_error: The same for the mesh's errors. Neither is in the intervals, which are those of the sampling.
    """

    mean: Estimate
    deviation: Estimate
    quantiles: dict[float, Estimate]
    first_order: dict[str, Estimate]
    total: dict[str, Estimate]
    model_error: float = np.nan
    mesh_error: float = np.nan


@dataclass(frozen=True, eq=False)
class Study:
    """The result of `xrom.uq`.

    Attributes:
        inputs: The distribution of each parameter, by name.
        sampler: "sobol" or "monte-carlo".
        seed: The seed of the samples.
        solves: The number of reduced solves.
        failed: The number of solves that failed. They are left out of the statistics.
        flagged: The number of solves that are not `ok` but are kept. It is None if the errors were not estimated.
        statistics: The statistics of each output, by name.
        parameters: The samples behind the means, the quantiles and the fields, with shape (samples, m).
        outputs: Each output at those samples, by name, with shape (samples,). It is NaN where a solve failed.
        velocity_mean: The velocity's mean, with shape (nodes, dimension).
        velocity_deviation: The velocity's standard deviation, with shape (nodes, dimension).
        pressure_mean: The pressure's mean, with shape (cells,).
        pressure_deviation: The pressure's standard deviation, with shape (cells,).
        field_means: The mean of the temperature and of each species, by name, with shape (nodes,).
        field_deviations: Their standard deviations, by name, with shape (nodes,).
    """

    inputs: dict[str, str]
    sampler: str
    seed: int
    solves: int
    failed: int
    flagged: int | None
    statistics: dict[str, OutputStatistics]
    parameters: Array = field(repr=False)
    outputs: dict[str, Array] = field(repr=False)
    velocity_mean: Array = field(repr=False)
    velocity_deviation: Array = field(repr=False)
    pressure_mean: Array = field(repr=False)
    pressure_deviation: Array = field(repr=False)
    _mesh: Mesh = field(repr=False)
    field_means: dict[str, Array] = field(repr=False, default_factory=dict)
    field_deviations: dict[str, Array] = field(repr=False, default_factory=dict)

    def save(self, path: StrPath) -> None:
        """Write the study to a file, whose suffix chooses what it holds.

        Args:
            path: A .csv or .json file holds the statistics, a .png file a figure of them, and a .vtu or .npz file
                the fields' means and deviations.

        Raises:
            XromError: The suffix is unknown, the file cannot be written, or there are no outputs to draw.

        Examples:
            >>> xrom.uq(xrom.load("channel.xrom"), samples=64).save("statistics.json")
        """
        file = writable(path, SUFFIXES)
        suffix = file.suffix.lower()
        if suffix in (".csv", ".json"):
            with replacing(file) as temporary:
                temporary.write_text(self._csv() if suffix == ".csv" else self._json(), "utf-8")
        elif suffix == ".png":
            self._draw(file)
        else:
            on_nodes = {"velocity_mean": self.velocity_mean, "velocity_deviation": self.velocity_deviation}
            for name, mean in self.field_means.items():
                on_nodes |= {f"{name}_mean": mean, f"{name}_deviation": self.field_deviations[name]}
            on_cells = {"pressure_mean": self.pressure_mean, "pressure_deviation": self.pressure_deviation}
            write_fields(file, self._mesh, on_nodes, on_cells)

    def _csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["output", "statistic", "of", "value", "low", "high"])
        for name, figures in self.statistics.items():
            writer.writerows([inert(name), kind, of, *map(_finite, estimate)] for kind, of, estimate in _rows(figures))
        for name, figures in self.statistics.items():
            for kind in ("model_error", "mesh_error"):
                writer.writerow([inert(name), kind, "", _finite(getattr(figures, kind)), "", ""])
        writer.writerows(["", count, "", getattr(self, count), "", ""] for count in ("solves", "failed", "flagged"))
        return text.getvalue()

    def _json(self) -> str:
        def plain(value: Any) -> Any:
            if isinstance(value, float):
                return _finite(value)
            if isinstance(value, Estimate):
                return dict(zip(value._fields, map(_finite, value), strict=True))
            return {key: plain(item) for key, item in (value if isinstance(value, dict) else vars(value)).items()}

        head = {name: getattr(self, name) for name in ("inputs", "sampler", "seed", "solves", "failed", "flagged")}
        more = {"samples": len(self.parameters), "confidence": statistics.CONFIDENCE, "outputs": plain(self.statistics)}
        return json.dumps(head | more, indent=1, allow_nan=False) + "\n"

    def _draw(self, path: StrPath) -> None:
        """Save a figure of the outputs' distributions, and of their Sobol indices if there are any."""
        from .._pictures.charts import draw_study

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


def _rows(figures: OutputStatistics) -> Iterator[tuple[str, str, Estimate]]:
    yield "mean", "", figures.mean
    yield "deviation", "", figures.deviation
    for level, estimate in figures.quantiles.items():
        yield "quantile", str(level), estimate
    for kind, indices in (("first_order", figures.first_order), ("total", figures.total)):
        for parameter, estimate in indices.items():
            yield kind, parameter, estimate
