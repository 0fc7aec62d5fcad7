"""Fitting the error estimate that needs no mesh.

The residual on the mesh, tested with an adjoint, is linear in the integrand at all the points. Over a model's own
answers those values are nearly a linear function of their values at a few. So a ridge regression finds that test.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from ..._case.unknowns import Layout
from ..._full_model.errors import Errors
from ..._full_model.indicators import in_chunks, residuals
from ..._full_model.model import FullModel, side_by_side
from ..._numerics.direct.solver import SingularError
from ..._options import SolveOptions
from ..._records.cubature import NOVELTY, Regression, feature_points, regression_columns
from ..._reduced.cubature.errors import Projected, field_sizes
from ..._reduced.cubature.model import CubatureModel
from ..._runtime.threads import slices, thread_map
from ..._types import Array
from ..adjoints import adjoints, projection_counts
from ..clock import PATCHES
from .margins import SIGNIFICANT, field_trends, output_margins
from .observing import Observed, observe
from .snapshots import Collector

_HELD_OUT = 96
_MOST_SAMPLES = 4096
_NOVELTY_PROJECTIONS = 8
_RIDGES = (1e-6, 1e-8, 1e-10, 1e-12)
_GOOD_FIT = 0.3  # of the projections' norm, for nine samples in ten
_PLAINLY_WRONG = 5.0  # times the tolerance. An estimate that passes such an answer is of no use.
_TINY = np.finfo(float).tiny


class _Fit(NamedTuple):
    """One ridge regression, and how it did on the samples that were held out."""

    maps: Array  # (anchors, features, columns)
    novelty_shares: Array  # (fields,)
    misfit: float


class _Examples:
    """The answers that the regression is fitted to, and what it must find for each at every anchor."""

    def __init__(self, reduced: CubatureModel) -> None:
        """Find the anchors' adjoints. If one has none, that is a `SingularError`."""
        self._reduced = reduced
        self._case = reduced.case
        self.projections = projection_counts(zones=1)
        self.columns: Layout = regression_columns(len(self._case.outputs), self.projections, _NOVELTY_PROJECTIONS)
        points = reduced.anchors.points
        flows = reduced.solve(points, reduced.request(SolveOptions(tol=0.1 * reduced.tolerance), estimate=False))
        states = flows.states(np.arange(len(points)))

        def tests(model: FullModel, number: int) -> Array:
            return adjoints(model, points[number], states[number], self.projections, seed=number).tests

        self._tests = np.array(side_by_side(reduced.full, tests, range(len(points))))
        self._answers = list[Observed]()
        self._targets = list[Array]()  # each (B, anchors, the columns but for the novelty's)

    def __len__(self) -> int:
        return sum(map(len, self._targets))

    @property
    def answers(self) -> Observed:
        """All the answers so far. There must be some."""
        return Observed.joined(self._answers)

    def add(self, observed: Observed) -> None:
        """Take in more answers, and find their targets on the mesh."""
        model = self._reduced.full
        outputs = len(self._case.outputs)

        def on_the_mesh(rows: Array) -> tuple[Array, Array]:
            values = observed.values[rows]
            data = model.batch_data(values)
            states = self._reduced.projection.states(observed.coefficients[rows])
            with np.errstate(all="ignore"):
                return residuals(model, data, states), model.raw_outputs(values, states, data)

        self._answers.append(observed)
        for block in slices(len(observed.values), 64):
            found = thread_map(on_the_mesh, in_chunks(model, np.arange(block.start, block.stop)))
            residual = np.vstack([part[0] for part in found])
            exact_outputs = np.vstack([part[1] for part in found])
            targets = -np.tensordot(residual, self._tests, (1, 2))
            # An output also has the error of its own few points.
            targets[:, :, :outputs] += (exact_outputs - observed.raw_outputs[block])[:, None]
            self._targets.append(np.nan_to_num(targets))

    def _own_targets(self, values: Array) -> Array:
        """Return the first samples' targets at their own anchors, with zeros for the novelty: (B, columns)."""
        anchors = self._reduced.anchors.nearest(values)
        own = np.concatenate(self._targets)[np.arange(len(values)), anchors]
        return np.pad(own, ((0, 0), (0, self.columns.sizes[NOVELTY])))

    def _field_sizes(self, observed: Observed) -> Array:
        return field_sizes(self._reduced.trained, self._reduced.projection, observed.coefficients)

    def projected(self, table: Array) -> Projected:
        """Return what a `table` of the regression's results says."""
        return Projected.of(self._case, self.columns, table)

    def would_pass_none(self) -> bool:
        """Return whether even a perfect fit would put every sample's fields beyond the tolerance.

        That is so in a fluid at rest, where the rounding of the adjoints is larger than the velocity.
        """
        answers = self.answers
        errors = self.projected(self._own_targets(answers.values)).fields
        return bool((errors > self._reduced.tolerance * self._field_sizes(answers)).any(axis=1).all())

    def fit(self) -> _Fit:
        """Return the regression with the ridge that best suits the samples that are held out."""
        reduced = self._reduced
        answers = self.answers
        scales = _feature_scales(reduced, answers.features)
        table = answers.features[_HELD_OUT:] * scales
        lengths = norm(table, axis=1, keepdims=True) + _TINY
        table /= lengths
        gram = table @ table.T
        targets = np.concatenate(self._targets)[_HELD_OUT:].reshape(len(table), -1) / lengths
        # The novelty is what a fit of the features to themselves misses, along a few random directions.
        directions = np.random.default_rng(0).standard_normal((table.shape[1], _NOVELTY_PROJECTIONS))
        rhs = np.hstack([targets, table @ directions])

        held_out = answers.at(slice(_HELD_OUT))
        truth = self._own_targets(held_out.values)
        negligible = SIGNIFICANT * reduced.tolerance * self._field_sizes(held_out)
        true_errors = self.projected(truth).fields + negligible + _TINY

        def attempt(ridge: float) -> _Fit:
            solution = table.T @ linalg.cho_solve(linalg.cho_factor(gram + ridge * np.eye(len(gram))), rhs)
            of_targets, of_directions = np.split(solution, [targets.shape[1]], axis=1)
            by_anchor = of_targets.reshape(len(solution), len(reduced.anchors), -1).swapaxes(0, 1)
            unseen = np.broadcast_to(directions - of_directions, (len(by_anchor), *directions.shape))
            maps = (np.concatenate([by_anchor, unseen], axis=2) * scales[:, None]).astype(answers.features.dtype)
            missed = self.projected(_applied(reduced, maps, held_out) - truth)
            novelty_shares = np.median(missed.fields / (missed.novelty[:, None] + _TINY**0.5), axis=0)
            misfit = np.quantile((missed.fields / true_errors).max(axis=1), 0.9)
            return _Fit(maps, novelty_shares, float(misfit))

        return min(map(attempt, _RIDGES), key=lambda fit: fit.misfit)


def _feature_scales(reduced: CubatureModel, table: Array) -> Array:
    """Return the factors that make each unknown's source and flux count alike, and each point too."""
    case = reduced.case
    count = feature_points(reduced.trained)
    rule = reduced.trained.cells
    weights = reduced.full.space.volume.ravel()[rule.points[:count]] * rule.factors[:count]
    densities = table.reshape(len(table), -1, count) / weights
    densities /= norm(densities, axis=(1, 2), keepdims=True) + _TINY
    group_lengths = []
    for unknown in case.layout.unknowns.values():
        source_and_flux = [unknown.components, unknown.components * case.dimension]
        group_lengths += source_and_flux if unknown.nodal else [sum(source_and_flux)]
    groups = np.split(densities, np.cumsum(group_lengths)[:-1], axis=1)
    group_sizes = [np.sqrt(np.mean(group**2)) for group in groups]
    sizes = np.repeat(group_sizes, group_lengths)[:, None] * weights
    return np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 0).ravel()


def _applied(reduced: CubatureModel, maps: Array, observed: Observed) -> Array:
    """Return the results (B, columns) of each answer's own anchor's map."""
    result = np.empty((len(observed.values), maps.shape[2]))
    for anchor, rows in reduced.anchors.share_out(observed.values, np.arange(len(result))):
        result[rows] = observed.features[rows] @ maps[anchor]
    return result


def _best_fit(
    collector: Collector, reduced: CubatureModel, examples: _Examples, draw: Callable[[int], Array]
) -> _Fit | None:
    """Return a fit to more and more examples, once it is good or time is up; or None if there is no useful one."""
    clock = collector.clock
    fit = None
    drawn = 0
    wanted = _HELD_OUT + max(128, 2 * len(collector.state.parameters))
    while clock.left(PATCHES) > 0:
        collector.report(f"fitting the error estimate to {wanted} samples", None)
        values = draw(wanted - drawn)
        for chunk in clock.batches(len(values), PATCHES):
            observed = observe(reduced, values[chunk])
            if observed.converged.any():
                examples.add(observed.at(observed.converged))
        if len(examples) and examples.would_pass_none():
            return None
        if len(examples) >= 2 * _HELD_OUT:
            fit = examples.fit()
        if (fit is not None and fit.misfit <= _GOOD_FIT) or wanted >= _MOST_SAMPLES:
            break
        drawn = wanted
        wanted = min(2 * wanted, _MOST_SAMPLES)
    return fit


def _with_margins(
    reduced: CubatureModel, examples: _Examples, fit: _Fit, checked: Observed, careful: Errors
) -> Regression:
    """Return the regression of a `fit`, with margins from the `careful` estimates of the `checked` answers."""
    found = examples.projected(_applied(reduced, fit.maps, checked))
    plain = found.with_novelty(fit.novelty_shares) + _TINY**0.5
    trends, widened = field_trends(reduced, checked, careful, plain)
    output_shares, output_floors = output_margins(reduced, checked, careful, found.outputs, widened)
    return Regression(
        maps=fit.maps,
        samples=np.vstack([checked.values, examples.answers.values]),
        trends=trends,
        novelty_shares=fit.novelty_shares,
        output_shares=output_shares,
        output_floors=output_floors,
        projections=examples.projections,
        novelty_projections=_NOVELTY_PROJECTIONS,
    )


def fit_regression(
    collector: Collector, reduced: CubatureModel, draw: Callable[[int], Array], checked: Observed, careful: Errors
) -> tuple[Regression, ...]:
    """Return the estimate that needs no mesh, as a tuple of one regression or of none.

    `careful` has the estimates on the mesh of the samples that were `checked`.
    There is none if time runs out, if an anchor has no adjoints, if it could pass no answer, or if it passes one that
    is plainly wrong.
    """
    worst = careful.worst(reduced.trained.output_scales)
    usable = checked.converged & np.isfinite(worst)
    if usable.sum() < max(_HELD_OUT, len(usable) / 2) or collector.clock.left(PATCHES) <= 0:
        return ()
    try:
        examples = _Examples(reduced)
    except SingularError:
        return ()
    fit = _best_fit(collector, reduced, examples, draw)
    if fit is None:
        return ()
    regression = _with_margins(reduced, examples, fit, checked.at(usable), careful.at(usable))
    plainly_wrong = checked.converged & ~(worst <= _PLAINLY_WRONG * reduced.tolerance)
    return () if _passes_any(reduced, regression, checked.values[plainly_wrong]) else (regression,)


def _passes_any(reduced: CubatureModel, regression: Regression, values: Array) -> bool:
    """Return whether this estimate would call the quick answer at any of `values` accurate."""
    if not len(values):
        return False
    trained = replace(reduced.trained, regression=(regression,))
    errors = CubatureModel(trained, reduced.backend, reduced.full).quick_answers(values, 0).errors
    return bool((errors.worst(trained.output_scales) <= reduced.tolerance).any())
