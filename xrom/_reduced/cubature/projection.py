"""A case's bases at any of its mesh's points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._case.case import REACTION_KINDS, Case
from ..._case.unknowns import PRESSURE, VELOCITY, Layout
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature.equations import CubatureSystem, Openings
from ..._online.cubature.tables import Inputs, Modes, Tables
from ..._online.cubature.unknowns import ReducedUnknowns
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
    """Return the tests of a case's forces and moments, on the shapes that the `displacements` span."""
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
    """A case's bases, which it tabulates at any points and on any backend.

    A flow's *coefficients* (B, `whole`.size) are those of each field's whole basis, end to end. They differ from the
    unknowns x by the velocity's lifts and unit vectors, and by the pressure's level, which is that of a constant row.
    """

    def __init__(self, model: NonAffineModel, expansions: Expansions, bases: Bases, tol: float) -> None:
        self.model = model
        self.case = model.case
        self.expansions = expansions
        self.bases = bases
        self.expander = Expander(model, expansions, tol)
        self.reactions = reactions(model, expansions.displacements)
        layout = self.case.layout
        self.whole = Layout({name: len(bases.by_unknown[name]) for name in layout.names})
        self._grams = {}
        for name, unknown in layout.unknowns.items():
            measured = unknown.measured(bases.by_unknown[name])
            self._grams[name] = measured @ measured.T
        self.host_unknowns = self.unknowns(NumPyBackend())

    def unknowns(self, backend: Backend) -> ReducedUnknowns:
        """Return the map between the unknowns x and the bases' coefficients, on a backend. It leaves the level out."""
        lifts = len(self.case.boundary.coefficients) + len(self.expansions.given)
        turning = turning_unknowns(self.model)
        unit_vectors = slice(lifts, lifts + len(turning))
        at_turning = np.delete(self.bases.velocity[:, turning], unit_vectors, axis=0)
        modes = self.whole.sizes.copy()
        modes[VELOCITY] -= lifts + len(turning)
        modes[PRESSURE] -= 1
        grams = self._grams | {PRESSURE: self._grams[PRESSURE][1:, 1:]}
        return ReducedUnknowns(backend, Layout(modes), at_turning, grams)

    def expanded(self, inputs: Inputs, x: Array) -> dict[str, Array]:
        """Return the coefficients of each field's basis, without the pressure's level, on the host."""
        found = self.host_unknowns.expanded(inputs.lifts, inputs.turns, x)
        return {name: np.asarray(part) for name, part in found.items()}

    def with_level(self, expanded: dict[str, Array], level: Array) -> Array:
        """Return the coefficients of the whole bases, from the `expanded` ones and the pressure's `level` (B,)."""
        return self.whole.joined(expanded | {PRESSURE: np.column_stack([level, expanded[PRESSURE]])})

    def norms(self, coefficients: Array) -> Array:
        """Return the norms (B, fields) of the fields that have these `coefficients`."""
        parts = self.whole.parts(coefficients)
        squares = {name: np.vecdot(part @ self._grams[name], part) for name, part in parts.items()}
        return np.sqrt(abs(self.whole.table(squares)))

    def states(self, coefficients: Array) -> Array:
        """Return the states on the mesh that have these `coefficients`."""
        return self.bases.states(self.case.layout, self.whole.parts(coefficients))

    def tables(self, backend: Backend, quadrature: Quadrature) -> Tables:
        """Return the case, the bases without the level, and the motion at some points, on a backend."""
        layout = self.case.layout
        displacements = self.expansions.displacements
        motion = None
        if len(displacements):
            motion = Displacement(*map(backend.upload, quadrature.displacement(quadrature.nodal(displacements))))
        bases = self.bases.by_unknown | {PRESSURE: self.bases.pressure[1:]}
        return Tables(
            at_points=quadrature.tabulate(self.case, backend),
            modes=Modes(backend, quadrature.values(layout, bases)),
            reactions=Modes(backend, quadrature.values(layout, {VELOCITY: self.reactions.tests})),
            motion=motion,
        )

    @cached_property
    def openings(self) -> Openings:
        """The tables of the openings that add to the equations."""
        host = NumPyBackend()
        loaded = self.model.openings
        resisting = [Quadrature.on_sides(self.model.space, one.where) for one in self.case.formulas.resistance]
        return Openings(
            loaded=None if loaded is None else self.tables(host, loaded),
            resisting=tuple(self.tables(host, quadrature) for quadrature in resisting),
        )

    def system(self, backend: Backend, cells: Quadrature, stress: float = 1.0) -> CubatureSystem:
        """Return the equations on some points in the `cells`, and on all the openings."""
        return cubature_system(backend, self.unknowns(backend), self.tables(backend, cells), self.openings, stress)
