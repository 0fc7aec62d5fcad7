"""The reduced bases, and how snapshots extend them."""

from collections.abc import Callable

import numpy as np

from .._case.unknowns import VELOCITY
from .._fem.assembly import each_component
from .._full_model.model import FullModel
from .._records.arrays import Bases
from .._runtime.threads import slices
from .._types import Array

_BLOCK = 24  # rows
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
    supremizers, pressure, parameters, snapshots = (np.zeros((0, width)) for width in widths)
    return Bases(np.ascontiguousarray(lifts), supremizers, pressure, parameters, snapshots)


def orthonormalize(
    vectors: Array, basis: Array, product: Callable[[Array], Array], repair: Callable[[Array], Array], sizes: Array
) -> Array:
    """Return orthonormal rows that extend `basis` to span `vectors`, by Gram-Schmidt run twice.

    `product` applies the inner product's matrix. Normalising a tiny remainder magnifies its rounding, so
    `repair` puts the rows back into their subspace between the passes. Remainders are judged against `sizes`.
    """
    # After the first pass the rows are unit vectors, and one that loses half its length was only rounding.
    for floors in (_DEPENDENT * sizes, np.full(len(vectors), 0.5)):
        outside_the_basis = vectors - (product(vectors) @ basis.T) @ basis
        vectors = _gram_schmidt(outside_the_basis, product(outside_the_basis), floors)
        if not len(vectors):
            break
        vectors = repair(vectors)
    return vectors


def _gram_schmidt(vectors: Array, images: Array, floors: Array) -> Array:
    """Return orthonormal rows that span the `vectors`, less any whose remainder is below its floor.

    `images` are their products with the inner product's matrix. Both arrays are overwritten.
    """
    kept = 0
    for block in slices(len(vectors), _BLOCK):
        # The earlier blocks are taken out of all its rows at once, which reads them only once.
        shares = images[block] @ vectors[:kept].T
        vectors[block] -= shares @ vectors[:kept]
        images[block] -= shares @ images[:kept]
        first = kept
        for number in range(block.start, block.stop):
            shares = vectors[first:kept] @ images[number]
            vector = vectors[number] - shares @ vectors[first:kept]
            image = images[number] - shares @ images[first:kept]
            square = vector @ image
            if square > floors[number] ** 2:
                vectors[kept] = vector / np.sqrt(square)
                images[kept] = image / np.sqrt(square)
                kept += 1
    return vectors[:kept]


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

    def new_velocity_modes(vectors: Array, sizes: Array) -> Array:
        return orthonormalize(vectors, bases.velocity[lifts:], h1, solenoidal, sizes)

    def new_pressure_modes(vectors: Array) -> Array:
        mass_diagonal = equations.cell_pressure_mass.diagonal(axis1=1, axis2=2).ravel()
        return orthonormalize(vectors, bases.pressure, schur, equations.normalize, np.sqrt(vectors**2 @ mass_diagonal))

    boundary = model.case.weights(parameters).boundary
    interior = equations.free_space.project(velocity - boundary @ bases.velocity[:lifts])
    velocity_sizes = np.sqrt(abs(np.vecdot(velocity, h1(velocity))) + (velocity**2).mean(axis=1))
    modes = new_velocity_modes(interior, velocity_sizes)
    pressures = new_pressure_modes(pressure)

    # If the lift alone is the first flow, or it has no pressure, an arbitrary mode keeps the systems from being empty.
    rng = np.random.default_rng(0)
    if not len(bases.parameters) and not len(modes):
        modes = new_velocity_modes(solenoidal(rng.standard_normal((1, equations.n_velocity))), np.zeros(1))
    if not len(bases.parameters) and not len(pressures):
        pressures = new_pressure_modes(equations.normalize(rng.standard_normal((1, equations.n_pressure))))

    basis = _append(bases.velocity, modes)
    coefficients = np.hstack([boundary, h1(interior) @ basis[lifts:].T])
    return Bases(
        velocity=basis,
        supremizers=_append(bases.supremizers, supremizers(pressures)) if len(pressures) else bases.supremizers,
        pressure=_append(bases.pressure, pressures),
        parameters=np.vstack([bases.parameters, parameters]),
        snapshots=np.vstack([widen(bases.snapshots, len(basis)), coefficients]),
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
