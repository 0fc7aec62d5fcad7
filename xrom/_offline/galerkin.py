"""Projection of the full equations and outputs onto the bases."""

import numpy as np

from .._backends.generic import affine_sum, matvec
from .._fem import physics
from .._fem.assembly import each_component
from .._fem.outputs import OutputForm
from .._fem.space import Space
from .._full.model import FullModel
from .._records.arrays import Bases, Operators, ReducedOutput, Rows
from .._types import Array


def _viscous(model: FullModel, tests: Array, trials: Array) -> Array:
    """tests A_q trials^T for every viscosity term, each on its own nodes only: (terms, tests, trials)."""
    terms = model.equations.viscous_terms
    result = np.empty((len(terms), len(tests), len(trials)))
    for block, (unknowns, matrix) in zip(result, terms, strict=True):
        left = tests.take(unknowns, axis=1)
        right = left if trials is tests else trials.take(unknowns, axis=1)
        block[...] = (right @ matrix.apply(left.T)).T  # The matrix is symmetric.
    return result


def project(model: FullModel, bases: Bases, known: Operators | None = None) -> Operators:
    """What a solve for the velocity needs. Only rows that are not yet `known` are computed."""
    lifts, loads = len(model.case.boundary.coefficients), model.case.force.dense()
    lift, modes, terms = bases.velocity[:lifts], bases.velocity[lifts:], len(model.equations.viscous_terms)
    old, k = known.velocity.viscous.shape[1] if known else 0, len(modes)
    fresh = _viscous(model, modes[old:], bases.velocity)
    viscous, lifting = np.empty((terms, k, k)), fresh[:, :, :lifts]
    viscous[:, old:], viscous[:, :old, old:] = fresh[:, :, lifts:], fresh[:, :, lifts : lifts + old].mT
    old_supremizers = known.pressure.lifting.shape[1] if known else 0
    pressure_lifting = _viscous(model, bases.supremizers[old_supremizers:], lift)
    if known:
        viscous[:, :old, :old] = known.velocity.viscous
        lifting = np.concatenate([known.velocity.lifting, lifting], axis=1)
        pressure_lifting = np.concatenate([known.pressure.lifting, pressure_lifting], axis=1)
    unused = np.zeros((terms, 0, 0))
    return Operators(
        Rows(viscous, np.ascontiguousarray(lifting), loads @ modes.T),
        Rows(unused, pressure_lifting, loads @ bases.supremizers.T),
        unused,
        lift @ lift.T / model.space.n_nodes,
    )


def complete(model: FullModel, bases: Bases, operators: Operators) -> Operators:
    """Add the supremizers' blocks, which the pressure and the paper's saddle system need."""
    modes, rows = bases.velocity[len(operators.lift_gram) :], operators.pressure
    return Operators(
        operators.velocity,
        Rows(_viscous(model, bases.supremizers, modes), rows.lifting, rows.load),
        _viscous(model, bases.supremizers, bases.supremizers),
        operators.lift_gram,
    )


def _tested_convection(space: Space, test: Array, basis: Array) -> Array:
    """test . N(wind) u for each pair of rows of `basis`. It is exact, and needs only the cells that `test` touches."""
    nodal = test.reshape(space.dimension, -1)[:, space.mesh.cells]
    cells = np.flatnonzero(nodal.any(axis=(0, 2)))
    weights = (nodal[:, cells] @ space.values.T) * space.volume.T[cells]
    local = basis.reshape(len(basis), space.dimension, -1)[:, :, space.mesh.cells[cells]]
    gradients = np.einsum("cdqn,kacn->adkcq", space.cell_gradients(cells), local, optimize=True)
    by_wind = np.einsum("acq,dakcq->kdcq", weights, physics.convection_by_wind(gradients))
    winds = local @ space.values.T
    return winds.reshape(len(basis), -1) @ by_wind.reshape(len(basis), -1).T


def project_output(model: FullModel, bases: Bases, form: OutputForm) -> ReducedOutput:
    space, basis = model.space, bases.velocity
    quadratic = np.zeros((0, len(basis)))
    if form.energy:
        quadratic = form.energy * each_component(space.mass, basis) @ basis.T
    if form.test.any():
        quadratic = -_tested_convection(model.space, form.test, basis)
    pressure = bases.pressure @ form.pressure if form.pressure.any() else np.zeros(0)
    return ReducedOutput(basis @ form.velocity, form.viscous @ basis.T, quadratic, pressure, form.force)


class TensorConvection:
    """The same term on Z, exactly, as a quadratic form. It pays for a small basis and many samples."""

    def __init__(self, model: FullModel, bases: Bases) -> None:
        self._lifts, basis = len(model.case.boundary.coefficients), bases.velocity
        matrices = map(model.equations.convection_matrix, basis)
        columns = np.ascontiguousarray(basis.T)
        # [wind, row, carried velocity]
        self._tensor = np.array([basis[self._lifts :] @ matrix.apply(columns) for matrix in matrices])
        self.workspace = len(basis) ** 2

    def apply(self, coefficients: Array) -> Array:
        return matvec(affine_sum(np, coefficients, self._tensor), coefficients)

    apply_in_float32 = apply

    def linearize(self, coefficients: Array, newton: bool) -> Array:
        matrices = affine_sum(np, coefficients, self._tensor)
        if newton:
            matrices += np.tensordot(coefficients, self._tensor, (1, 2)).mT
        return matrices[:, :, self._lifts :]
