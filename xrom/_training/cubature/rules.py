"""The few points that stand in for each of the outputs' integrals."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._backends.compiled import CompiledBackend
from ..._case.outputs import EXTREMES
from ..._records.cubature import Rule
from ..._reduced.cubature.integrals import IntegralTables, OutputIntegral, output_integrals
from ..._reduced.cubature.projection import Projection
from ..._runtime.threads import slices, thread_map
from ..._types import Array
from ..clock import CUBATURE, Clock
from .nearby import NearbyFlows
from .nnls import every_point, fit_rule

_PIECE = 1024  # points that are handled at once
_PIECES_AT_ONCE = 4
_FOR_AN_EXTREME = 1024  # samples
_NEAR_THE_EXTREME = 0.02  # of the expression's range
_FEW_POINTS = 128  # An integral with no more keeps them all.
_ERROR = 0.01  # of the tolerance, as a root mean square. The estimates do not see this error, so it must be small.
_DISTURBANCE = 0.5  # of the tolerance


def _shares(
    projection: Projection, flows: NearbyFlows, part: OutputIntegral, tol: float, values: Array
) -> Iterator[tuple[Array, ...]]:
    """Yield the shares and the weights (B, points) of one piece of an integral after another, near some solutions."""
    inputs = projection.expander.inputs(values)
    expanded = projection.expanded(inputs, flows.guess(values) + flows.disturbances(values, _DISTURBANCE * tol))
    quadrature = part.integral.quadrature

    def find(piece: slice) -> tuple[Array, ...]:
        with np.errstate(all="ignore"):
            tables = IntegralTables(projection, CompiledBackend(), part.integral, quadrature.weighted(piece))
            found = tables.shares(part.column, inputs, expanded)
            return tuple(np.broadcast_to(own, (len(values), own.shape[1])) for own in found)

    pieces = slices(len(quadrature), _PIECE)
    for some in slices(len(pieces), _PIECES_AT_ONCE):
        yield from thread_map(find, pieces[some])


def _candidates(projection: Projection, flows: NearbyFlows, part: OutputIntegral, tol: float) -> Rule:
    """Return the rule of an extreme: every point that comes near to being that, in any of many samples."""
    values = flows.draw(_FOR_AN_EXTREME)
    sign = 1 if part.integral.reduction == "max" else -1
    pieces = _shares(projection, flows, part, tol, values)
    table = np.hstack([np.nan_to_num(sign * shares).astype(np.float32) for shares, _ in pieces])
    # A field that nothing drives is only its disturbance, whose extreme is anywhere.
    ranges = np.ptp(table, axis=1, keepdims=True)
    is_driven = ranges[:, 0] >= _NEAR_THE_EXTREME * np.median(ranges)
    is_near = table >= table.max(axis=1, keepdims=True) - _NEAR_THE_EXTREME * ranges
    points = np.flatnonzero(is_near[is_driven].any(axis=0))
    return Rule(points, np.ones(len(points)))


def _examples(projection: Projection, flows: NearbyFlows, part: OutputIntegral, tol: float, count: int) -> Array:
    """Return about `count` examples (rows, points): each point's share of an integral, as a relative error goes."""
    integral = part.integral
    is_mean = integral.reduction == "mean"
    values = flows.draw(count // 2 if is_mean else count)
    parts, weights = map(np.hstack, zip(*_shares(projection, flows, part, tol, values), strict=True))
    of_each_output = flows.sizes(values).importance
    importance = of_each_output[:, [part.column]]
    if integral.kind == "normal":  # It is multiplied by the pressure's level, which is at most a typical pressure.
        importance = importance / of_each_output[:, -1:]
    if not is_mean:
        return _finite(parts * importance)
    # A mean needs the area too, as accurately as the mean itself matters.
    areas = weights.sum(axis=1, keepdims=True)
    of_mean = parts * importance / areas
    of_area = weights / areas * abs(of_mean.sum(axis=1, keepdims=True)).clip(0.1)
    return _finite(np.vstack([of_mean, of_area]))


def _finite(rows: Array) -> Array:
    """Return the `rows`, with zeros in place of any that is not finite."""
    rows[~np.isfinite(rows.sum(axis=1))] = 0
    return rows


def output_rules(projection: Projection, flows: NearbyFlows, tol: float, clock: Clock) -> Iterator[Rule]:
    """Yield the rule of each of the outputs' integrals. If time runs out, those that are left have every point."""
    for part in output_integrals(projection.model):
        points = len(part.integral.quadrature)
        if points <= _FEW_POINTS or part.integral.reduction == "average" or clock.left(CUBATURE) <= 0:
            yield every_point(points)
        elif part.integral.reduction in EXTREMES:
            yield _candidates(projection, flows, part, tol)
        else:
            examples = partial(_examples, projection, flows, part, tol)
            yield fit_rule(examples, _ERROR * tol, lambda _: clock.left(CUBATURE) > 0)
