"""A case's bases at any of its mesh's points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._case.case import REACTION_KINDS, Case
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature import CubatureSystem, Inputs, Modes, Tables, Unknowns
from ..._online.fused.cubature import cubature_system
from ..._physics.points import Displacement
from ..._records.arrays import Bases
from ..._records.cubature import Expansions
from ..._types import Array
from .inputs import Expander


class Reactions(NamedTuple):
    """The tests of the forces and moments.

    A moment's changes with its arms. So it is a sum, over the motion's terms and the shifts of its centre.
    """

    case: Case
    tests: Array  # (tests, velocity unknowns)
    columns: Array  # the output of each

    def weights(self, inputs: Inputs) -> Array:
        """Return the weight of each test in each sample: (B, tests)."""
        ones = np.ones((len(inputs.values), 1))
        parts = [ones[:, :0]]
        for output in self.case.outputs.values():
            if output.kind in REACTION_KINDS:
                parts.append(ones)
            if output.kind == "moment":
                parts.append(inputs.motion)
            if output.center:
                parts.append(-output.shifts(self.case.parameters, inputs.values))
        return np.hstack(parts)


def reactions(model: NonAffineModel, displacements: Array) -> Reactions:
    translations = np.repeat(np.eye(model.case.dimension), model.space.n_nodes, axis=1)
    tests = [np.zeros((0, displacements.shape[1]))]
    columns = list[int]()
    for column, measure in enumerate(model.measuring.measures):
        if measure.is_reaction:
            arm_changes = np.vstack([displacements, translations]) if measure.output.center else displacements
            tests.append(measure.tests(model.space, arm_changes))
            columns += [column] * len(tests[-1])
    return Reactions(model.case, np.vstack(tests), np.array(columns, dtype=int))


def turning_unknowns(model: NonAffineModel) -> Array:
    """Return the velocity's unknowns at the nodes whose allowed directions turn, node by node."""
    return model.space.unknowns(model.case.shape.turning_nodes).T.ravel()


class Projection:
    def __init__(self, model: NonAffineModel, expansions: Expansions, bases: Bases, tol: float) -> None:
        self.model = model
        self.case = model.case
        self.expansions = expansions
        self.bases = bases
        self.expander = Expander(model, expansions, tol)
        self.reactions = reactions(model, expansions.displacements)
        centers = bases.pressure[:, :: self.case.pressure_width]
        self._gram = bases.velocity @ bases.velocity.T
        self._pressure_gram = centers @ centers.T
        self.host_unknowns = self.unknowns(NumPyBackend())

    def unknowns(self, backend: Backend) -> Unknowns:
        lifts = len(self.case.boundary.coefficients) + len(self.expansions.given)
        turning = turning_unknowns(self.model)
        at_turning = np.delete(self.bases.velocity[:, turning], slice(lifts, lifts + len(turning)), axis=0)
        return Unknowns(backend, lifts, at_turning, self._gram, self._pressure_gram[1:, 1:])

    def expanded(self, inputs: Inputs, x: Array) -> tuple[Array, Array]:
        """Return the coefficients of the velocity's whole basis and of the pressure's modes, on the host."""
        return self.host_unknowns.expanded(inputs.lifts, inputs.turns, x)

    def norms(self, velocity: Array, pressure: Array) -> Array:
        """Return the norms (B, 2) of the velocity and the pressure, from the coefficients of their whole bases."""
        squares = [np.vecdot(velocity @ self._gram, velocity), np.vecdot(pressure @ self._pressure_gram, pressure)]
        return np.sqrt(abs(np.column_stack(squares)))

    def tables(self, backend: Backend, quadrature: Quadrature) -> Tables:
        moves = self.expansions.displacements
        motion = None
        if len(moves):
            motion = Displacement(*map(backend.upload, quadrature.displacement(quadrature.nodal(moves))))
        return Tables(
            at_points=quadrature.tabulate(self.case, backend),
            modes=Modes(backend, quadrature.values(self.bases.velocity, self.bases.pressure[1:])),
            reactions=Modes(backend, quadrature.values(self.reactions.tests, self.bases.pressure[:0])),
            motion=motion,
        )

    @cached_property
    def _openings(self) -> Tables | None:
        quadrature = self.model.openings
        return None if quadrature is None else self.tables(NumPyBackend(), quadrature)

    def system(self, backend: Backend, cells: Quadrature) -> CubatureSystem:
        return cubature_system(backend, self.unknowns(backend), self.tables(backend, cells), self._openings)
