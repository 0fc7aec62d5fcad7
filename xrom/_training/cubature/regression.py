"""Fitting the error estimate that needs no mesh.

The residual on the mesh, tested with an adjoint, is linear in the integrand at all the points. Over a model's own
answers those values are nearly a linear function of their values at a few. So a ridge regression finds that test.
Margins then come from the careful estimates of other samples.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import linalg

from ..._case.results import reported_change
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.errors import Errors
from ..._full_model.indicators import in_chunks, residuals
from ..._full_model.model import side_by_side
from ..._full_model.nonaffine import NonAffineModel
from ..._numerics.direct.solver import SingularError
from ..._options import SolveOptions
from ..._records.cubature import NOVELTY_PROJECTIONS, Regression, feature_points
from ..._reduced.cubature.errors import Projected, features, field_sizes, trend_terms
from ..._reduced.cubature.model import Chunk, CubatureModel, nearest_anchors
from ..._runtime.threads import slices, thread_map
from ..._types import Array
from ..adjoints import adjoints, projection_counts
from ..clock import PATCHES
from .snapshots import Collector

_HELD_OUT = 96
_MOST_SAMPLES = 4096
_RIDGES = (1e-6, 1e-8, 1e-10, 1e-12)
_GOOD_FIT = 0.3  # of the projections' norm, for nine samples in ten
_SIGNIFICANT = 0.01  # of the tolerance. Smaller errors are not worth calibrating.
_PLAINLY_WRONG = 5.0  # times the tolerance. An estimate that passes such an answer is of no use.
_LEAST_MARGIN = 1.1
_MOST_SHORTFALL = 1.5


class Observed(NamedTuple):
    """The quick route's answers, one in each row."""

    values: Array
    x: Array
    converged: Array
    velocity: Array  # coefficients, as are the next
    pressure: Array
    raw_outputs: Array
    features: Array

    def at(self, rows: Array | slice) -> "Observed":
        return Observed(*(part[rows] for part in self))

    @staticmethod
    def joined(parts: list["Observed"]) -> "Observed":
        return Observed(*map(np.concatenate, zip(*parts, strict=True)))


def observe(reduced: CubatureModel, values: Array) -> Observed:
    def work(chunk: Chunk) -> tuple[Array, ...]:
        outcome, reading = reduced.solve_quickly(chunk)
        table = features(reduced.quick_engine.backend, reading.integrand, feature_points(reduced.trained))
        return outcome.x, outcome.converged, reading.velocity, reading.pressure, reading.raw_outputs, table

    return Observed(values, *reduced.share_out(reduced.quick_engine, work, values))


class _Targets:
    """What the regression must find: for each anchor, the columns of its map but for the novelty's."""

    def __init__(self, reduced: CubatureModel) -> None:
        self._model = reduced.full
        self._bases = reduced.trained.bases
        anchors = reduced.trained.anchors.parameters
        flows = reduced.solve(anchors, reduced.request(SolveOptions(tol=0.1 * reduced.tolerance), estimate=False))
        states = flows.states(np.arange(len(anchors)))  # A failure's NaN makes a SingularError.

        def tests(model: NonAffineModel, number: int) -> Array:
            return adjoints(model, anchors[number], states[number], projection_counts(zones=1), seed=number).tests

        self._tests = np.array(side_by_side(self._model, tests, list(range(len(anchors)))))

    def __call__(self, observed: Observed) -> Array:
        """Return the targets of some answers: (B, anchors, columns)."""
        model = self._model
        outputs = observed.raw_outputs.shape[1]

        def run(rows: Array) -> tuple[Array, Array]:
            values = observed.values[rows]
            data = model.batch_data(observed.values[rows])
            states = self._bases.states(
                model.case.layout, {VELOCITY: observed.velocity[rows], PRESSURE: observed.pressure[rows]}
            )
            with np.errstate(all="ignore"):
                return residuals(model, data, states), model.raw_outputs(values, states, data)

        parts = []
        for block in slices(len(observed.values), 64):
            found = thread_map(run, in_chunks(model, np.arange(block.start, block.stop)))
            residual, raw = map(np.vstack, zip(*found, strict=True))
            parts.append(-np.tensordot(residual, self._tests, (1, 2)))
            parts[-1][:, :, :outputs] += (raw - observed.raw_outputs[block])[:, None]
        return np.nan_to_num(np.concatenate(parts))


def _feature_scales(reduced: CubatureModel, table: Array) -> Array:
    """Return the factors that make the source, the flux and continuity count alike, and each point too."""
    d = reduced.case.dimension
    count = feature_points(reduced.trained)
    rule = reduced.trained.cells
    weights = reduced.full.space.volume.ravel()[rule.points[:count]] * rule.factors[:count]
    densities = table.reshape(len(table), -1, count) / weights
    densities /= norm(densities, axis=(1, 2), keepdims=True) + np.finfo(float).tiny
    groups = [np.sqrt(np.mean(part**2)) for part in np.split(densities, [d, d + d * d], axis=1)]
    sizes = np.repeat(groups, [d, d * d, d + 1])[:, None] * weights
    return np.divide(1, sizes, out=np.zeros(sizes.shape), where=sizes > 0).ravel()


def _own(table: Array, maps: Array, anchors: Array) -> Array:
    result = np.empty((len(table), maps.shape[2]))
    for anchor in np.unique(anchors):
        result[anchors == anchor] = table[anchors == anchor] @ maps[anchor]
    return result


def _own_targets(targets: Array, anchors: Array) -> Array:
    """Return each sample's targets at its own one of the `anchors`, with zeros for the novelty: (B, columns)."""
    return np.pad(targets[np.arange(len(anchors)), anchors], ((0, 0), (0, NOVELTY_PROJECTIONS)))


def _fit(reduced: CubatureModel, observed: Observed, targets: Array) -> tuple[Array, Array, float]:
    """Return the maps, the novelty's shares and the misfit, with the ridge that best suits the held-out samples."""
    scales = _feature_scales(reduced, observed.features)
    outputs = observed.raw_outputs.shape[1]
    table = observed.features[_HELD_OUT:] * scales
    lengths = norm(table, axis=1, keepdims=True) + np.finfo(float).tiny
    table /= lengths
    directions = np.random.default_rng(0).standard_normal((table.shape[1], NOVELTY_PROJECTIONS))
    rhs = np.hstack([targets[_HELD_OUT:].reshape(len(table), -1) / lengths, table @ directions])
    gram = table @ table.T
    held_out = observed.at(slice(_HELD_OUT))
    anchors = nearest_anchors(reduced.trained, held_out.values)
    truth = _own_targets(targets, anchors)
    sizes = field_sizes(reduced.trained, reduced.projection, held_out.velocity, held_out.pressure)
    wanted = Projected.of(truth, outputs).fields + _SIGNIFICANT * reduced.tolerance * sizes + np.finfo(float).tiny

    def attempt(ridge: float) -> tuple[Array, Array, float]:
        solution = table.T @ linalg.cho_solve(linalg.cho_factor(gram + ridge * np.eye(len(gram))), rhs)
        maps = solution[:, :-NOVELTY_PROJECTIONS].reshape(len(solution), targets.shape[1], -1).swapaxes(0, 1)
        unseen = np.broadcast_to(directions - solution[:, -NOVELTY_PROJECTIONS:], (len(maps), *directions.shape))
        maps = (np.concatenate([maps, unseen], axis=2) * scales[:, None]).astype(observed.features.dtype)
        missed = Projected.of(_own(held_out.features, maps, anchors) - truth, outputs)
        shares = np.median(missed.fields / (missed.novelty[:, None] + np.finfo(float).tiny ** 0.5), axis=0)
        return maps, shares, float(np.quantile((missed.fields / wanted).max(axis=1), 0.9))

    return min(map(attempt, _RIDGES), key=lambda result: result[2])


def _calibrated(reduced: CubatureModel, maps: Array, shares: Array, observed: Observed, careful: Errors) -> Regression:
    trained = reduced.trained
    case = reduced.case
    values = observed.values
    anchors = nearest_anchors(trained, values)
    found = Projected.of(_own(observed.features, maps, anchors), len(case.outputs))
    sizes = field_sizes(trained, reduced.projection, observed.velocity, observed.pressure)
    terms = trend_terms(trained, values, anchors)
    plain = np.hypot(found.fields, np.outer(found.novelty, shares)) + np.finfo(float).tiny ** 0.5
    relative_errors = careful.fields
    trends = np.zeros((2, terms.shape[1]))
    trends[:, 0] = np.log(_LEAST_MARGIN)
    for field, trend in enumerate(trends):
        rows = relative_errors[:, field] > _SIGNIFICANT * reduced.tolerance
        ratios = np.log(relative_errors[rows, field] * sizes[rows, field] / plain[rows, field])
        own = terms[rows]
        if len(ratios):
            trend[:] = np.linalg.solve(own.T @ own + np.eye(len(trend)), own.T @ ratios)
            shortfall = np.quantile(ratios - own @ trend, 0.995, method="higher") - np.log(_MOST_SHORTFALL)
            trend[0] += max(np.log(_LEAST_MARGIN), shortfall)

    measured = np.array([output.kind != "expression" for output in case.outputs.values()], dtype=bool)
    units = reported_change(case, values, 0 * observed.raw_outputs, np.ones(found.outputs.shape))
    significant = measured & (careful.outputs > _SIGNIFICANT * reduced.tolerance * trained.output_scales)
    with np.errstate(all="ignore"):
        lacking = np.sqrt((np.where(significant, careful.outputs / units, 0) / _MOST_SHORTFALL) ** 2 - found.outputs**2)
    speeds = plain[:, :1] * np.exp(terms @ trends[0])[:, None]
    return Regression(maps, values, trends, shares, *_output_margins(np.nan_to_num(lacking), speeds))


def _output_margins(lacking: Array, speeds: Array) -> tuple[Array, Array]:
    """Return shares of the velocity's errors `speeds`, and floors, that cover nearly all that is `lacking`.

    Of such pairs each output takes that which adds least where it adds most.
    """
    floors = np.quantile(lacking, [0, 0.9, 0.95, 0.98, 0.99], axis=0, method="higher")[:, None]
    rest = np.sqrt((lacking**2 - floors**2).clip(0))
    shares = np.quantile(rest / speeds, 0.99, axis=1, method="higher", keepdims=True)
    best = np.quantile(np.hypot(shares * speeds, floors), 0.99, axis=1).argmin(axis=0)
    outputs = range(lacking.shape[1])
    return shares[best, 0, outputs], floors[best, 0, outputs]


def fit_regression(
    collector: Collector, reduced: CubatureModel, draw: Callable[[int], Array], checked: Observed, careful: Errors
) -> tuple[Regression, ...]:
    """Return the estimate that needs no mesh, as a tuple of one regression or of none.

    `careful` has the estimates on the mesh of the samples that were `checked`.

    There is none if time runs out, if an anchor has no adjoints, if it could pass no answer, or if it passes one that
    is plainly wrong.
    """
    usable = checked.converged & np.isfinite(careful.worst(reduced.trained.output_scales))
    if usable.sum() < max(_HELD_OUT, len(usable) / 2) or collector.clock.left(PATCHES) <= 0:
        return ()
    try:
        find_targets = _Targets(reduced)
    except SingularError:
        return ()
    parts = list[Observed]()
    targets = list[Array]()
    best = None
    count = 0
    wanted = _HELD_OUT + max(128, 2 * len(collector.state.parameters))
    while collector.clock.left(PATCHES) > 0:
        collector.report(f"fitting the error estimate to {wanted} samples", None)
        values = draw(wanted - count)
        for chunk in collector.clock.batches(len(values), PATCHES):
            observed = observe(reduced, values[chunk])
            if observed.converged.any():
                parts.append(observed.at(observed.converged))
                targets.append(find_targets(parts[-1]))
        if parts and _would_pass_none(reduced, Observed.joined(parts), np.concatenate(targets)):
            return ()
        if sum(map(len, targets)) >= 2 * _HELD_OUT:
            best = _fit(reduced, Observed.joined(parts), np.concatenate(targets))
        if (best is not None and best[2] <= _GOOD_FIT) or wanted >= _MOST_SAMPLES:
            break
        count = wanted
        wanted = min(2 * wanted, _MOST_SAMPLES)
    if best is None:
        return ()
    regression = _calibrated(reduced, *best[:2], checked.at(usable), careful.at(usable))
    regression = replace(regression, samples=np.vstack([regression.samples, *(part.values for part in parts)]))
    wrong = checked.converged & ~(careful.worst(reduced.trained.output_scales) <= _PLAINLY_WRONG * reduced.tolerance)
    return () if _passes_any(reduced, regression, checked.values[wrong]) else (regression,)


def _would_pass_none(reduced: CubatureModel, observed: Observed, targets: Array) -> bool:
    """Return whether even a perfect fit to the `targets` would put every sample's fields beyond the tolerance.

    That is so in a fluid at rest, where the rounding of the adjoints is larger than the velocity.
    """
    anchors = nearest_anchors(reduced.trained, observed.values)
    errors = Projected.of(_own_targets(targets, anchors), observed.raw_outputs.shape[1]).fields
    sizes = field_sizes(reduced.trained, reduced.projection, observed.velocity, observed.pressure)
    return bool((errors > reduced.tolerance * sizes).any(axis=1).all())


def _passes_any(reduced: CubatureModel, regression: Regression, values: Array) -> bool:
    """Return whether this estimate would call the quick answer at any of `values` accurate."""
    if not len(values):
        return False
    trained = replace(reduced.trained, regression=(regression,))
    errors = CubatureModel(trained, reduced.backend, reduced.full).quick_answers(values, 0).errors
    return bool((errors.worst(trained.output_scales) <= reduced.tolerance).any())
