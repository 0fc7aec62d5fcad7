"""A case's bases at any of its mesh's points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._fem.sites import Sites
from ..._full.nonaffine import NonAffineModel
from ..._online.cubature import CubatureSystem, Inputs, Modes, Tables, Unknowns
from ..._online.fused.cubature import cubature_system
from ..._pointwise.cloud import Displacement
from ..._records.arrays import Bases
from ..._records.cubature import Expansions
from ..._types import Array
from .inputs import Expander


class Reactions(NamedTuple):
    """The tests of the forces and moments. A moment's turns with the mesh, so it is a sum over the motion's terms."""

    tests: Array  # (tests, velocity unknowns)
    columns: Array  # the output of each
    terms: Array  # 0 for a fixed test, or 1 + the motion's term that weights it

    def weights(self, inputs: Inputs) -> Array:
        """(B, tests)"""
        return np.column_stack([np.ones(len(inputs.motion)), inputs.motion])[:, self.terms]


def reactions(model: NonAffineModel, displacements: Array) -> Reactions:
    tests, columns, terms = [np.zeros((0, displacements.shape[1]))], list[int](), list[int]()
    for column, measure in enumerate(model.measuring.measures):
        if measure.is_reaction:
            tests.append(measure.tests(model.space, displacements))
            columns += [column] * len(tests[-1])
            terms += range(len(tests[-1]))
    return Reactions(np.vstack(tests), np.array(columns, dtype=int), np.array(terms, dtype=int))


def turning_unknowns(model: NonAffineModel) -> Array:
    """Node by node."""
    return model.space.unknowns(model.case.shape.turning_nodes).T.ravel()


class Projection:
    def __init__(self, model: NonAffineModel, expansions: Expansions, bases: Bases, tol: float) -> None:
        self.model, self.case, self.expansions, self.bases = model, model.case, expansions, bases
        self.expander, self.reactions = Expander(model, expansions, tol), reactions(model, expansions.displacements)
        centers = bases.pressure[:, :: self.case.pressure_width]
        self._gram, self._pressure_gram = bases.velocity @ bases.velocity.T, centers @ centers.T
        self.host_unknowns = self.unknowns(NumPyBackend())

    def unknowns(self, backend: Backend) -> Unknowns:
        lifts, turning = len(self.case.boundary.coefficients) + len(self.expansions.given), turning_unknowns(self.model)
        at_turning = np.delete(self.bases.velocity[:, turning], slice(lifts, lifts + len(turning)), axis=0)
        return Unknowns(backend, lifts, at_turning, self._gram, self._pressure_gram[1:, 1:])

    def expanded(self, inputs: Inputs, x: Array) -> tuple[Array, Array]:
        """On the host."""
        return self.host_unknowns.expanded(inputs.lifts, inputs.turns, x)

    def norms(self, velocity: Array, pressure: Array) -> Array:
        """From the coefficients of both whole bases: (B, 2)."""
        squares = [np.vecdot(velocity @ self._gram, velocity), np.vecdot(pressure @ self._pressure_gram, pressure)]
        return np.sqrt(abs(np.column_stack(squares)))

    def tables(self, backend: Backend, sites: Sites) -> Tables:
        moves, motion = self.expansions.displacements, None
        if len(moves):
            motion = Displacement(*map(backend.upload, sites.displacement(sites.nodal(moves))))
        return Tables(
            cloud=sites.cloud(self.case, backend),
            modes=Modes(backend, sites.values(self.bases.velocity, self.bases.pressure[1:])),
            reactions=Modes(backend, sites.values(self.reactions.tests, self.bases.pressure[:0])),
            motion=motion,
        )

    @cached_property
    def _openings(self) -> Tables | None:
        sites = self.model.openings
        return None if sites is None else self.tables(NumPyBackend(), sites)

    def system(self, backend: Backend, cells: Sites) -> CubatureSystem:
        return cubature_system(backend, self.unknowns(backend), self.tables(backend, cells), self._openings)
