"""Errors without a mesh. Any linear measure of the error is the residual tested with one adjoint vector.

The adjoints are of Newton's matrix at a patch's centre. An output needs one. A norm is estimated from a few random
projections, whose mean square it is. Where the viscosity's pattern can be far from the centre's, each zone of the
domain has projections of its own, as its error goes with its own viscosity.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.unknowns import PRESSURE, VELOCITY, Unknown
from .._fem.space import Space
from .._full_model.factor import Factor
from .._full_model.indicators import residuals
from .._full_model.model import FullModel
from .._types import Array

_VELOCITY_PROJECTIONS = 24  # in all the zones together,
_LEAST_IN_A_ZONE = 8  # unless that leaves fewer than these in each
_PRESSURE_PROJECTIONS = 20
_SCALAR_PROJECTIONS = 20
ADJOINT_ACCURACY = 0.015  # of an iterative solve. It leaves about 5% in the smoothest errors.
_PROBES = 32
_MOST_ZONES = 9
_ALIKE = 0.5  # the root mean square of two cells' difference in the viscosity's logarithm


def viscosity_zones(model: FullModel, values: Array) -> Array:
    """Return each cell's zone. In each of the samples `values`, the cells of a zone have nearly one viscosity."""
    logarithms = np.log([data.viscosity.mean(axis=0) for data in model.batch_data(values)])
    changes = (logarithms - logarithms.mean(axis=0)).T / np.sqrt(len(values))  # (cells, samples)
    # Each zone has a typical cell. The cell that is least like all of those founds the next.
    unlike_typical = [norm(changes - changes[0], axis=1)]
    while len(unlike_typical) < _MOST_ZONES:
        unlike_any = np.min(unlike_typical, axis=0)
        if unlike_any.max() <= _ALIKE:
            break
        unlike_typical.append(norm(changes - changes[unlike_any.argmax()], axis=1))
    return np.argmin(unlike_typical, axis=0)


def projection_counts(zones: int, scalars: Iterable[str] = ()) -> dict[str, int]:
    """Return how many random projections each unknown gets. A nodal one has so many in each of the `zones`."""
    of_the_flow = {
        VELOCITY: max(_LEAST_IN_A_ZONE, _VELOCITY_PROJECTIONS // int(zones)),
        PRESSURE: _PRESSURE_PROJECTIONS,
    }
    return of_the_flow | dict.fromkeys(scalars, _SCALAR_PROJECTIONS)


def _random_signs(space: Space, unknown: Unknown, count: int, zones: Array, rng: np.random.Generator) -> Array:
    """Return random vectors whose products with an unknown's have, as their norm, about that unknown's own."""
    if not unknown.nodal:
        vectors = np.zeros((count, unknown.size))
        unknown.measured(vectors)[...] = rng.choice([-1.0, 1.0], (count, unknown.places)) / np.sqrt(count)
        return vectors
    by_zone = []
    for zone in range(zones.max() + 1):
        shares = np.tile(space.cell_average @ (zones == zone), unknown.components)
        by_zone.append(rng.choice([-1.0, 1.0], (count, unknown.size)) * np.sqrt(shares / count))
    return np.vstack(by_zone)


class Adjoints(NamedTuple):
    """The adjoints of one flow, and the Newton matrix that they are of."""

    tests: Array  # (outputs + projections, size): the outputs', and then each unknown's projections'
    factor: Factor


def adjoints(
    model: FullModel, point: Array, state: Array, counts: Mapping[str, int], seed: int, zones: Array | None = None
) -> Adjoints:
    """Return the adjoints of a flow's raw outputs, and of random projections of its fields.

    `counts` has the number of projections for each unknown, in the order that they are wanted. A nodal unknown has so
    many for each of the cells' `zones`, if there are any. A singular matrix is a `SingularError`.
    """
    layout = model.case.layout
    data = model.data(point).at(state)
    equations = data.equations
    factor = model.saddle_of(data).newton(data, state).roughly(ADJOINT_ACCURACY)
    zones = np.zeros(model.space.n_cells, dtype=int) if zones is None else zones
    rng = np.random.default_rng([seed, 1])
    parts = [model.output_slopes(point, data, state)]
    for name, count in counts.items():
        parts.append(layout.joined({name: _random_signs(model.space, layout.unknowns[name], count, zones, rng)}))
    measures = np.vstack(parts)
    if model.case.enclosed:  # It is the pressure less its mean that is measured.
        of_a_constant = (layout.measured(measures)[PRESSURE] * model.space.is_fluid).sum(axis=1, keepdims=True)
        layout.pressure(measures)[...] -= of_a_constant * equations.pressure_integrals / equations.volume
    return Adjoints(factor.solve(measures, adjoint=True), factor)


def error_probe_cells(model: FullModel, factor: Factor, values: Array, states: Array, zones: Array) -> Array:
    """Return some cells of each zone, spread as these flows' squared errors are: (zones, probes)."""
    corrections = factor.solve(residuals(model, model.batch_data(values), states))
    errors = model.case.layout.velocity(corrections).reshape(len(values), model.space.dimension, -1)
    at_nodes = (errors**2).sum(axis=1)
    in_cells = at_nodes[:, model.space.connectivity].sum(axis=1) + np.finfo(float).tiny
    shares = (in_cells / in_cells.sum(axis=1, keepdims=True)).mean(axis=0)
    probe_cells = []
    count = max(4, _PROBES // (zones.max() + 1))
    for zone in range(zones.max() + 1):
        cells = np.flatnonzero(zones == zone)
        totals = np.cumsum(shares[cells])
        quantiles = (np.arange(count) + 0.5) / count
        probe_cells.append(cells[np.searchsorted(totals, quantiles * totals[-1])])
    return np.array(probe_cells)
