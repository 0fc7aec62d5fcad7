"""The result of an uncertainty study, and its files."""

import csv
import io
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._case.mesh import Mesh
from .._errors import XromError
from .._files import StrPath, replacing, writable
from .._types import Array
from .._writers.cells import inert
from .._writers.fields import write_fields
from . import statistics
from .statistics import Estimate

SUFFIXES = (".csv", ".json", ".png", ".vtu", ".npz")


@dataclass(frozen=True)
class OutputStatistics:
    """Each figure is (value, low, high), with a 95% confidence interval."""

    mean: Estimate
    deviation: Estimate
    quantiles: dict[float, Estimate]
    first_order: dict[str, Estimate]  # Sobol' indices by parameter; empty if not asked for
    total: dict[str, Estimate]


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
    velocity_mean: Array = field(repr=False)  # (nodes, dimension)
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
            on_nodes = {"velocity_mean": self.velocity_mean, "velocity_deviation": self.velocity_deviation}
            on_cells = {"pressure_mean": self.pressure_mean, "pressure_deviation": self.pressure_deviation}
            write_fields(file, self._mesh, on_nodes, on_cells)

    def _csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["output", "statistic", "of", "value", "low", "high"])
        for name, figures in self.statistics.items():
            writer.writerows([inert(name), kind, of, *map(_finite, estimate)] for kind, of, estimate in _rows(figures))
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
