"""Fitting the error estimate that needs no mesh.

The residual on the mesh, tested with an adjoint, is linear in the integrand at all the points. Over a model's own
answers those values are nearly a linear function of their values at a few. So a ridge regression finds that test. Its
points are the solver's and some more, so that it also sees what the solver's miss.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._case.blocks import blocks_of
from ..._case.unknowns import VELOCITY
from ..._full_model.errors import Errors
from ..._online.cubature.tables import Inputs
from ..._records.cubature import NOVELTY, OUTPUT_ERRORS, Regression, Rule, regression_columns
from ..._reduced.cubature.errors import Projected, field_sizes
from ..._reduced.cubature.model import CubatureModel
from ..._runtime.threads import slices
from ..._types import Array
from ..clock import PATCHES
from .draft import Draft
from .examples import Examples, features_of
from .margins import field_trends, output_margins, unseen_shares
from .screen import Screen
from .validator import Observed
from .weights import WeightFitter

_LEAST_CHECKED = 96
_AT_ONCE = 256  # examples
_NOVELTY_PROJECTIONS = 8
_LEAST_FEATURES = 420  # So few cost little, and a small model's own would give a rough estimate.
_MORE_POINTS = 1.1  # times the solver's
_ANSWERS = 0.15  # The model's own answers add this share to the examples,
_LEAST_ANSWERS = 512  # or these.
_MOST_SAMPLES = 1024  # whose data show what it may be trusted for. Each costs time when a model is loaded.
_NEAR = 2.0  # times the answers' usual error. An example that is farther from the true flow counts less.
_NEAREST = 1e-3  # of the tolerance
_PLAINLY_WRONG = 5.0  # times the tolerance. An estimate that passes such an answer is of no use.
_TINY = np.finfo(float).tiny


class _Fit(NamedTuple):
    """A regression that has no margins yet."""

    rule: Rule
    maps: Array  # (anchors, features, columns)
    samples: Array  # (samples, m): some that it was fitted to


class _Fitter:
    """The maker of one model's regression."""

    def __init__(self, draft: Draft, screen: Screen, fitter: WeightFitter, reduced: CubatureModel) -> None:
        self._draft = draft
        self._screen = screen
        self._fitter = fitter
        self._reduced = reduced
        self._case = reduced.case
        self._blocks = blocks_of(self._case)
        novelties = len(self._blocks) * _NOVELTY_PROJECTIONS
        self._columns = regression_columns(len(self._case.outputs), screen.projections, novelties)

    def _as_examples(self, answers: Observed) -> Examples:
        return self._draft.examples(self._draft.projection.expander.inputs(answers.values), answers.x)

    def _targets(self, examples: Examples) -> Array:
        """Return what the regression must find for some examples: (B, blocks, anchors, the screen's columns)."""
        targets = examples.tested.reshape(len(examples), len(self._blocks), len(self._screen.anchors), -1).copy()
        for chunk in slices(len(examples), _AT_ONCE):  # An output also has the error of its own weights.
            of_forces = self._draft.force_errors(self._reduced.quick_engine, examples.at(chunk))
            self._screen.columns.part(targets[chunk, 0], OUTPUT_ERRORS)[...] += of_forces[:, None]
        return targets

    def _boundary_rows(self, inputs: Inputs, x: Array) -> list[Array]:
        """Return the boundary's share of some flows' equations, block by block. The cells' features cannot show it."""
        system = self._reduced.quick_engine.system
        x = np.asarray(system.backend.upload(x))
        chunks = slices(len(x), _AT_ONCE) if system.on_the_boundary else []
        parts = [system.boundary_rows(inputs.at(some), x[some]) for some in chunks]
        found = {name: np.vstack([np.asarray(part[name]) for part in parts]) for name in system.on_the_boundary}
        return [found.get(name, x[:, :0]) for name in (VELOCITY, *self._case.transported)]

    def fit(self) -> _Fit:
        """Return the regression on the examples of the weights, and on some of the model's own answers."""
        draft = self._draft
        reduced = self._reduced
        parts = [self._fitter.examples]
        count = max(_LEAST_ANSWERS, int(_ANSWERS * len(parts[0])))
        for chunk in draft.collector.clock.batches(count, PATCHES):
            parts.append(draft.examples(*self._fitter.telling_solutions(reduced, chunk.stop - chunk.start)))
        # The fit must be as close as the answers' own errors are small.
        near = _NEAR * float(np.nanmedian(Examples.joined(parts[1:]).distances))
        examples = Examples.joined(parts)
        examples = examples.at(np.isfinite(examples.distances))

        points = max(math.ceil(_MORE_POINTS * len(self._fitter.fit.points)), self._fitter.points_with(_LEAST_FEATURES))
        of_boundary = self._boundary_rows(examples.inputs, examples.x)
        rule = self._fitter.grow(points, examples, max(near, _NEAREST * draft.tol), of_boundary)
        fit = self._fitter.fit
        targets = self._targets(examples)
        total = fit.map_to(0, targets[:, 0].reshape(len(examples), -1))
        for block in range(1, len(self._blocks)):
            total += fit.map_to(block, targets[:, block].reshape(len(examples), -1))
        by_anchor = total.reshape(-1, *targets.shape[2:]).swapaxes(0, 1)
        novelty = fit.novelty_map(_NOVELTY_PROJECTIONS)
        maps = np.concatenate([by_anchor, np.broadcast_to(novelty, (len(by_anchor), *novelty.shape))], axis=2)
        return _Fit(rule, maps.astype(reduced.quick_engine.backend.precision), examples.inputs.values[-_MOST_SAMPLES:])

    def _applied(self, fit: _Fit, answers: Observed) -> Array:
        """Return the results (B, columns) of each answer's own anchor's map."""
        projection = self._draft.projection
        points = projection.model.domain.weighted(fit.rule.points, fit.rule.factors)
        system = projection.integrand_at(self._reduced.quick_engine.backend, points)
        inputs = projection.expander.inputs(answers.values)
        table = np.hstack([features_of(system, inputs, answers.x), *self._boundary_rows(inputs, answers.x)])
        result = np.empty((len(table), fit.maps.shape[2]))
        for anchor, rows in self._screen.anchors.share_out(answers.values, np.arange(len(result))):
            result[rows] = table[rows] @ fit.maps[anchor]
        return result

    def screened(self, answers: Observed) -> Array:
        """Return what a perfect fit would give for some answers, with no novelty: (B, columns)."""
        own = self._screen.at_own_anchors(answers.values, self._targets(self._as_examples(answers)))
        return np.pad(own, ((0, 0), (0, self._columns.sizes[NOVELTY])))

    def projected(self, table: Array) -> Projected:
        """Return what a `table` of the regression's results says."""
        return Projected.of(self._case, self._columns, table)

    def with_margins(self, fit: _Fit, checked: Observed, screened: Array, careful: Errors) -> Regression:
        """Return the regression of a `fit`, with margins from the `careful` estimates of the `checked` answers."""
        reduced = self._reduced
        table = self._applied(fit, checked)
        found = self.projected(table)
        missed = self.projected(table - screened)
        novelty_shares = np.median(missed.fields / (missed.novelty + _TINY**0.5), axis=0)
        trends, widened = field_trends(reduced, checked, careful, found.with_novelty(novelty_shares) + _TINY**0.5)
        least_shares = unseen_shares(reduced, checked, self._screen.amplifications)
        output_shares, output_floors = output_margins(reduced, checked, careful, found.outputs, widened, least_shares)
        return Regression(
            rule=fit.rule,
            maps=fit.maps,
            samples=np.vstack([checked.values, fit.samples]),
            trends=trends,
            novelty_shares=novelty_shares,
            output_shares=output_shares,
            output_floors=output_floors,
            projections=self._screen.projections,
            novelty_projections=self._columns.sizes[NOVELTY],
        )


def fit_regression(
    draft: Draft, weights: WeightFitter | None, reduced: CubatureModel, checked: Observed, careful: Errors
) -> tuple[Regression, ...]:
    """Return the estimate that needs no mesh, as a tuple of one regression or of none.

    `careful` has the estimates on the mesh of the samples that were `checked`.
    There is none if time runs out, if an anchor has no adjoints, if it could pass no answer, or if it passes one that
    is plainly wrong.
    """
    if draft.screen is None or weights is None or weights.model is None or draft.collector.clock.left(PATCHES) <= 0:
        return ()
    worst = careful.worst(reduced.trained.output_scales)
    usable = checked.converged & np.isfinite(worst)
    if usable.sum() < max(_LEAST_CHECKED, len(usable) / 2) or len(reduced.anchors) < len(draft.screen.anchors):
        return ()
    fitter = _Fitter(draft, draft.screen, weights, reduced)
    answers = checked.at(usable)
    screened = fitter.screened(answers)
    # In a fluid at rest the rounding of the adjoints is larger than the velocity, and a perfect fit would pass nothing.
    limits = reduced.tolerance * field_sizes(reduced.trained, answers.norms)
    if (fitter.projected(screened).fields > limits).any(axis=1).all():
        return ()
    fit = fitter.fit()
    if not np.isfinite(fit.maps).all():
        return ()
    regression = fitter.with_margins(fit, answers, screened, careful.at(usable))
    plainly_wrong = checked.converged & ~(worst <= _PLAINLY_WRONG * reduced.tolerance)
    return () if _passes_any(draft, reduced, regression, checked.values[plainly_wrong]) else (regression,)


def _passes_any(draft: Draft, reduced: CubatureModel, regression: Regression, values: Array) -> bool:
    """Return whether this estimate would call the quick answer at any of `values` accurate."""
    if not len(values):
        return False
    trained = replace(reduced.trained, regression=(regression,))
    errors = draft.model_of(trained).quick_answers(values, 0).errors
    return bool((errors.worst(trained.output_scales) <= reduced.tolerance).any())
