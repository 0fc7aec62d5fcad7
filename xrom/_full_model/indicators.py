"""The residual of approximate flows in the full equations, and the paper's indicator eta."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.data import Data
from .._runtime.threads import slices, thread_map
from .._types import Array
from .model import FullModel
from .scales import relative

BalancingPressure = Callable[[Array], Array]
"""Gives the pressures of some flows from their momentum residuals, which lack them."""


class Approximations(NamedTuple):
    """A batch of approximate flows, too many to hold on the mesh at once."""

    states: Callable[[Array], Array]  # gives new arrays for some rows of the batch
    balancing_pressure: BalancingPressure | None = None  # is needed if those lack their pressure


def residuals(
    model: FullModel, data: list[Data], states: Array, balancing_pressure: BalancingPressure | None = None
) -> Array:
    """Return the residuals (B, size) of some `states`. With a `balancing_pressure`, it writes that into them."""
    equations = model.equations
    layout = equations.layout
    flows = list(zip(data, states, strict=True))
    if model.case.moves or model.case.scalars:
        return np.array([own.residual(state) for own, state in flows])
    # On one mesh, the pressure's term of all the flows is one product.
    if model.case.affine and len(flows) > 1:
        momentum = model.sweep().momentum(layout.velocity(states), [own.viscosity for own in data])
        momentum -= [own.load for own in data]
    else:
        momentum = np.array([own.momentum(state) for own, state in flows])
    if balancing_pressure is not None:
        layout.pressure(states)[...] = balancing_pressure(momentum)
    momentum = equations.free_space.project(momentum + layout.pressure(states) @ equations.divergence)
    continuity = layout.velocity(states) @ equations.gradient
    equations.spread_net_flux(continuity)
    return layout.joined({VELOCITY: momentum, PRESSURE: continuity})


def in_chunks(model: FullModel, rows: Array) -> list[Array]:
    """Return the `rows` in pieces that are small enough to hold their fields, and enough for two threads."""
    if not len(rows):
        return []
    numbers_at_once = 2**18 if model.case.moves else 2**21  # A moved mesh has many tables of its own.
    size = min(32, max(4, len(rows) // 2), numbers_at_once // model.case.mesh.nodes.size)
    return [rows[chunk] for chunk in slices(len(rows), size)]


def eta(model: FullModel, values: Array, solved: Array, flows: Approximations) -> Array:
    """Return the paper's indicator (B,): the flow's residual over its right-hand side, or NaN if not `solved`."""
    result = np.full(len(values), np.nan)

    def run(rows: Array) -> None:
        data = model.batch_data(values[rows])
        states = flows.states(rows)
        found = residuals(model, data, states, flows.balancing_pressure)
        sizes = np.hypot(*(norm(model.case.layout.part(found, name), axis=1) for name in (VELOCITY, PRESSURE)))
        rhs_norms = [own.at(state).rhs_norm() for own, state in zip(data, states, strict=True)]
        result[rows] = relative(sizes, np.array(rhs_norms))

    thread_map(run, in_chunks(model, np.flatnonzero(solved)))
    return result
