"""Errors without a mesh. Any linear measure of the error is the residual tested with one adjoint vector.

The adjoints are of Newton's matrix at a patch's centre. An output needs one. A norm is estimated from a few random
projections, whose mean square it is. Where the viscosity's pattern can be far from the centre's, each zone of the
domain has projections of its own, as its error goes with its own viscosity.
"""

import numpy as np
from numpy.linalg import norm

from .._case.results import shear_directions
from .._fem.assembly import each_component
from .._full_model.affine import AffineModel
from .._full_model.indicators import residuals
from .._full_model.model import FullModel
from .._full_model.saddle import Factor
from .._records.patches import PRESSURE_PROJECTIONS, velocity_projections
from .._types import Array

_PROBES = 32
_MOST_ZONES = 9
_ALIKE = 0.5  # the root mean square of two cells' difference in the viscosity's logarithm


def output_slopes(model: AffineModel, point: Array, velocity: Array) -> tuple[Array, Array]:
    """Return the raw outputs' derivatives by the velocity and by the pressure, with a row for each output.

    A force's convection, which nearly vanishes on a wall, is left out.
    """
    viscosity = model.case.weights(point[None]).viscosity[0]
    by_velocity = np.zeros((len(model.forms), model.equations.n_velocity))
    by_pressure = np.zeros((len(model.forms), model.equations.n_pressure))
    for row, form in enumerate(model.forms.values()):
        by_velocity[row] = form.velocity
        by_pressure[row] = form.pressure
        if len(form.viscous):
            by_velocity[row] += viscosity @ form.viscous
        if form.shear is not None:
            directions = shear_directions(np, form.shear.rates(velocity[None]))[0]
            by_velocity[row] += (directions * (viscosity @ form.shear.viscosity)).ravel() @ form.shear.matrix
        if form.energy:
            by_velocity[row] += 2 * form.energy * each_component(model.space.mass, velocity)
    return by_velocity, by_pressure


def viscosity_zones(model: FullModel, values: Array) -> Array:
    """Return each cell's zone. In each of the samples `values`, the cells of a zone have nearly one viscosity."""
    logarithms = np.log([data.viscosity.mean(axis=0) for data in model.batch_data(values)])
    changes = (logarithms - logarithms.mean(axis=0)).T / np.sqrt(len(values))
    gaps = [norm(changes - changes[0], axis=1)]
    while len(gaps) < _MOST_ZONES and (nearest := np.min(gaps, axis=0)).max() > _ALIKE:
        gaps.append(norm(changes - changes[nearest.argmax()], axis=1))
    return np.argmin(gaps, axis=0)


def adjoints(
    model: FullModel, factor: Factor, slopes: tuple[Array, Array], zones: Array, seed: int
) -> tuple[Array, Array]:
    """Return the adjoints that test the momentum rows, and those that test the continuity rows.

    There is one for each of the outputs' `slopes`, and then for each random projection of the velocity and of the
    pressure.
    """
    equations = factor.equations
    width = model.case.pressure_width
    rng = np.random.default_rng([seed, 1])
    by_velocity, by_pressure = slopes
    count = zones.max() + 1
    each = velocity_projections(zones.max() + 1)
    random_velocity = np.zeros((count * each + PRESSURE_PROJECTIONS, equations.n_velocity))
    random_pressure = np.zeros((len(random_velocity), equations.n_pressure))
    for zone in range(count):
        shares = np.tile(model.space.cell_average @ (zones == zone), model.space.dimension)
        signs = rng.choice([-1.0, 1.0], (each, equations.n_velocity))
        random_velocity[zone * each : (zone + 1) * each] = signs * np.sqrt(shares / each)
    signs = rng.choice([-1.0, 1.0], (PRESSURE_PROJECTIONS, model.space.n_cells))
    random_pressure[count * each :, ::width] = signs / np.sqrt(PRESSURE_PROJECTIONS)
    momentum = np.vstack([by_velocity, random_velocity])
    continuity = np.vstack([by_pressure, random_pressure])
    if model.case.enclosed:  # It is the pressure less its mean that is measured.
        continuity -= (
            continuity[:, ::width].sum(axis=1, keepdims=True) * equations.pressure_integrals / equations.volume
        )
    return factor.solve(momentum, continuity, adjoint=True)


def error_probe_cells(
    model: FullModel, factor: Factor, values: Array, velocity: Array, pressure: Array, zones: Array
) -> Array:
    """Return some cells of each zone, spread as these flows' squared errors are: (zones, probes)."""
    momentum, continuity, _ = residuals(model, model.batch_data(values), velocity, pressure)
    errors = factor.solve(momentum, continuity)[0].reshape(len(values), model.space.dimension, -1)
    squares = (errors**2).sum(axis=1)[:, model.space.connectivity].sum(axis=1) + np.finfo(float).tiny
    shares = (squares / squares.sum(axis=1, keepdims=True)).mean(axis=0)
    probe_cells = []
    count = max(4, _PROBES // (zones.max() + 1))
    for zone in range(zones.max() + 1):
        cells = np.flatnonzero(zones == zone)
        totals = np.cumsum(shares[cells])
        probe_cells.append(cells[np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1])])
    return np.array(probe_cells)
