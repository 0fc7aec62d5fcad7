"""The scalars of a case on its mesh: their given values, what the boundary adds to their rows, and their patterns."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._case.case import Case
from .._case.scalars import fields_in
from .._case.unknowns import VELOCITY
from .._physics import integrands
from .._physics.case_at_points import CaseAtPoints
from .._physics.piecewise import Piecewise
from .._physics.points import Device, Host, Setting
from .._physics.term import Values
from .._types import AnyArray, Array
from .constraints import FreeSpace
from .pattern import Pattern
from .quadrature import Quadrature
from .space import Space

if TYPE_CHECKING:  # It would load the compiler, which an affine model's answers do without.
    from .sweep import Sweep
    from .two_level import Levels


class GivenScalars:
    """The excesses that a case gives its scalars on the boundary, on any device."""

    def __init__(self, device: Device, case: Case) -> None:
        self._device = device
        self.nodes_of = {name: scalar.given_nodes for name, scalar in case.scalars.items() if scalar.given}
        self.nodes = np.concatenate([np.zeros(0, dtype=np.int64), *self.nodes_of.values()])
        self._unmoved = device.upload(case.mesh.nodes[self.nodes].T[:, None])
        self._pieces = {
            name: Piecewise(device, case.parameters, case.scalars[name].given, nodes)
            for name, nodes in self.nodes_of.items()
        }

    def values(self, values: Array, displacement: AnyArray | None) -> dict[str, AnyArray]:
        """Return each scalar's excess (B, its own nodes). `displacement` (B, dimension, nodes) is that of `nodes`."""
        places = self._unmoved
        if displacement is not None:
            places = places + self._device.xp.permute_dims(displacement, (1, 0, 2))
        parameters = self._device.upload(values.T[..., None])
        result = {}
        start = 0
        for name, pieces in self._pieces.items():
            end = start + len(self.nodes_of[name])
            result[name] = pieces.values(Setting(parameters, places[..., start:end]), {})
            start = end
        return result


class Inflow(NamedTuple):
    """The sides through which one field diffuses in at a given rate."""

    quadrature: Quadrature
    at_points: CaseAtPoints
    fields: tuple[str, ...]  # on which that rate depends

    def flow(self, case: Case, states: Array) -> Values:
        """Return those fields at the points, in some `states`."""
        vectors = {name: case.layout.part(states, name) for name in self.fields}
        return self.quadrature.values(case.layout, vectors, without_gradients=self.fields)


class Transport:
    """What all of a case's samples share of their scalars' equations."""

    def __init__(
        self, case: Case, space: Space, sweep: "Sweep", velocities: FreeSpace, is_iterative: Callable[[], bool]
    ) -> None:
        """Tabulate the scalars on the unmoved `space`, which leaves these `velocities` free."""
        self.is_iterative = is_iterative  # says which solver they get. Finding that out takes work.
        self._levels = dict[str, "Levels"]()
        self.case = case
        self.space = space
        self.sweep = sweep
        self.given = GivenScalars(Host(), case)
        self.used_often = True  # whether it is worth a search for the best order of elimination
        self.free_spaces = {
            name: FreeSpace(space, one.fixed_nodes, one.constraints) for name, one in case.scalars.items()
        }
        self._velocities = velocities
        self._patterns = dict[tuple[str, ...], Pattern]()
        self.inflows = dict[str, Inflow]()
        for name, scalar in case.scalars.items():
            if scalar.inflow:
                quadrature = Quadrature.on_sides(space, np.concatenate([formula.where for formula in scalar.inflow]))
                fields = fields_in(scalar.inflow, case.transported)
                self.inflows[name] = Inflow(quadrature, quadrature.tabulate(case), fields)

    def pattern(self, names: tuple[str, ...]) -> Pattern:
        """Return the order in which to eliminate some nodal unknowns together, on the unmoved mesh."""
        if names not in self._patterns:
            spaces = [self._velocities if name == VELOCITY else self.free_spaces[name] for name in names]
            self._patterns[names] = Pattern(self.space.mesh, *spaces, used_often=self.used_often)
        return self._patterns[names]

    def levels(self, name: str) -> "Levels":
        """Return one scalar's unknowns, as the iterative solver orders them."""
        from .two_level import Levels

        if name not in self._levels:
            self._levels[name] = Levels(self.space, self.free_spaces[name])
        return self._levels[name]

    def given_states(self, values: Array, nodal: Array | None) -> Array:
        """Return the states (B, size) that are zero but for the scalars' given values, after `nodal` displacements."""
        layout = self.case.layout
        states = np.zeros((len(values), layout.size))
        found = self.given.values(values, None if nodal is None else nodal[:, :, self.given.nodes])
        for name, excesses in found.items():
            layout.part(states, name)[:, self.given.nodes_of[name]] = excesses
        return states

    def keep_free_parts(self, vectors: Array) -> None:
        """Project each scalar's part of some states or residuals, in place, on what its conditions leave free."""
        for name, free in self.free_spaces.items():
            part = self.case.layout.part(vectors, name)
            part[...] = free.project(part)

    def side_settings(self, values: Array, nodal: Array | None) -> dict[str, Setting]:
        """Return some samples' geometry on the sides of each inflow."""
        settings = {}
        for name, (quadrature, at_points, _) in self.inflows.items():
            displacement = None if nodal is None else quadrature.displacement(nodal[:, :, quadrature.nodes])
            settings[name] = at_points.geometry(values, displacement)
        return settings

    def add_inflows(self, settings: dict[str, Setting], states: Array, rows: Array, names: Iterable[str]) -> None:
        """Add the boundary's share to some scalars' `rows` (B, size) of the residuals of some `states`."""
        for name in self.inflows.keys() & set(names):
            inflow = self.inflows[name]
            found = integrands.weighted_inflow(inflow.at_points, name, settings[name], inflow.flow(self.case, states))
            self.case.layout.part(rows, name)[:, inflow.quadrature.nodes] -= inflow.quadrature.tested(found)[:, 0]
