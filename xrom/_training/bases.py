"""The reduced bases, and how snapshots extend them."""

from collections.abc import Callable

import numpy as np

from .._case.unknowns import VELOCITY
from .._fem.assembly import each_component
from .._full_model.model import FullModel
from .._records.arrays import Bases
from .._types import Array

_DEPENDENT = 1e-10  # A vector whose remainder is below this part of its size adds nothing.


def stokes_flows(model: FullModel, start: Array, near: Array) -> Array:
    """Return the divergence-free velocities that equal `start` on the boundary and are closest to `near` in energy."""
    equations = model.equations
    layout = model.case.layout
    unit_viscosity = np.ones_like(model.space.volume)

    def residuals(states: Array) -> Array:
        viscous = [equations.viscous(velocity, unit_viscosity) for velocity in layout.velocity(states) - near]
        return np.array([equations.residual_from(rows, state) for rows, state in zip(viscous, states, strict=True)])

    return layout.velocity(model.saddle.stokes.refined(residuals, layout.joined({VELOCITY: start})))


def initial_bases(model: FullModel) -> Bases:
    """Return bases with no snapshots: they hold only each boundary term's Stokes flow at unit viscosity."""
    equations = model.equations
    lifts = model.case.boundary.dense()
    if len(lifts):
        lifts = stokes_flows(model, lifts, np.zeros_like(lifts))
    widths = (equations.n_velocity, equations.n_pressure, len(model.case.parameters.names), len(lifts))
    return Bases(np.ascontiguousarray(lifts), *(np.zeros((0, width)) for width in widths))


def orthonormalize(
    vectors: Array, basis: Array, product: Callable[[Array], Array], repair: Callable[[Array], Array], sizes: Array
) -> Array:
    """Return orthonormal rows that extend `basis` to span `vectors`, by Gram-Schmidt run twice.

    `product` applies the inner product's matrix. Normalising a tiny remainder magnifies its rounding, so
    `repair` puts the rows back into their subspace between the passes. Remainders are judged against `sizes`.
    """
    for least in (_DEPENDENT * sizes, np.full(len(vectors), 0.5)):
        vectors = vectors - (product(vectors) @ basis.T) @ basis
        images = product(vectors)
        kept = 0
        for vector, image, floor in zip(vectors, images, least, strict=False):
            shares = vectors[:kept] @ image
            vector = vector - shares @ vectors[:kept]
            image = image - shares @ images[:kept]
            square = vector @ image
            if square > floor**2:
                vectors[kept] = vector / np.sqrt(square)
                images[kept] = image / np.sqrt(square)
                kept += 1
        if kept == 0:
            return vectors[:0]
        vectors = repair(vectors[:kept])
    return vectors


def extend(model: FullModel, bases: Bases, parameters: Array, states: Array) -> Bases:
    """Return the bases with these snapshots, and their supremizers, added."""
    equations = model.equations
    saddle = model.saddle
    velocity = model.case.layout.velocity(states)
    pressure = model.case.layout.pressure(states)
    lifts = len(model.case.boundary.coefficients)

    def h1(vectors: Array) -> Array:
        return each_component(equations.space.laplacian, vectors)

    def solenoidal(vectors: Array) -> Array:
        free = equations.free_space.project(vectors)
        return stokes_flows(model, free, free)

    def supremizers(pressures: Array) -> Array:
        return saddle.poisson(pressures @ equations.divergence)

    def schur(pressures: Array) -> Array:  # In this product, orthonormal pressures have orthonormal supremizers.
        return supremizers(pressures) @ equations.gradient

    def grow(velocity: Array, pressure: Array, sizes: Array) -> tuple[Array, Array]:
        pressure_sizes = np.sqrt(pressure**2 @ equations.cell_pressure_mass.diagonal(0, 1, 2).ravel())
        return (
            orthonormalize(velocity, bases.velocity[lifts:], h1, solenoidal, sizes),
            orthonormalize(pressure, bases.pressure, schur, equations.normalize, pressure_sizes),
        )

    boundary = model.case.weights(parameters).boundary
    interior = equations.free_space.project(velocity - boundary @ bases.velocity[:lifts])
    modes, pressures = grow(
        interior, pressure, np.sqrt(abs(np.vecdot(velocity, h1(velocity))) + (velocity**2).mean(axis=1))
    )
    if len(bases.parameters) == 0 and not (len(modes) and len(pressures)):
        # The lift alone is the flow, or there is no pressure. An arbitrary mode keeps the systems non-empty.
        rng = np.random.default_rng(0)
        noise = solenoidal(rng.standard_normal((1, equations.n_velocity)))
        spare = grow(noise, equations.normalize(rng.standard_normal((1, equations.n_pressure))), np.zeros(1))
        modes = modes if len(modes) else spare[0]
        pressures = pressures if len(pressures) else spare[1]
    basis = _append(bases.velocity, modes)
    return Bases(
        basis,
        _append(bases.supremizers, supremizers(pressures)) if len(pressures) else bases.supremizers,
        _append(bases.pressure, pressures),
        np.vstack([bases.parameters, parameters]),
        np.vstack([widen(bases.snapshots, len(basis)), np.hstack([boundary, h1(interior) @ basis[lifts:].T])]),
    )


def _append(rows: Array, more: Array) -> Array:
    return np.vstack([rows, more]) if len(more) else rows


def leading(bases: Bases, count: int, lifts: int) -> Bases:
    """Return the bases of the first `count` snapshots, with as many of each kind of mode, which span them."""
    return Bases(
        velocity=bases.velocity[: lifts + count],
        supremizers=bases.supremizers[:count],
        pressure=bases.pressure[:count],
        parameters=bases.parameters[:count],
        snapshots=bases.snapshots[:count, : lifts + count],
    )


def widen(coefficients: Array, width: int) -> Array:
    """Return the `coefficients` of the same velocities in a basis that has since grown to this `width`."""
    return np.pad(coefficients, ((0, 0), (0, width - coefficients.shape[1])))


def inf_sup_constant(model: FullModel, bases: Bases) -> float:
    """Return the least over reduced p of the greatest over reduced v of (p, div v) / (|v|_1 |p|_0)."""
    from scipy.linalg import eigh

    equations = model.equations
    lifts = len(model.case.boundary.coefficients)
    loads = bases.pressure @ equations.divergence
    coupling = np.hstack([loads @ bases.velocity[lifts:].T, loads @ bases.supremizers.T])
    cells = bases.pressure.reshape(len(loads), model.space.n_cells, -1)
    weighted = np.einsum("cij,kcj->kci", equations.cell_pressure_mass, cells).reshape(len(loads), -1)
    return float(np.sqrt(eigh(coupling @ coupling.T, weighted @ bases.pressure.T, eigvals_only=True)[0]))
