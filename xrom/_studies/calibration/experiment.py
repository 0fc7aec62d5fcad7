"""What a model predicts for the cells of a table of measurements, and how far those may be from the predictions."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._checks.status import Answerer
from ..._options import SolveOptions
from ..._types import Array
from ..surface import Box
from .measurements import Measurements

_BLOCK = 4096


class Predictions(NamedTuple):
    """The answers of `evaluate` for every cell, at each of some places."""

    values: Array  # (B, cells): NaN where a solve failed
    model_errors: Array  # (B, cells)
    mesh_errors: Array  # (B, cells)
    status: Array  # (B, operating points)


class Experiment:
    """A model and some measurements. The parameters to fit are the free ones of the `box`."""

    def __init__(self, answerer: Answerer, options: SolveOptions, measurements: Measurements, box: Box) -> None:
        self._answerer = answerer
        self._options = options
        self._parameters = answerer.reduced.case.parameters
        self.measurements = measurements
        self.box = box
        self.point_count = int(measurements.points.max()) + 1

    def _samples(self, units: Array) -> Array:
        """Return the parameters of every operating point at each place of the unit box: (B * points, m)."""
        values = np.repeat(self.box.values(units), self.point_count, axis=0)
        for name, column in self.measurements.settings.items():
            values[:, self._parameters.names.index(name)] = np.tile(column, len(units))
        return values

    def predict(self, units: Array, *, checked: bool) -> Predictions:
        """Return the predictions at some places. Unless they are `checked`, they have no estimates of their errors."""
        request = self._answerer.reduced.request(self._options, estimate=checked, quick=True)
        samples = self._samples(units)
        parts = []
        for start in range(0, len(samples), _BLOCK):
            judged = self._answerer.answer(samples[start : start + _BLOCK], request)
            outputs = np.where(judged.flows.converged[:, None], judged.flows.fields.outputs(), np.nan)
            parts.append((outputs, judged.errors().outputs, judged.mesh_errors(), judged.status()))
        *tables, status = (np.concatenate(part) for part in zip(*parts, strict=True))
        cells = self.measurements
        by_cell = [table.reshape(len(units), self.point_count, -1)[:, cells.points, cells.outputs] for table in tables]
        return Predictions(by_cell[0], by_cell[1], by_cell[2], status.reshape(len(units), -1))

    def whitener(self, systematic: Array) -> "Whitener":
        """Return the whitener of the measurements' own noise, together with some `systematic` errors (cells,).

        Such an error changes little from one operating point to the next, so more runs do not average it away. Its
        correlation is taken as a Gaussian in the distance between them, with the whole box as its width.
        """
        cells = self.measurements
        settings = self._samples(np.zeros((1, self.box.free.sum())))
        correlations = np.exp(-(self._parameters.distances(settings, settings) ** 2) / 2)
        roots = []
        for output in np.unique(cells.outputs):
            own = np.flatnonzero(cells.outputs == output)
            shared = (
                np.outer(systematic[own], systematic[own]) * correlations[np.ix_(cells.points[own], cells.points[own])]
            )
            noise = cells.sigmas[own] ** 2 + 1e-10 * systematic[own] ** 2
            roots.append((own, linalg.cholesky(shared + np.diag(noise), lower=True)))
        return Whitener(roots, np.hypot(cells.sigmas, systematic))


class Whitener(NamedTuple):
    """What turns the errors of the cells into independent ones with a variance of 1."""

    roots: list[tuple[Array, Array]]  # for each output: its cells, and the Cholesky factor of their covariance
    deviations: Array  # (cells,)

    def __call__(self, errors: Array) -> Array:
        """Return some `errors` (B, cells), whitened."""
        whitened = np.empty_like(errors)
        for own, root in self.roots:
            whitened[:, own] = linalg.solve_triangular(root, errors[:, own].T, lower=True, check_finite=False).T
        return whitened
