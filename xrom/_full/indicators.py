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
    model: FullModel,
    values: Array,
    solved: Array,
    fields: Callable[[Array], tuple[Array, Pressure]],
    eta: bool,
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
            size, scale = (
                norm(_velocity_error(model, data, velocity, momentum, continuity), axis=1),
                norm(velocity, axis=1),
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            result[rows] = np.where(size == 0, 0, size / scale)  # A flow at rest with no residual is exact.

    if len(numbers):
        _ = eta or model.saddle.stokes  # made here, not by each thread
        thread_map(run, slices(len(numbers), min(32, max(4, len(numbers) // 2), 2**22 // equations.n_velocity)))
    return result


def _velocity_error(
    model: FullModel, data: list[Data], velocity: Array, momentum: Array, continuity: Array
) -> Array:
    space = model.space
    nodes = space.mesh.cells.ravel()
    count = np.bincount(nodes)
    local = np.array(
        [
            np.bincount(nodes, np.repeat(d.viscosity.mean(axis=0), space.mesh.cells.shape[1])) / count
            for d in data
        ]
    )
    return model.saddle.stokes.solve(momentum / np.tile(local, 2), continuity)[0]
