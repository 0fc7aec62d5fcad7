"""Projection of the full equations and outputs onto the bases."""

import numpy as np

from .._backends.generic import affine_sum, matvec
from .._fem.equations import each_component
from .._fem.outputs import OutputForm
from .._full.model import FullModel
from .._records.arrays import Bases, Operators, ReducedOutput, Rows
from .._types import Array


def _viscous(model: FullModel, tests: Array, trials: Array) -> Array:
    """tests A_q trials^T for every viscosity term, each on its own nodes only: (terms, tests, trials)."""
    terms, nodes = model.equations.viscous_terms, model.space.n_nodes
    result = np.empty((len(terms), len(tests), len(trials)))
    for block, (support, matrix) in zip(result, terms, strict=True):
        columns = np.concatenate([support, support + nodes])
        left = tests.take(columns, axis=1)
        right = left if trials is tests else trials.take(columns, axis=1)
        block[...] = each_component(matrix, left) @ right.T
    return result


def project(model: FullModel, bases: Bases, known: Operators | None = None) -> Operators:
    """What a solve for the velocity needs. Only rows that are not yet `known` are computed."""
    lifts, loads = len(model.case.boundary.coefficients), model.case.force.dense()
    lift, modes, terms = bases.velocity[:lifts], bases.velocity[lifts:], len(model.equations.viscous_terms)
    old, k = known.velocity.viscous.shape[1] if known else 0, len(modes)
    fresh = _viscous(model, modes[old:], bases.velocity)
    viscous, lifting = np.empty((terms, k, k)), fresh[:, :, :lifts]
    viscous[:, old:], viscous[:, :old, old:] = fresh[:, :, lifts:], fresh[:, :, lifts : lifts + old].mT
    pressure_lifting = _viscous(model, bases.supremizers[known.pressure.lifting.shape[1] if known else 0 :], lift)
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


def project_output(model: FullModel, bases: Bases, form: OutputForm) -> ReducedOutput:
    space, basis = model.space, bases.velocity
    quadratic = np.zeros((0, len(basis)))
    if form.energy:
        quadratic = form.energy * each_component(space.mass, basis) @ basis.T
    if form.test.any():  # A force's convection term is exact: it involves only the cells on its boundary.
        test = form.test.reshape(2, -1)[:, space.mesh.cells]
        cells = np.flatnonzero(test.any(axis=(0, 2)))
        local = basis.reshape(len(basis), 2, -1)[:, :, space.mesh.cells[cells]]
        weight = (test[:, cells] @ space.values.T) * space.volume.T[cells]
        slopes = np.einsum("acq,cdqn,kacn->kdcq", weight, space.cell_gradients(cells), local, optimize=True)
        quadratic = -(local @ space.values.T).reshape(len(basis), -1) @ slopes.reshape(len(basis), -1).T
    pressure = bases.pressure @ form.pressure if form.pressure.any() else np.zeros(0)
    return ReducedOutput(
        basis @ form.velocity, form.viscous @ basis.T, quadratic, pressure, model.case.force.dense() @ form.test
    )


class TensorConvection:
    """The same term on Z, exactly, as a quadratic form. It pays for a small basis and many samples."""

    def __init__(self, model: FullModel, bases: Bases) -> None:
        self._lifts, basis = len(model.case.boundary.coefficients), bases.velocity
        matrices = (model.space.assemble(model.equations.cell_convection(wind)) for wind in basis)
        # [wind, row, carried velocity]
        self._tensor = np.array([basis[self._lifts :] @ each_component(matrix, basis).T for matrix in matrices])
        self.workspace = len(basis) ** 2

    def apply(self, coefficients: Array) -> Array:
        return matvec(affine_sum(np, coefficients, self._tensor), coefficients)

    apply_roughly = apply

    def linearize(self, coefficients: Array, newton: bool) -> Array:
        matrices = affine_sum(np, coefficients, self._tensor)
        if newton:
            matrices += np.tensordot(coefficients, self._tensor, (1, 2)).mT
        return matrices[:, :, self._lifts :]
