"""The residual of approximate flows in the full equations, and the paper's indicator eta."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._fem.equations import Data
from .._runtime.threads import slices, thread_map
from .._types import Array
from .model import FullModel
from .scales import relative

Pressure = Array | Callable[[Array], Array]
"""A batch's pressures, or a function that gives them from the momentum residuals that lack them."""

Vectors = Callable[[Array], tuple[Array, Pressure]]
"""Gives the velocities and pressures of some rows of a batch. It is asked for a few at a time."""


class Residuals(NamedTuple):
    """The residuals of a batch of flows in the full equations, with one sample in each row."""

    momentum: Array
    continuity: Array
    pressure: Array  # the one that they are for


def residuals(model: FullModel, data: list[Data], velocity: Array, pressure: Pressure) -> Residuals:
    equations = model.equations
    flows = list(zip(data, velocity, strict=True))
    momentum = np.array([d.equations.momentum(u, d.viscosity_in(u), u) - d.load for d, u in flows])
    pressure = pressure(momentum) if callable(pressure) else pressure
    if model.case.moves:
        for row, one, own in zip(momentum, data, pressure, strict=True):
            row[...] = one.equations.free_space.project(row + own @ one.equations.divergence)
    else:
        momentum = equations.free_space.project(momentum + pressure @ equations.divergence)
    return Residuals(momentum, np.array([d.equations.continuity(u) for d, u in flows]), pressure)


def in_chunks(model: FullModel, rows: Array) -> list[Array]:
    """Return the `rows` in pieces that are small enough to hold their fields, and enough for two threads."""
    size = min(32, max(4, len(rows) // 2), 2 ** (18 if model.case.moves else 21) // model.equations.n_velocity)
    return [rows[chunk] for chunk in slices(len(rows), size)] if len(rows) else []


def eta(model: FullModel, values: Array, solved: Array, vectors: Vectors) -> Array:
    """Return the paper's indicator (B,): the residual relative to the right-hand side. It is NaN where not `solved`."""
    result = np.full(len(values), np.nan)

    def run(rows: Array) -> None:
        data = model.batch_data(values[rows])
        velocity, pressure = vectors(rows)
        momentum, continuity, _ = residuals(model, data, velocity, pressure)
        size = np.hypot(norm(momentum, axis=1), norm(continuity, axis=1))
        result[rows] = relative(
            size, np.array([d.equations.rhs_norm(d.at(u)) for d, u in zip(data, velocity, strict=True)])
        )

    thread_map(run, in_chunks(model, np.flatnonzero(solved)))
    return result
