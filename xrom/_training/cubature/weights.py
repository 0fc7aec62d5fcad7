"""Fitting the weights by which the integrand at a few points gives the residual on the whole mesh.

Near a model's own solutions, the integrand everywhere is nearly a linear function of its components at a few points. So
each equation is a weighted sum of those, and least squares finds its weights. The points and the examples grow in
rounds, until the solutions on fresh samples are close to those on the whole mesh.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._case.sampling import without_repeats
from ..._numerics.ridge import row_scales
from ..._online.batch import Outcome
from ..._online.cubature.tables import Inputs
from ..._records.cubature import Rule
from ..._reduced.cubature.errors import field_sizes
from ..._reduced.cubature.model import Chunk, CubatureModel
from ..._types import Array
from ..clock import CUBATURE
from ..stages import share_of_decades
from .draft import Draft
from .examples import Examples, FeatureFit, features_of, telling_components
from .points import PointChooser

_FIRST_FEATURES = 3.5  # for each unknown,
_LEAST_FEATURES = 120  # but at least these
MOST_FEATURES = 6500
_MOST_SHARE = 0.5  # of the mesh's points. With more, all of them are hardly slower.
_EXAMPLES_FOR_A_FEATURE = 1.6
_DISTURBANCES = (0.1, 1.5)  # of the tolerance: the least and the greatest
_NEAR = 1.5  # of the tolerance. An example that is farther from its solution counts less.
_HELD_OUT = 192
_MOSTLY = 0.98  # In this share of the samples,
_DEVIATION = 0.3  # the weights may move a solution by this share of the tolerance,
_TOLERABLE = 0.6  # or by this if no more can be done.
_CANDIDATES = 2.5  # for each example. Those that are least like the earlier ones are preferred.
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


class _Candidates(NamedTuple):
    """Solved samples that may become examples. The last five are their `Inputs`."""

    x: Array
    novelties: Array
    values: Array
    motion: Array
    lifts: Array
    turns: Array
    described: Array


class WeightFitter:
    """The examples of one draft, and its latest model."""

    def __init__(self, draft: Draft) -> None:
        """Prepare the fit. The draft must have a screen."""
        self._draft = draft
        self._flows = draft.flows
        self._projection = draft.projection
        self.chooser = PointChooser(draft.projection, draft.mesh, draft.flows)
        self._features_at_a_point = int(telling_components(draft.projection.case).sum())
        self._parts = list[Examples]()
        self._novelty_map = np.zeros((0, 0))  # of the latest fit
        self.model: CubatureModel | None = None
        self.deviation = np.inf  # of that model
        self.solved_share = 0.0  # of the fresh samples that it was tested on
        self._aim = _DEVIATION * draft.tol
        self._least_deviation = np.inf
        self._idle_rounds = 0
        first = max(_FIRST_FEATURES * draft.projection.host_unknowns.layout.size, _LEAST_FEATURES)
        mesh_points = len(draft.projection.model.domain)
        self._most_points = min(MOST_FEATURES // self._features_at_a_point, int(_MOST_SHARE * mesh_points))
        self.points = self.points_with(first)  # in the next round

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
        system = self.model.quick_engine.system
        values = without_repeats(self._flows.draw(math.ceil(_CANDIDATES * count)))

        def solve(chunk: Chunk) -> _Candidates:
            outcome = reduced.solve_roughly(chunk)
            x = np.where(outcome.converged[:, None], np.asarray(outcome.x), np.asarray(chunk.guess))
            table = features_of(system, chunk.inputs, x)
            novelties = norm(table @ self._novelty_map.astype(table.dtype), axis=1) * row_scales(table)
            return _Candidates(x, novelties, *chunk.inputs)

        x, novelties, *inputs = reduced.share_out(reduced.quick_engine, solve, values)
        merits = np.nan_to_num(novelties**2) / self._flows.rng.exponential(size=len(values))
        picked = np.sort(np.argsort(-merits)[:count])
        return Inputs(*inputs).at(picked), x[picked]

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
            deviations = self._deviations(reduced, inputs, outcome)
        self.solved_share = float(outcome.converged.mean())
        return deviations

    def fit(self, cells: Rule, examples: Examples, near: float) -> FeatureFit:
        """Return the fit to some `examples` at the points of a rule. `near` is as for `FeatureFit`."""
        points = self._projection.model.domain.weighted(cells.points, cells.factors)
        return FeatureFit(self._projection.integrand_at(self._draft.mesh.backend, points), examples, near)

    def improve(self) -> bool:
        """Fit a model with more points, and return whether there was time for that."""
        draft = self._draft
        draft.collector.report(
            f"fitting the weights of {self.points} points", share_of_decades(self.deviation, self._aim)
        )
        if not self._add_examples(int(_EXAMPLES_FOR_A_FEATURE * self._features_at_a_point * self.points)):
            return False
        examples = self.examples
        points = self.chooser.choose(examples, self.points, avoided=np.zeros(0, dtype=int))
        cells = Rule(points, np.ones(len(points)))
        fit = self.fit(cells, examples, _NEAR * draft.tol)
        self._novelty_map = fit.novelty_map(_NOVELTY_PROJECTIONS)
        self.model = draft.model(cells, fit.map_to(examples.rows), draft.mesh.backend.precision)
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
        self.points = min(math.ceil(growth * self.points), self._most_points)
        return True
