"""A case's bases at any of its mesh's points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._case.case import REACTION_KINDS, Case
from ..._case.unknowns import PRESSURE, VELOCITY, Layout
from ..._errors import XromError
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature.equations import CubatureSystem, Openings
from ..._online.cubature.tables import FittedTests, Inputs, Modes, Tables, Tests
from ..._online.cubature.unknowns import ReducedUnknowns, squared_norms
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

    def outputs(self, inputs: Inputs, residuals: Array) -> Array:
        """Return the raw outputs' shares (B, outputs) that come from the cells' `residuals` against the tests."""
        return -(residuals * self.weights(inputs)) @ np.eye(len(self.case.outputs))[self.columns]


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
        self.grams = {}
        for name, unknown in layout.unknowns.items():
            measured = unknown.measured(bases.by_unknown[name])
            self.grams[name] = measured @ measured.T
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
        grams = self.grams | {PRESSURE: self.grams[PRESSURE][1:, 1:]}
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
        return np.sqrt(abs(squared_norms(np, self.grams, self.whole.parts(coefficients))))

    def distances(self, inputs: Inputs, x: Array, others: Array) -> Array:
        """Return the norms (B, fields) of the differences between the flows whose unknowns are `x` and `others`."""
        changes = self.expanded(inputs._replace(lifts=0 * inputs.lifts), x - others)
        return self.norms(self.with_level(changes, np.zeros(len(x))))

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
        return Openings(
            loaded=None if loaded is None else self.tables(host, loaded),
            resisting=tuple(self.tables(host, quadrature) for quadrature in self.model.resisting),
        )

    @cached_property
    def rows(self) -> Layout:
        """Where each unknown's rows of the equations lie. They are those of its whole basis, without the level."""
        return Layout(self.whole.sizes | {PRESSURE: self.whole.sizes[PRESSURE] - 1})

    def _fitted_tests(self, backend: Backend, weights: Array) -> Tests:
        """Return the tests that a model's fitted `weights` stand for."""
        names = self.case.layout.names
        forces = Layout({VELOCITY: len(self.reactions.tests)})
        if weights.shape[1] != self.rows.size + forces.size:
            raise XromError("The model is damaged (/weights do not fit its bases). Copy it again, or train again.")
        return Tests(
            equations=FittedTests(backend, names, weights[:, : self.rows.size], self.rows),
            reactions=FittedTests(backend, names, weights[:, self.rows.size :], forces),
        )

    def system(self, backend: Backend, cells: Quadrature, weights: Array, stress: float) -> CubatureSystem:
        """Return the equations on some points in the `cells` with a model's `weights`, and on all the openings."""
        tables = self.tables(backend, cells)
        tests = self._fitted_tests(backend, weights) if weights.size else Tests(tables.modes, tables.reactions)
        return cubature_system(backend, self.unknowns(backend), tables, tests, self.openings, stress)

    def integrand_at(self, backend: Backend, cells: Quadrature) -> CubatureSystem:
        """Return what finds the integrand at some points in the `cells`. Its equations lack the openings."""
        tables = self.tables(backend, cells)
        tests = Tests(tables.modes, tables.reactions)
        return cubature_system(backend, self.unknowns(backend), tables, tests, Openings(), stress=1.0)
