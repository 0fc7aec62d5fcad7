"""Errors without a mesh. Any linear measure of the error is the residual tested with one adjoint vector.

The adjoints are of Newton's matrix at a patch's centre. An output needs one. A norm is estimated from a few random
projections, whose mean square it is.
"""

import numpy as np

from .._fem.assembly import each_component
from .._full.indicators import residuals
from .._full.model import FullModel
from .._full.saddle import Factor
from .._records.patches import PRESSURE_PROJECTIONS, VELOCITY_PROJECTIONS
from .._types import Array


def _output_slopes(model: FullModel, point: Array, velocity: Array) -> tuple[Array, Array]:
    """By the velocity and by the pressure. A force's convection, which nearly vanishes on a wall, is left out."""
    viscosity = model.case.weights(point[None]).viscosity[0]
    by_velocity = np.zeros((len(model.forms), model.equations.n_velocity))
    by_pressure = np.zeros((len(model.forms), model.equations.n_pressure))
    for row, form in enumerate(model.forms.values()):
        by_velocity[row], by_pressure[row] = form.velocity, form.pressure
        if len(form.viscous):
            by_velocity[row] += viscosity @ form.viscous
        if form.energy:
            by_velocity[row] += 2 * form.energy * each_component(model.space.mass, velocity)
    return by_velocity, by_pressure


def adjoints(model: FullModel, factor: Factor, point: Array, velocity: Array, seed: int) -> tuple[Array, Array]:
    """The momentum and continuity rows' tests: for the outputs, the velocity's projections, and the pressure's."""
    equations, width, rng = model.equations, model.case.pressure_width, np.random.default_rng([seed, 1])
    by_velocity, by_pressure = _output_slopes(model, point, velocity)
    random_velocity = np.zeros((VELOCITY_PROJECTIONS + PRESSURE_PROJECTIONS, equations.n_velocity))
    random_pressure = np.zeros((len(random_velocity), equations.n_pressure))
    for part in (random_velocity[:VELOCITY_PROJECTIONS], random_pressure[VELOCITY_PROJECTIONS:, ::width]):
        part[...] = rng.choice([-1.0, 1.0], part.shape) / np.sqrt(len(part))
    momentum, continuity = np.vstack([by_velocity, random_velocity]), np.vstack([by_pressure, random_pressure])
    if model.case.enclosed:  # It is the pressure less its mean that is measured.
        continuity -= (
            continuity[:, ::width].sum(axis=1, keepdims=True) * equations.pressure_integrals / equations.volume
        )
    return factor.solve(momentum, continuity, adjoint=True)


def error_sites(model: FullModel, factor: Factor, values: Array, velocity: Array, pressure: Array, count: int) -> Array:
    """`count` cells, spread as these flows' squared errors are."""
    momentum, continuity, _ = residuals(model, model.batch_data(values), velocity, pressure)
    errors = factor.solve(momentum, continuity)[0].reshape(len(values), model.space.dimension, -1)
    squares = (errors**2).sum(axis=1)[:, model.space.connectivity].sum(axis=1) + np.finfo(float).tiny
    shares = np.cumsum((squares / squares.sum(axis=1, keepdims=True)).mean(axis=0))
    return np.searchsorted(shares, (np.arange(count) + 0.5) / count).clip(max=model.space.n_cells - 1)
