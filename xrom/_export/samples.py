"""Checked answers from all over the box, to fit and to check a fit on."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._case.sampling import EXPORT, Sampler
from .._checks.status import NOT_FINITE, OK, Answerer, CheckedFlows, inaccurate
from .._numerics.chebyshev import chebyshev_points
from .._options import SolveOptions
from .._types import Array
from .gaps import Gaps

_BLOCK = 2048
_BORDERLINE = 2  # times the largest error that is ok
_SHARP = 0.25  # of it
_NEAR = 0.06  # of the unit box


class Samples(NamedTuple):
    """Some answers of `evaluate`."""

    units: Array  # (B, m): the parameters, as `Parameters.spread` maps them
    outputs: Array  # (B, outputs)
    mesh_errors: Array  # (B, outputs)
    ok: Array  # (B,)
    borderline: Array  # (B,): not ok only by an estimate that is a little too large

    @property
    def are_bad(self) -> Array:
        """Whether each is plainly not ok."""
        return ~self.ok & ~self.borderline

    def at(self, rows: Array) -> "Samples":
        """Return some of the samples."""
        return Samples(*(column[rows] for column in self))

    def joined(self, others: "Samples") -> "Samples":
        """Return these samples, and then the `others`."""
        return Samples(*map(np.concatenate, zip(self, others, strict=True)))


class Source:
    """What draws a model's samples and answers them. No two of its draws are the same."""

    def __init__(self, answerer: Answerer, options: SolveOptions, seed: int) -> None:
        self.answerer = answerer
        self.parameters = answerer.reduced.case.parameters
        self._request = answerer.reduced.request(options, estimate=True, quick=True)
        sharp = replace(options, max_error=_SHARP * self._request.criteria.max_error)
        self._sharp = answerer.reduced.request(sharp, estimate=False, quick=True)
        self._sampler = Sampler(answerer.reduced.case, "mixed", seed, stream=EXPORT)
        self._random = np.random.default_rng([EXPORT, seed, 2**31])
        self._draws = 0

    def draw(self, count: int) -> Array:
        """Return new samples (count, m). A quarter are drawn as in training, with the box's vertices and faces."""
        self._draws += 1
        units = chebyshev_points(self._random.random((count - count // 4, len(self.parameters.names))))
        return np.vstack([self.parameters.from_unit(units, True), self._sampler.draw(count // 4, self._draws)])

    def answered(self, values: Array, block: int = _BLOCK) -> Iterator[CheckedFlows]:
        """Yield the checked answers at the parameters `values`, a `block` at a time."""
        for start in range(0, len(values), block):
            yield self.answerer.answer(values[start : start + block], self._request)

    def near(self, units: Array, count: int) -> Array:
        """Return new samples (count, m) that lie near some points of the unit box."""
        moves = _NEAR * self._random.standard_normal((count, units.shape[1]))
        return self.parameters.from_unit((self._random.choice(units, count) + moves).clip(0, 1), True)

    def around(self, gaps: Gaps, count: int) -> Array:
        """Return up to `count` new samples that lie just outside some `gaps`."""
        return self.parameters.from_unit(gaps.rim(count, self._random), True)

    def samples(self, values: Array) -> Samples:
        """Return the answers at the parameters `values`."""
        limit = self._request.criteria.max_error
        parts = []
        for judged in self.answered(values):
            outputs = judged.flows.fields.outputs()
            status = np.where(np.isfinite(outputs).all(axis=1), judged.status(), NOT_FINITE)
            is_near = judged.errors().worst(self.answerer.checker.output_scales) <= _BORDERLINE * limit
            borderline = is_near & (status == inaccurate(limit))
            units = self.parameters.spread(judged.flows.values)
            parts.append((units, outputs, judged.mesh_errors(), status == OK, borderline))
        return Samples(*map(np.concatenate, zip(*parts, strict=True)))

    def sharpen(self, samples: Samples, rows: Array) -> None:
        """Replace some `rows` of outputs by those that `evaluate` gives when it is asked for a smaller error."""
        flows = self.answerer.answer(self.parameters.from_unit(samples.units[rows], True), self._sharp).flows
        outputs = flows.fields.outputs()
        solved = flows.converged & np.isfinite(outputs).all(axis=1)
        samples.outputs[rows[solved]] = outputs[solved]
