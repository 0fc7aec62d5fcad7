"""How wrong an approximate flow is, judged by its residual in the full equations."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from .._fem.equations import Data
from .._threads import slices, thread_map
from .._types import Array
from .model import FullModel

Pressure = Array | Callable[[Array], Array]
"""A batch's pressures, or a function that gives them from the momentum residuals that lack them."""


def indicator(
    model: FullModel, values: Array, solved: Array, fields: Callable[[Array], tuple[Array, Pressure]], eta: bool
) -> Array:
    """The paper's eta, or else the error estimate; NaN where not `solved`.

    `fields` gives the velocities and pressures of some rows. It is asked for a few at a time.
    """
    equations, result, numbers = model.equations, np.full(len(values), np.nan), np.flatnonzero(solved)

    def run(chunk: slice) -> None:
        rows = numbers[chunk]
        weights, (velocity, pressure) = model.case.weights(values[rows]), fields(rows)
        data = [equations.data(weights.at(row)) for row in range(len(rows))]
        momentum = np.array(
            [equations.momentum(u, d.viscosity, u) - d.load for u, d in zip(velocity, data, strict=True)]
        )
        momentum += (pressure(momentum) if callable(pressure) else pressure) @ equations.divergence
        momentum *= equations.free
        continuity = np.array([equations.continuity(u) for u in velocity])
        if eta:
            size = np.hypot(norm(momentum, axis=1), norm(continuity, axis=1))
            scale = np.array([equations.rhs_norm(d) for d in data])
        else:
            size = norm(_velocity_error(model, data, momentum, continuity), axis=1)
            scale = np.array([d.speed(u) for u, d in zip(velocity, data, strict=True)])
        with np.errstate(divide="ignore", invalid="ignore"):
            result[rows] = np.where(size == 0, 0, size / scale)  # A flow at rest with no residual is exact.

    if len(numbers):
        if not eta:
            _ = model.saddle.stokes  # made here, not by each thread
        thread_map(run, slices(len(numbers), min(32, max(4, len(numbers) // 2), 2**22 // equations.n_velocity)))
    return result


def _velocity_error(model: FullModel, data: list[Data], momentum: Array, continuity: Array) -> Array:
    """Where the viscosity is about constant, the error solves a unit Stokes problem loaded by residual / viscosity."""
    local = model.space.cell_average @ np.array([d.viscosity.mean(axis=0) for d in data]).T
    return model.saddle.stokes.solve(momentum / np.tile(local.T, model.space.dimension), continuity)[0]
