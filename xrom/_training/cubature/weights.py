"""Fitting the weights by which the integrand at a few points gives the residual on the whole mesh.

Near a model's own solutions, the integrand everywhere is nearly a linear function of its components at a few points. So
each equation is a weighted sum of those, and least squares finds its weights. The points and the examples grow in
rounds, until the solutions on fresh samples are close to those on the whole mesh.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.linalg import norm

from ..._case.blocks import block_spans
from ..._case.sampling import without_repeats
from ..._numerics.ridge import row_scales
from ..._online.batch import Outcome, amend
from ..._online.cubature.anchored import solve_alone
from ..._online.cubature.tables import Inputs
from ..._records.cubature import Rule
from ..._reduced.cubature.errors import field_sizes
from ..._reduced.cubature.model import CubatureModel
from ..._runtime.threads import slices
from ..._types import Array
from ..clock import CUBATURE
from ..stages import share_of_decades
from .draft import Draft
from .examples import Examples, FeatureFit, block_components, by_block, features_of
from .points import PointChooser

MOSTLY_SOLVED = 0.8  # A model that solves this share of its samples has matrices that will do.
_FIRST_FEATURES = 3.5  # for each unknown,
_FIRST_OF_A_FIELD = 6.5  # or these for each of a transported field's,
_LEAST_FEATURES = 120  # but at least these
_MOST_FEATURES = 6500
_MOST_SHARE = 0.5  # of the mesh's points. With more, all of them are hardly slower.
_LAST_RESORT = 0.75  # But a fit that fails at that may have this share, as the estimate is poor without it.
_EXAMPLES_FOR_A_FEATURE = 1.6
_DISTURBANCES = (0.1, 1.5)  # of the tolerance: the least and the greatest
_NEAR = 1.5  # of the tolerance. An example that is farther from its solution counts less.
_HELD_OUT = 192
_MOSTLY = 0.98  # In this share of the samples,
_DEVIATION = 0.3  # the weights may move a solution by this share of the tolerance,
_TOLERABLE = 0.6  # or by this if no more can be done.
_CANDIDATES = 2.5  # for each example. Those that are least like the earlier ones are preferred.
_AT_ONCE = 1024  # of those
_NOVELTY_PROJECTIONS = 16
_OFF_THE_SOLUTIONS = 2.0  # of the tolerance: how far from those the samples' solves start
_LAST_STEP = 0.02  # of the tolerance
_MOST_STEPS = 24
_RATE = 5.0  # The deviation falls about as this power of the number of points.
_GROWTH = (1.25, 2.6)  # the least and the greatest factor on the points in one round
_MEDIAN = 0.13  # of the aim: the median deviation of a model that meets it
_FIRST_RATE = 3.6  # The same power and factors, after the first round.
_FIRST_GROWTH = (1.5, 2.6)
_GAIN = 0.8  # A round gains if it leaves no more than this share of the least deviation so far.
_MOST_IDLE_ROUNDS = 2


class WeightFitter:
    """The examples of one draft, and its latest model."""

    def __init__(self, draft: Draft) -> None:
        """Prepare the fit. The draft must have a screen."""
        self._draft = draft
        self._flows = draft.flows
        self._projection = draft.projection
        self._chooser = PointChooser(draft.projection, draft.mesh, draft.flows)
        self.fit = FeatureFit(draft.projection, draft.mesh.backend)
        case = draft.projection.case
        at_a_point = [len(components) for components in block_components(case)]
        self._features_at_a_point = max(at_a_point)
        self._parts = list[Examples]()
        self._novelty_map = np.zeros((0, 0))  # of the latest fit
        self.model: CubatureModel | None = None
        self.deviation = np.inf  # of that model
        self.solved_share = 0.0  # of the fresh samples that it was tested on
        self._aim = _DEVIATION * draft.tol
        self._least_deviation = np.inf
        self._idle_rounds = 0
        spans = block_spans(case, draft.projection.host_unknowns.layout)
        wanted = [_FIRST_FEATURES, *[_FIRST_OF_A_FIELD] * len(case.transported)]
        blocks = zip(wanted, spans, at_a_point, strict=True)
        points = max(for_each * (span.stop - span.start) / count for for_each, span, count in blocks)
        first = max(points * self._features_at_a_point, _LEAST_FEATURES)
        self._most_points = self._limit(_MOST_SHARE)
        self.points = self.points_with(first)  # in the next round

    def _limit(self, share: float) -> int:
        """Return the most points that a model may have, if it may have this `share` of the mesh's."""
        return min(_MOST_FEATURES // self._features_at_a_point, int(share * len(self._projection.model.domain)))

    def points_with(self, features: float) -> int:
        """Return how many points have so many features, or the most that a model may have."""
        return min(math.ceil(features / self._features_at_a_point), self._most_points)

    @property
    def examples(self) -> Examples:
        """All the examples so far. There must be some."""
        self._parts = [Examples.joined(self._parts)] if len(self._parts) > 1 else self._parts
        return self._parts[0]

    @property
    def is_accurate(self) -> bool:
        """Whether the latest model is close enough to that on the whole mesh."""
        return bool(self.deviation <= self._aim)

    @property
    def is_usable(self) -> bool:
        """Whether the latest model is better than having every point, for all its deviation."""
        return bool(self.deviation <= _TOLERABLE * self._draft.tol)

    @property
    def is_hopeless(self) -> bool:
        """Whether more points cannot be had, or no longer help."""
        has_all = self.model is not None and len(self.model.trained.cells.points) >= self._most_points
        return has_all or self._idle_rounds >= _MOST_IDLE_ROUNDS

    def demand_more(self) -> None:
        """Ask for at least one more round, as the model has proved less accurate than its deviation promised."""
        self._aim = _GAIN * min(self._aim, self.deviation)

    def _keep(self, examples: Examples) -> None:
        usable = np.isfinite(examples.distances) & np.isfinite(examples.rows.sum(axis=1))
        self._parts.append(examples.at(usable))

    def telling_solutions(self, reduced: CubatureModel, count: int) -> tuple[Inputs, Array]:
        """Return up to `count` fresh samples and a model's solutions there, or the guess where it finds none.

        Each is picked from several with a chance that goes with its leverage in the latest fit. So the examples gather
        where the flow changes fastest, and the fit is about as good there as elsewhere.
        """
        assert self.model is not None
        values = without_repeats(self._flows.draw(math.ceil(_CANDIDATES * count)))
        inputs = self._projection.expander.inputs(values)
        guesses = np.asarray(reduced.guess(values))
        novelties = np.empty(len(values))
        for chunk in slices(len(values), _AT_ONCE):
            table = features_of(self.model.quick_engine.system, inputs.at(chunk), guesses[chunk])
            scales = np.column_stack([row_scales(part) for part in by_block(reduced.case, table)])
            projections = (table @ self._novelty_map.astype(table.dtype)).reshape(*scales.shape, -1)
            novelties[chunk] = (norm(projections, axis=2) * scales).max(axis=1)
        merits = np.nan_to_num(novelties**2) / self._flows.rng.exponential(size=len(values))
        picked = np.sort(np.argsort(-merits)[:count])
        outcome = reduced.share_out(reduced.quick_engine, partial(reduced.solve_quickly, route=0), values[picked])
        return inputs.at(picked), np.where(outcome.converged[:, None], np.asarray(outcome.x), guesses[picked])

    def _add_examples(self, wanted: int) -> bool:
        """Make examples until there are about as many as are `wanted`. Return whether there was time."""
        flows = self._flows
        lacking = max(1, wanted - sum(map(len, self._parts)))
        least, most = _DISTURBANCES
        done = 0
        for chunk in self._draft.collector.clock.batches(lacking, CUBATURE):
            if self.model is None:
                inputs = self._projection.expander.inputs(flows.draw(chunk.stop - chunk.start))
                x = flows.guess(inputs.values)
            else:
                inputs, x = self.telling_solutions(self.model, chunk.stop - chunk.start)
            amplitudes = self._draft.tol * least * (most / least) ** flows.rng.random((len(x), 1))
            self._keep(self._draft.examples(inputs, x + flows.disturbances(inputs.values, amplitudes)))
            done = chunk.stop
        return done == lacking and len(self.examples) > 0

    def _deviations(self, reduced: CubatureModel, inputs: Inputs, outcome: Outcome) -> Array:
        """Return how far a model's solutions are from those on the whole mesh: the worst relative change (B,)."""
        projection = self._projection
        engine = reduced.quick_engine
        x = engine.backend.upload(np.asarray(outcome.x))
        examples = self._draft.examples(inputs, np.asarray(outcome.x))
        self._keep(examples.at(outcome.converged))
        equations = engine.system.equations(inputs)
        residuals = equations.completed(projection.rows.parts(examples.rows), equations.coefficients(x))
        own = engine.read(inputs, x)
        corrected = x - engine.inverses(residuals, reduced.anchors.nearest(inputs.values))
        exact = engine.read(inputs, corrected)
        in_fields = projection.distances(inputs, examples.x, np.asarray(corrected)) / field_sizes(
            reduced.trained, own.norms
        )
        changes = exact.raw_outputs + self._draft.force_errors(engine, examples) - own.raw_outputs
        in_outputs = abs(changes) * self._flows.sizes(inputs.values).importance[:, :-1]
        worst = np.hstack([in_fields, in_outputs]).max(axis=1)
        return np.where(outcome.converged & np.isfinite(worst), worst, np.inf)

    def _test(self, reduced: CubatureModel) -> Array:
        """Return a model's deviations on fresh samples. It starts off their solutions, to try its matrix too."""
        values = self._flows.draw(_HELD_OUT)
        values = values[np.argsort(reduced.anchors.nearest(values), kind="stable")]
        inputs = self._projection.expander.inputs(values)
        tol = self._draft.tol
        guess = self._flows.guess(values) + self._flows.disturbances(values, _OFF_THE_SOLUTIONS * tol)
        with np.errstate(all="ignore"):
            anchors = reduced.anchors.nearest(values)
            engine = reduced.quick_engine
            outcome = engine.solve(inputs, engine.backend.upload(guess), anchors, _LAST_STEP * tol, _MOST_STEPS)
            self.solved_share = float(outcome.converged.mean())
            if reduced.case.scalars and self.solved_share >= MOSTLY_SOLVED:
                outcome = self._on_own_matrices(reduced, inputs, guess, outcome)
            return self._deviations(reduced, inputs, outcome)

    def _on_own_matrices(self, reduced: CubatureModel, inputs: Inputs, guess: Array, outcome: Outcome) -> Outcome:
        """Solve again the samples that failed, each on its own matrix.

        Where the flow carries fields, an anchor's matrix may not reach all its samples. More points would not help.
        """
        engine = reduced.quick_engine
        for row in np.flatnonzero(~outcome.converged):
            equations = engine.system.equations(inputs.at(slice(row, row + 1)))
            start = engine.backend.upload(guess[[row]])
            own = solve_alone(equations, start, _LAST_STEP * self._draft.tol, _MOST_STEPS)
            outcome = amend(engine.backend, outcome, np.array([row]), own)
        return outcome

    def grow(self, points: int, examples: Examples, near: float, others: Sequence[Array] | None = None) -> Rule:
        """Grow the fit to about so many `points`, and return them all. The other arguments are as for `FeatureFit`."""
        self.fit.grow(self._chooser.more(examples, self.fit.points, points), examples, near, others)
        return Rule(self.fit.points, np.ones(len(self.fit.points)))

    def _weights(self, examples: Examples) -> Array:
        """Return the weights (features, rows + the forces' tests). Each block's rows read only its own features."""
        rows = self._projection.rows
        columns = np.arange(examples.rows.shape[1])
        of_blocks = [columns[span] for span in block_spans(self._projection.case, rows)]
        of_blocks[0] = np.concatenate([of_blocks[0], columns[rows.size :]])
        maps = [self.fit.map_to(number, examples.rows[:, own]) for number, own in enumerate(of_blocks)]
        return np.hstack(maps)[:, np.argsort(np.concatenate(of_blocks))]

    def improve(self) -> bool:
        """Fit a model with more points, and return whether there was time for that."""
        draft = self._draft
        draft.collector.report(
            f"fitting the weights of {self.points} points", share_of_decades(self.deviation, self._aim)
        )
        if not self._add_examples(int(_EXAMPLES_FOR_A_FEATURE * self._features_at_a_point * self.points)):
            return False
        examples = self.examples
        cells = self.grow(self.points, examples, _NEAR * draft.tol)
        self._novelty_map = self.fit.novelty_map(_NOVELTY_PROJECTIONS)
        self.model = draft.model(cells, self._weights(examples), draft.mesh.backend.precision)
        is_first = not np.isfinite(self._least_deviation)
        deviations = self._test(self.model)
        self.deviation = float(np.quantile(deviations, _MOSTLY, method="higher"))

        gained = self.deviation <= _GAIN * self._least_deviation
        self._idle_rounds = 0 if gained else self._idle_rounds + 1
        self._least_deviation = min(self._least_deviation, self.deviation)
        if is_first:  # Its examples are only guesses, so its worst samples say little of what the points can do.
            growth = np.clip((np.median(deviations) / (_MEDIAN * self._aim)) ** (1 / _FIRST_RATE), *_FIRST_GROWTH)
        else:
            growth = np.clip(1.05 * (self.deviation / self._aim) ** (1 / _RATE), *_GROWTH)
        if self.points >= self._most_points and not self.is_usable:
            self._most_points = self._limit(_LAST_RESORT)
        self.points = min(math.ceil(growth * self.points), self._most_points)
        return True
