"""Error estimates: the correction that would take an approximate flow to the full model's.

It is iterated on the full equations, with Newton's matrix at the nearest anchor in place of the flow's own. So it
allows for convection, and gives the errors of the pressure and of every output too. It ends when its step is a small
part of the correction. Where that takes too long, as near a bifurcation, the flow's own matrix is factorised.
"""

from typing import NamedTuple

import numpy as np

from .._case.results import output_gaps
from .._numerics.anderson import Anderson
from .._numerics.direct.solver import SingularError
from .._runtime.threads import serial_blas
from .._types import Array
from .anchors import Anchor
from .indicators import Pressure, Residuals, Vectors, in_chunks, residuals
from .model import FullModel, side_by_side
from .scales import Scales, relative

ONE_STEP = np.inf
USUAL = 0.5
NEAR_SINGULAR = 0.05
"""Values for `looseness`. Near a singular point a slow mode can hide behind the others for some steps."""

_MOST_STEPS = 10
_ROUNDING = 1e-10  # A relative step this small ends the iteration.
_NOISE = 1e-7  # Corrections that stay this small need not settle.
_HOPELESS = 0.1  # No more is spent on knowing a relative error that is larger.


class Errors(NamedTuple):
    """The estimated errors of a batch of flows. They are NaN for a sample that was not solved."""

    velocity: Array  # (B,), relative
    pressure: Array  # (B,), relative
    outputs: Array  # (B, outputs), absolute

    @staticmethod
    def unknown(count: int, outputs: int) -> "Errors":
        return Errors(np.full(count, np.nan), np.full(count, np.nan), np.full((count, outputs), np.nan))

    def at(self, rows: Array) -> "Errors":
        return Errors(*(part[rows] for part in self))

    def with_rows(self, rows: Array, others: "Errors") -> "Errors":
        """Return a copy, with `others` in place of some `rows`."""
        result = Errors(*(part.copy() for part in self))
        for column, part in zip(result, others, strict=True):
            column[rows] = part
        return result

    def worst(self, output_scales: Array) -> Array:
        """Return each sample's largest relative error: (B,)."""
        outputs = relative(self.outputs, output_scales).max(axis=1, initial=0)
        return np.maximum(np.maximum(self.velocity, self.pressure), outputs)


class Estimator:
    def __init__(self, model: FullModel, scales: Scales, anchors: list[Anchor]) -> None:
        """Prepare to estimate with these `anchors`. With none, each flow is its own anchor."""
        self._model = model
        self._scales = scales
        self._anchors = anchors

    def errors(
        self, values: Array, solved: Array, vectors: Vectors, looseness: float, outputs: Array | None = None
    ) -> Errors:
        """Return the errors of the flows that are `solved`, at the parameters `values` (B, m).

        `vectors` gives the flows by row. `looseness` is the share of the correction that its last step may be.
        `outputs` are those that were reported, if they are not simply the flows' own.
        """
        model = self._model
        result = Errors.unknown(len(values), len(model.case.outputs))

        def run(model: FullModel, task: tuple[Anchor | None, Array]) -> None:
            anchor, rows = task
            with serial_blas(), np.errstate(all="ignore"):
                batch = _Batch(model, self._scales, values[rows], *vectors(rows))
                unsettled = np.arange(len(rows))
                if anchor is not None:
                    unsettled = batch.correct(anchor, unsettled, looseness)
                for row in unsettled:
                    own = Anchor(model, values[rows[row]], batch.velocity[row])
                    batch.give_up(batch.correct(own, np.array([row]), looseness))
                found = batch.errors(None if outputs is None else outputs[rows])
            for column, part in zip(result, found, strict=True):
                column[rows] = part

        side_by_side(model, run, self._tasks(values, np.flatnonzero(solved)))
        return result

    def _tasks(self, values: Array, rows: Array) -> list[tuple[Anchor | None, Array]]:
        if not self._anchors:
            return [(None, chunk) for chunk in in_chunks(self._model, rows)]
        points = np.array([anchor.point for anchor in self._anchors])
        nearest = self._model.case.parameters.distances(values[rows], points).argmin(axis=1)
        return [
            (anchor, chunk)
            for number, anchor in enumerate(self._anchors)
            for chunk in in_chunks(self._model, rows[nearest == number])
        ]


class _Batch:
    """A few flows and their corrections, one in each row."""

    def __init__(self, model: FullModel, scales: Scales, values: Array, velocity: Array, pressure: Pressure) -> None:
        self._model = model
        self._scales = scales
        self._values = values
        self._data = [data.at(u) for data, u in zip(model.batch_data(values), velocity, strict=True)]
        self.velocity = velocity
        if not model.case.affine:  # A reduced flow meets such boundary conditions only nearly.
            velocity = np.array([data.conformed(u) for data, u in zip(self._data, velocity, strict=True)])
        self._first = residuals(model, self._data, velocity, pressure)
        self._pressure = self._first.pressure
        self._split = model.equations.n_velocity
        self._correction = np.zeros((len(values), self._split + model.equations.n_pressure))
        self._previous = np.zeros_like(self._correction)
        self._start = velocity - self.velocity

    def _sizes(self, rows: Array, correction: Array) -> Array:
        """Return what each corrected flow's velocity and pressure errors are relative to: (rows, 2)."""
        flows = zip(rows, *self._corrected(rows, correction), strict=True)
        return np.array([self._scales.fields(self._data[row], u, p) for row, u, p in flows])

    def _corrected(self, rows: Array, correction: Array) -> tuple[Array, Array]:
        return self.velocity[rows] + correction[:, : self._split], self._pressure[rows] + correction[:, self._split :]

    def _norms(self, change: Array) -> Array:
        parts = (change[:, : self._split], self._scales.at_centers(change[:, self._split :]))
        return np.column_stack([np.sqrt(np.vecdot(part, part)) for part in parts])

    def correct(self, anchor: Anchor, rows: Array, looseness: float) -> Array:
        """Returns the rows whose corrections did not settle."""
        mixer = Anderson(np, depth=_MOST_STEPS)
        correction = np.zeros_like(self._correction[rows])
        correction[:, : self._split] = self._start[rows]
        residual = Residuals(*(part[rows] for part in self._first))
        sizes = None
        for number in range(1, _MOST_STEPS + 1):
            try:
                step = anchor.solve([self._data[row].viscosity for row in rows], residual.momentum, residual.continuity)
            except SingularError:
                return rows
            image = correction - step
            if not self._model.case.affine:
                self._conform(rows, image)
                step = correction - image
            self._correction[rows] = image
            self._previous[rows] = correction * (sizes is not None)
            if sizes is None:
                sizes = self._sizes(rows, image) + np.finfo(float).tiny
            steps = self._norms(step) / sizes
            totals = self._norms(image) / sizes
            steps[:, 0] -= [self._data[row].rounding for row in rows] / sizes[:, 0]
            hopeless = (steps < 0.5 * totals).all(axis=1) & (totals.max(axis=1) > _HOPELESS)
            noise = (number == _MOST_STEPS) & (np.maximum(steps, totals).max(axis=1) < _NOISE)
            going = np.flatnonzero(
                ~((steps <= looseness * (totals + _ROUNDING) + _ROUNDING).all(axis=1) | hopeless | noise)
            )
            if not len(going):
                return rows[going]
            centers = self._scales.at_centers(step[:, self._split :])
            mismatch = np.hstack([step[:, : self._split] / sizes[:, :1], centers / sizes[:, 1:]])
            mixer.keep(going)
            rows = rows[going]
            sizes = sizes[going]
            correction = mixer.step(mismatch[going], image[going])
            residual = residuals(self._model, [self._data[row] for row in rows], *self._corrected(rows, correction))
        return rows

    def _conform(self, rows: Array, corrections: Array) -> None:
        """Make `corrections` meet each sample's own conditions, in place.

        The anchor's shape allows other directions at its walls, and gives the pressure another mean.
        """
        for row, correction in zip(rows, corrections, strict=True):
            data = self._data[row]
            du, dp = np.split(correction, [self._split])
            du[...] = data.conformed(self.velocity[row] + du) - self.velocity[row]
            dp[...] = data.equations.normalize(self._pressure[row] + dp) - self._pressure[row]

    def give_up(self, rows: Array) -> None:
        """Give these `rows` infinite errors, as even their own Newton matrices find no full flow nearby."""
        self._correction[rows] = np.inf

    def errors(self, outputs: Array | None) -> Errors:
        model = self._model
        rows = np.arange(len(self._values))
        if outputs is None:
            outputs = model.outputs(self._values, self.velocity, self._pressure, self._data)
        fields = relative(self._norms(self._correction), self._sizes(rows, self._correction))
        changes = output_gaps(
            model.outputs(self._values, *self._corrected(rows, self._correction), self._data), outputs
        )
        if self._previous.any():  # A single number can be small by chance, but seldom twice.
            earlier = model.outputs(self._values, *self._corrected(rows, self._previous), self._data)
            changes = np.maximum(changes, output_gaps(earlier, outputs))
        return Errors(*(np.nan_to_num(part, nan=np.inf, posinf=np.inf) for part in (*fields.T, changes)))
