"""A case's bases at any of its mesh's points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._case.blocks import blocks_of
from ..._case.case import Case
from ..._case.outputs import REACTION_KINDS
from ..._case.unknowns import PRESSURE, VELOCITY, Layout
from ..._errors import XromError
from ..._fem.quadrature import Quadrature
from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature.equations import Boundary, CubatureSystem, Openings
from ..._online.cubature.inflows import Inflows
from ..._online.cubature.tables import Inputs, Modes, Tables, Tests, fitted_test
from ..._online.cubature.unknowns import ReducedUnknowns, squared_norms
from ..._online.fused.cubature import cubature_system
from ..._outputs.integrals import Needs
from ..._physics.points import Displacement
from ..._records.arrays import Bases
from ..._records.cubature import Expansions, Magnitudes, lift_layout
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
        self.lifts = lift_layout(self.case, expansions)
        self.grams = {}  # which give each field's squared size from its coefficients
        self._grams_of_changes = {}  # and the same for a change of it
        for name, unknown in layout.unknowns.items():
            sized = unknown.sized(bases.by_unknown[name])
            self.grams[name] = sized @ sized.T
            measured = unknown.measured(bases.by_unknown[name])
            self._grams_of_changes[name] = measured @ measured.T if unknown.transported else self.grams[name]
        self._inflows = dict[str, Inflows]()
        self.host_unknowns = self.unknowns(NumPyBackend())

    def unknowns(self, backend: Backend) -> ReducedUnknowns:
        """Return the map between the unknowns x and the bases' coefficients, on a backend. It leaves the level out."""
        lifts = self.lifts.sizes[VELOCITY]
        turning = turning_unknowns(self.model)
        unit_vectors = slice(lifts, lifts + len(turning))
        at_turning = np.delete(self.bases.velocity[:, turning], unit_vectors, axis=0)
        modes = {name: size - self.lifts.sizes.get(name, 0) for name, size in self.whole.sizes.items()}
        modes[VELOCITY] -= len(turning)
        modes[PRESSURE] -= 1
        grams = self.grams | {PRESSURE: self.grams[PRESSURE][1:, 1:]}
        return ReducedUnknowns(backend, Layout(modes), self.lifts, at_turning, grams)

    def expanded(self, inputs: Inputs, x: Array) -> dict[str, Array]:
        """Return the coefficients of each field's basis, without the pressure's level, on the host."""
        found = self.host_unknowns.expanded(inputs.lifts, inputs.turns, x)
        return {name: np.asarray(part) for name, part in found.items()}

    def with_level(self, expanded: dict[str, Array], level: Array) -> Array:
        """Return the coefficients of the whole bases, from the `expanded` ones and the pressure's `level` (B,)."""
        return self.whole.joined(expanded | {PRESSURE: np.column_stack([level, expanded[PRESSURE]])})

    def norms(self, coefficients: Array) -> Array:
        """Return the sizes (B, fields) of the fields that have these `coefficients`."""
        return np.sqrt(abs(squared_norms(np, self.grams, self.whole.parts(coefficients))))

    def distances(self, inputs: Inputs, x: Array, others: Array) -> Array:
        """Return the norms (B, fields) of the differences between the flows whose unknowns are `x` and `others`."""
        changes = self.expanded(inputs._replace(lifts=0 * inputs.lifts), x - others)
        whole = self.whole.parts(self.with_level(changes, np.zeros(len(x))))
        return np.sqrt(abs(squared_norms(np, self._grams_of_changes, whole)))

    def states(self, coefficients: Array) -> Array:
        """Return the states on the mesh that have these `coefficients`."""
        return self.bases.states(self.case.layout, self.whole.parts(coefficients))

    def tables(self, backend: Backend, quadrature: Quadrature, needs: Needs | None = None) -> Tables:
        """Return the case, the bases without the level, and the motion at some points, on a backend.

        If there are `needs`, it has no more than those.
        """
        layout = self.case.layout
        needs = needs or Needs(gradients=layout.names)
        displacements = self.expansions.displacements
        motion = None
        if len(displacements) and needs.shape:
            parts = quadrature.displacement(quadrature.nodal(displacements))
            motion = Displacement(*(None if part is None else backend.upload(part) for part in parts))
        bases = self.bases.by_unknown | {PRESSURE: self.bases.pressure[1:]}
        needed = {name: bases[name] for name in needs.unknowns(self.case)}
        return Tables(
            at_points=quadrature.tabulate(self.case, backend),
            modes=Modes(backend, quadrature.values(layout, needed, needs.without_gradients)),
            reactions=Modes(backend, quadrature.values(layout, {VELOCITY: self.reactions.tests})),
            motion=motion,
        )

    def _boundary(self, backend: Backend) -> Boundary:
        """Return the tables of the openings, and those of the inflows on a backend."""
        key = repr((type(backend), backend.recipe))
        if key not in self._inflows:
            inflows = self.model.transport.inflows if self.case.scalars else {}
            self._inflows[key] = Inflows(
                {
                    name: self.tables(backend, one.quadrature, Needs((name, *one.fields)))
                    for name, one in inflows.items()
                }
            )
        return Boundary(self.openings, self._inflows[key])

    @cached_property
    def openings(self) -> Openings:
        """The tables of the openings that add to the equations."""
        host = NumPyBackend()
        loaded = self.model.openings
        needs = Needs((VELOCITY,))
        return Openings(
            loaded=None if loaded is None else self.tables(host, loaded, needs),
            resisting=tuple(self.tables(host, quadrature, needs) for quadrature in self.model.resisting),
        )

    @cached_property
    def rows(self) -> Layout:
        """Where each unknown's rows of the equations lie. They are those of its whole basis, without the level."""
        return Layout(self.whole.sizes | {PRESSURE: self.whole.sizes[PRESSURE] - 1})

    def _fitted_tests(self, backend: Backend, weights: Array) -> Tests:
        """Return the tests that a model's fitted `weights` stand for."""
        forces = Layout({VELOCITY: len(self.reactions.tests)})
        if weights.shape[1] != self.rows.size + forces.size:
            raise XromError("The model is damaged (/weights do not fit its bases). Copy it again, or train again.")
        return Tests(
            equations=fitted_test(backend, weights[:, : self.rows.size], self.rows, blocks_of(self.case)),
            reactions=fitted_test(backend, weights[:, self.rows.size :], forces, [(VELOCITY,)]),
            are_fitted=True,
        )

    def system(self, backend: Backend, cells: Quadrature, weights: Array, magnitudes: Magnitudes) -> CubatureSystem:
        """Return the equations on some points in the `cells` with a model's `weights`, and on the boundary."""
        tables = self.tables(backend, cells)
        tests = self._fitted_tests(backend, weights) if weights.size else tables.exact_tests
        return cubature_system(backend, self.unknowns(backend), tables, tests, self._boundary(backend), magnitudes)

    def integrand_at(self, backend: Backend, cells: Quadrature) -> CubatureSystem:
        """Return what finds the integrand at some points in the `cells`, and the boundary's share."""
        tables = self.tables(backend, cells)
        return cubature_system(
            backend, self.unknowns(backend), tables, tables.exact_tests, self._boundary(backend), None
        )
