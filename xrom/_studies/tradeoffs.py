"""Points of a Pareto front, each from one smooth problem that SLSQP solves (Pascoletti and Serafini's).

From a reference point in the space of the objectives, a problem goes along the diagonal until it meets the front.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from .._runtime.lockstep import in_lockstep
from .._types import Array
from .descent import Read, quiet_at_the_bounds, remembering
from .surface import Reading, Surface

_SHARE_OF_THE_SUM = 1e-3  # So a point at which one objective could improve at no cost is no optimum.
_SLACK = 1e-5  # of a constraint's scale, by which an inequality is overshot and an equality may be missed
_LEAST_SCALE = 1e-5  # of an objective's spread over the box
_TOL = 1e-8
_PROGRESS = 3e-7  # in the merit. Less is the solver's noise.
_PATIENCE = 12  # readings with no progress, after which a search ends
_PENALTY = 30  # on a constraint's shortfall
_MOST_STEPS = 50
_FAILED = 1e6
_AT_ONCE = 128  # searches, each of which has a thread


class Points(NamedTuple):
    """Some places in the unit box, and the outputs and the goals' values there."""

    units: Array  # (B, free parameters)
    outputs: Array  # (B, outputs)
    table: Array  # (B, goals)

    def at(self, rows: Array) -> "Points":
        """Return some of the points."""
        return Points(*(column[rows] for column in self))

    def joined(self, others: "Points") -> "Points":
        """Return these points, and then the `others`."""
        return Points(*map(np.concatenate, zip(self, others, strict=True)))


class _NoProgressError(Exception):
    """A search has stopped gaining. Raising this is the only way to end SLSQP within a line search."""


class _Watch:
    """The readings of one search. It keeps the best, and ends the search when that no longer improves."""

    def __init__(self, read: Read, badness: Callable[[Array], float]) -> None:
        self._read = read
        self._badness = badness
        self._least = np.inf
        self._idle = 0
        self.best: Points | None = None  # one point, with no axis for a batch

    def __call__(self, unit: Array) -> Reading:
        unit = np.nan_to_num(unit).clip(0, 1)
        unit = np.where(abs(unit - unit.round()) < 1e-9, unit.round(), unit)
        reading = self._read(unit)
        badness = self._badness(reading.table)
        self._idle = 0 if badness < self._least - _PROGRESS else self._idle + 1
        if self.best is None or badness < self._least:
            self.best = Points(unit, reading.outputs, reading.table)
            self._least = badness
        if self._idle >= _PATIENCE:
            raise _NoProgressError
        return reading


class Tradeoffs:
    """The searches for one front. The goals' values count from an `origin`, in units of their `scales`."""

    def __init__(self, surface: Surface, table: Array) -> None:
        """The first scales come from the goals' values at some samples, a `table`."""
        self._surface = surface
        self._goals = surface.goals
        self.count = len(self._goals.objectives)
        spans = np.ptp(np.quantile(table, [0.05, 0.95], axis=0), axis=0)
        spans = np.where(spans > 0, spans, np.ptp(table, axis=0))
        self._varies = spans[self.count :] > 0
        self._scales = np.where(spans > 0, spans, 1)
        self._least_scales = _LEAST_SCALE * self._scales[: self.count]
        self._origin = np.zeros(len(spans))
        self._origin[: self.count] = table[:, : self.count].min(axis=0)

    def rescale(self, points: Points) -> float:
        """Let each objective run from 0 to 1 among some `points`, unless it is nearly the same at them all.

        Return the largest factor by which a scale grew or shrank.
        """
        objectives = points.table[:, : self.count]
        scales = np.maximum(np.ptp(objectives, axis=0), self._least_scales)
        ratios = scales / self._scales[: self.count]
        self._origin[: self.count] = objectives.min(axis=0)
        self._scales[: self.count] = scales
        return float(np.maximum(ratios, 1 / ratios).max())

    def scaled(self, table: Array) -> Array:
        """Return the scaled objectives (..., objectives), from the goals' values."""
        return ((table - self._origin) / self._scales)[..., : self.count]

    def shortfalls(self, table: Array) -> Array:
        """Return by how much of its scale each row of the goals' values misses its worst constraint."""
        allowed = np.where(self._goals.equalities, _SLACK, 0)
        worst = (self._goals.shortfalls(table / self._scales) - allowed).max(axis=-1, initial=0)
        return np.where(np.isfinite(table).all(axis=-1), worst, np.inf)

    def merits(self, table: Array, reference: Array) -> Array:
        """Return what the problem of a `reference` makes least. An objective whose reference is infinite is free."""
        scaled = self.scaled(table)
        return (scaled - reference).max(axis=-1) + _SHARE_OF_THE_SUM * scaled.sum(axis=-1)

    def _badness(self, reference: Array, table: Array) -> Any:
        """Return the merits with a penalty, so that a point that misses a constraint ranks behind its neighbours."""
        shortfalls = self.shortfalls(table)
        penalties = _PENALTY * (shortfalls + _SLACK * (shortfalls > 0))
        return np.nan_to_num(self.merits(table, reference) + penalties, nan=np.inf, posinf=np.inf)

    def best(self, points: Points, reference: Array) -> Array:
        """Return the rows of some `points`, from the best start for the problem of a `reference`."""
        return np.argsort(self._badness(reference, points.table))

    def _search(self, start: Array, reference: Array, read: Read) -> Points:
        """Return the best point of one problem's search."""
        watch = _Watch(read, partial(self._badness, reference))
        read = remembering(watch)
        count = self.count
        bounded = np.flatnonzero(np.isfinite(reference))
        equalities = count + np.flatnonzero(self._varies & self._goals.equalities)
        inequalities = count + np.flatnonzero(self._varies & ~self._goals.equalities)

        # The unknowns are the place, and then the distance along the diagonal.
        def values(x: Array) -> Array:
            table = (read(x[:-1]).table - self._origin) / self._scales
            return table if np.isfinite(table).all() else np.where(np.arange(len(table)) < count, _FAILED, -_FAILED)

        def slopes(x: Array) -> Array:
            by_place = np.nan_to_num(read(x[:-1]).slopes() / self._scales[:, None], posinf=0, neginf=0)
            return np.pad(by_place, ((0, 0), (0, 1)))

        def margins(x: Array) -> Array:
            return np.append(x[-1] + reference[bounded] - values(x)[bounded], values(x)[inequalities] - _SLACK)

        last = np.eye(len(start) + 1)[-1]
        constraints = [
            {
                "type": "ineq",
                "fun": margins,
                "jac": lambda x: np.vstack([last - slopes(x)[bounded], slopes(x)[inequalities]]),
            },
            {"type": "eq", "fun": lambda x: values(x)[equalities], "jac": lambda x: slopes(x)[equalities]},
        ]
        first = np.append(start, 0)
        first[-1] = (values(first)[bounded] - reference[bounded]).max()
        with suppress(_NoProgressError):
            optimize.minimize(
                lambda x: x[-1] + _SHARE_OF_THE_SUM * values(x)[:count].sum(),
                first,
                jac=lambda x: last + _SHARE_OF_THE_SUM * slopes(x)[:count].sum(axis=0),
                method="SLSQP",
                bounds=[(0, 1)] * len(start) + [(None, None)],
                constraints=constraints[: 1 + bool(len(equalities))],
                options={"ftol": _TOL, "maxiter": _MOST_STEPS},
            )
        assert watch.best is not None
        return watch.best

    def solve(self, starts: Array, references: Array) -> Points:
        """Return where the search from each of the `starts` ends. They go in step, and share each batch of solves."""
        tasks = [partial(self._search, *problem) for problem in zip(starts, references, strict=True)]
        ends = []
        with quiet_at_the_bounds():
            for first in range(0, len(tasks), _AT_ONCE):
                ends += in_lockstep(tasks[first : first + _AT_ONCE], self._surface.rough)
        return Points(*map(np.array, zip(*ends, strict=True)))
