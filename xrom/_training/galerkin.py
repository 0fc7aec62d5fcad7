"""Projection of the full equations and outputs onto the bases."""

import math
from functools import cached_property, reduce

import numpy as np

from .._backends.generic import affine_sum, matvec
from .._fem.assembly import Block, each_component
from .._fem.space import Space
from .._full_model.model import FullModel
from .._outputs.forms import OutputForm
from .._physics import navier_stokes
from .._physics.term import Field
from .._records.arrays import Bases, Operators, ReducedOutput, Rows
from .._records.patches import Forms, pairs
from .._runtime.tape.pointwise import fused
from .._runtime.threads import slices, thread_map
from .._types import AnyArray, Array

_CELLS = 128  # at a time, so that a basis at their quadrature points stays in cache
_POINTS = 2400  # at a time, for the same reason


def tested_viscous(model: FullModel, tests: Array, trials: Array) -> Array:
    """Return tests A_q trials^T for every term q of the viscosity: (terms, tests, trials)."""
    terms = model.equations.viscous_terms
    result = np.empty((len(terms), len(tests), len(trials)))
    for block, (unknowns, matrix) in zip(result, terms, strict=True):
        left = tests.take(unknowns, axis=1)
        right = left if trials is tests else trials.take(unknowns, axis=1)
        block[...] = (right @ matrix.apply(left.T)).T  # The matrix is symmetric.
    return result


def project(model: FullModel, bases: Bases, known: Operators | None = None) -> Operators:
    """Return the projected operators that a solve for the velocity needs. Rows that are `known` are kept."""
    lifts = len(model.case.boundary.coefficients)
    lift = bases.velocity[:lifts]
    modes = bases.velocity[lifts:]
    terms = len(model.equations.viscous_terms)
    old = known.velocity.viscous.shape[1] if known else 0
    old_supremizers = known.pressure.lifting.shape[1] if known else 0

    # Only the rows of the new modes are computed. Their columns follow by symmetry.
    lifting, new_rows = np.split(tested_viscous(model, modes[old:], bases.velocity), [lifts], axis=2)
    viscous = np.empty((terms, len(modes), len(modes)))
    viscous[:, old:] = new_rows
    viscous[:, :old, old:] = new_rows[:, :, :old].mT
    pressure_lifting = tested_viscous(model, bases.supremizers[old_supremizers:], lift)
    if known:
        viscous[:, :old, :old] = known.velocity.viscous
        lifting = np.concatenate([known.velocity.lifting, lifting], axis=1)
        pressure_lifting = np.concatenate([known.pressure.lifting, pressure_lifting], axis=1)

    loads = model.case.force.dense()
    left_for_later = np.zeros((terms, 0, 0))
    return Operators(
        velocity=Rows(viscous, np.ascontiguousarray(lifting), loads @ modes.T),
        pressure=Rows(left_for_later, pressure_lifting, loads @ bases.supremizers.T),
        supremizer_viscous=left_for_later,
        lift_gram=lift @ lift.T / model.space.n_nodes,
    )


def complete(model: FullModel, bases: Bases, operators: Operators) -> Operators:
    """Add the supremizers' blocks, which the pressure and the paper's saddle system need."""
    modes = bases.velocity[len(operators.lift_gram) :]
    rows = operators.pressure
    return Operators(
        operators.velocity,
        Rows(tested_viscous(model, bases.supremizers, modes), rows.lifting, rows.load),
        tested_viscous(model, bases.supremizers, bases.supremizers),
        operators.lift_gram,
    )


def _tested_convection(space: Space, test: Array, basis: Array) -> Array:
    """Return test . N(wind) u exactly, for each pair of rows of `basis`, from the cells that `test` touches."""
    nodal = test.reshape(space.dimension, -1)[:, space.mesh.cells]
    cells = np.flatnonzero(nodal.any(axis=(0, 2)))
    weights = (nodal[:, cells] @ space.values.T) * space.volume.T[cells]
    local = basis.reshape(len(basis), space.dimension, -1)[:, :, space.mesh.cells[cells]]
    gradients = np.einsum("cdqn,kacn->adkcq", space.cell_gradients(cells), local, optimize=True)
    by_wind = np.einsum("acq,dakcq->kdcq", weights, navier_stokes.convection_by_wind(gradients))
    winds = local @ space.values.T
    return winds.reshape(len(basis), -1) @ by_wind.reshape(len(basis), -1).T


def project_output(model: FullModel, bases: Bases, form: OutputForm) -> ReducedOutput:
    """Return an output's `form`, projected on the bases."""
    space = model.space
    basis = bases.velocity
    quadratic = np.zeros((0, len(basis)))
    if form.energy:
        quadratic = form.energy * each_component(space.mass, basis) @ basis.T
    if form.test.any():
        quadratic = -_tested_convection(model.space, form.test, basis)
    pressure = bases.pressure @ form.pressure if form.pressure.any() else np.zeros(0)
    return ReducedOutput(
        linear=basis @ form.velocity,
        viscous=form.viscous @ basis.T,
        quadratic=quadratic,
        pressure=pressure,
        load=form.force,
        wall_viscosity=np.zeros((0, 0)) if form.shear is None else form.shear.viscosity,
        wall_rates=np.zeros((0, 0, 0)) if form.shear is None else np.ascontiguousarray(form.shear.rates(basis)),
    )


def _mutual_convection(first: Field, second: Field) -> AnyArray:
    """Return the convection of each of two velocities by the other, summed."""
    carrying = navier_stokes.convection(first.value, second.gradient)
    return carrying + navier_stokes.convection(second.value, first.gradient)


def _convection_forms(space: Space, velocities: Array, tests: Array, dtype: type) -> Array:
    """Return test . N(u) u as forms in the coefficients of u in `velocities`. Each block is summed in `dtype`."""
    d = space.dimension
    size = len(velocities)
    velocities = velocities.astype(dtype)
    tests = tests.astype(dtype)
    first, second = pairs(size)
    total = np.zeros((len(first), len(tests)))
    for chunk in slices(space.n_cells, _POINTS // len(space.values)):
        block = Block(space, np.arange(chunk.start, chunk.stop), dtype)
        values, gradients = block.fields(velocities)
        values = values.reshape(d, size, -1)
        gradients = np.ascontiguousarray(gradients).reshape(d, d, size, -1)
        weighted = block.weighted_values(tests).swapaxes(0, 1).reshape(len(tests), -1)
        for i in range(size):  # The pairs (i, j <= i) follow each other.
            own = Field(values[:, i, None], gradients[:, :, i, None])
            convected = fused(_mutual_convection)(own, Field(values[:, : i + 1], gradients[:, :, : i + 1]))
            first_pair = i * (i + 1) // 2
            total[first_pair : first_pair + i + 1] += convected.swapaxes(0, 1).reshape(i + 1, -1) @ weighted.T
    total[first == second] /= 2
    return total.T


def _tensor_slabs(space: Space, basis: Array, old: int) -> Array:
    """Return the parts of the convection's tensor that a basis's new rows add: (3, new, size, size).

    In these, a row after the first `old` is the wind, the test, or the velocity that is carried.

    With no old rows the first of these is the whole tensor, and is given alone.
    """
    d = space.dimension
    size = len(basis)

    def slabs(cells: slice) -> Array:
        block = Block(space, np.arange(cells.start, cells.stop))
        values, gradients = block.fields(basis)
        weighted = block.weighted_values(basis)
        by_wind = navier_stokes.convection_by_wind(gradients)
        result = np.empty((3 if old else 1, size - old, size, size))

        def products(rows: Array, columns: Array) -> Array:
            return (rows.reshape(d, size, -1) @ columns.reshape(d, size, -1).mT).sum(axis=0)

        for new, row in enumerate(range(old, size)):
            carried_by_it = navier_stokes.convection(values[:, row, None], gradients)
            result[0, new] = products(weighted, carried_by_it)
            if old:
                tested_by_it = np.einsum("aqc,dakqc->dkqc", weighted[:, row], by_wind)
                result[1, new] = products(values, tested_by_it)
                carrying_it = navier_stokes.convection(values, gradients[:, :, row, None])
                result[2, new] = products(carrying_it, weighted)
        return result

    def total(part: slice) -> Array:
        return reduce(np.add, map(slabs, chunks[part]))

    chunks = slices(space.n_cells, _CELLS)
    halves = slices(len(chunks), math.ceil(len(chunks) / 2))
    return reduce(np.add, thread_map(total, halves))


class TensorConvection:
    """The convection term on Z, exactly, as a quadratic form. It pays for a small basis and many samples."""

    whole: Array  # [wind, test, velocity carried], each over the lifts and Z

    def __init__(self, model: FullModel, bases: Bases, known: "TensorConvection | None" = None) -> None:
        """Form the tensor. `known` is that of the same basis before it grew."""
        self._lifts = len(model.case.boundary.coefficients)
        basis = bases.velocity
        old = 0 if known is None else len(known.whole)
        if known is None or 3 * (len(basis) - old) > len(basis):
            (self.whole,) = _tensor_slabs(model.space, basis, 0)
        else:
            self.whole = np.pad(known.whole, (0, len(basis) - old))
            by_wind, by_test, by_carried = _tensor_slabs(model.space, basis, old)
            self.whole[old:] = by_wind
            self.whole[:, old:] = by_test.swapaxes(0, 1)
            self.whole[:, :, old:] = by_carried.transpose(1, 2, 0)
        self._tensor = np.ascontiguousarray(self.whole[:, self._lifts :])
        self.workspace = len(basis) ** 2

    @cached_property
    def _in_float32(self) -> Array:
        return self._tensor.astype(np.float32)

    def apply(self, coefficients: Array) -> Array:
        return matvec(affine_sum(np, coefficients, self._tensor), coefficients)

    def apply_in_float32(self, coefficients: Array) -> Array:
        single = coefficients.astype(np.float32)
        return matvec(affine_sum(np, single, self._in_float32), single).astype(float)

    def linearize(self, coefficients: Array, newton: bool) -> Array:
        matrices = affine_sum(np, coefficients, self._tensor)
        if newton:
            matrices += np.tensordot(coefficients, self._tensor, (1, 2)).mT
        return matrices[:, :, self._lifts :]


def full_residual(
    model: FullModel, velocities: Array, tests: Array, pressure_tests: Array, dtype: type = float
) -> Forms:
    """Return the exact residual of sums of `velocities` as forms, a row for each test, without the pressure's term."""
    equations = model.equations
    return Forms(
        viscous=np.ascontiguousarray(tested_viscous(model, velocities, tests).transpose(2, 0, 1)),
        linear=pressure_tests @ np.array([equations.continuity(velocity) for velocity in velocities]).T,
        load=-tests @ model.case.force.dense().T,
        quadratic=_convection_forms(model.space, velocities, tests, dtype),
    )
