"""The few points that stand in for each of the outputs' integrals."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._backends.numpy import NumPyBackend
from ..._records.cubature import Rule
from ..._reduced.cubature.outputs import OutputIntegral, output_integrals, shares
from ..._reduced.cubature.projection import Projection
from ..._runtime.threads import slices, thread_map
from ..._types import Array
from ..clock import CUBATURE, Clock
from .nearby import NearbyFlows
from .nnls import every_point, fit_rule

_PIECE = 1024  # points that are handled at once
_FEW_POINTS = 128  # An integral with no more keeps them all.
_ERROR = 0.01  # of the tolerance, as a root mean square. The estimates do not see this error, so it must be small.
_DISTURBANCE = 0.5  # of the tolerance


def _examples(projection: Projection, flows: NearbyFlows, integral: OutputIntegral, tol: float, count: int) -> Array:
    """Return about `count` examples (rows, points): each point's share of an integral, as a relative error goes."""
    values = flows.draw(count // 2 if integral.mean else count)
    inputs = projection.expander.inputs(values)
    expanded = projection.expanded(inputs, flows.guess(values) + flows.disturbances(values, _DISTURBANCE * tol))

    def find(piece: slice) -> tuple[Array, ...]:
        with np.errstate(all="ignore"):
            tables = projection.tables(NumPyBackend(), integral.quadrature.weighted(piece))
            return np.broadcast_arrays(*shares(projection, integral, tables, inputs, expanded))

    pieces = thread_map(find, slices(len(integral.quadrature), _PIECE))
    parts = np.hstack([piece[0] for piece in pieces])
    weights = np.hstack([piece[1] for piece in pieces])
    of_each_output = flows.sizes(values).importance
    importance = of_each_output[:, [integral.column]]
    if integral.kind == "normal":  # It is multiplied by the pressure's level, which is at most a typical pressure.
        importance = importance / of_each_output[:, -1:]
    if not integral.mean:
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
    for integral in output_integrals(projection.model):
        if len(integral.quadrature) <= _FEW_POINTS or clock.left(CUBATURE) <= 0:
            yield every_point(len(integral.quadrature))
        else:
            examples = partial(_examples, projection, flows, integral, tol)
            yield fit_rule(examples, _ERROR * tol, lambda _: clock.left(CUBATURE) > 0)
