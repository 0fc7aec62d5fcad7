"""The *scalars* of a case: the swirl, the temperature and the species. Each is one quadratic field on the nodes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from .._expressions.expression import names_in
from .._expressions.formulas import Formula
from .._types import Array
from .constraints import Constraints
from .unknowns import SWIRL, VELOCITY

MAX_SPECIES = 8


@dataclass(frozen=True, eq=False)
class Scalar:
    """One scalar's data. Its unknowns are its *excess* over a level, and its equation is divided by its capacity.

        u . grad excess - div(diffusivity grad excess) = source

    The swirl has an equation of its own, no level and no diffusivity. Its source is the force around the axis.
    """

    level: str  # an expression of the parameters
    capacity: str  # the same: the density times the specific heat, the density for the swirl, and 1 for a species
    cells: Array  # in which it exists. Elsewhere its excess is fixed at zero.
    diffusivity: tuple[Formula, ...]  # on cells
    source: tuple[Formula, ...]  # on cells
    inflow: tuple[Formula, ...]  # on sides: what diffuses in through each unit of area
    given: tuple[Formula, ...]  # the excess, on nodes
    held_sides: Array  # on which it is given
    fixed_nodes: Array
    constraints: Constraints

    @property
    def laws(self) -> tuple[Formula, ...]:
        """The formulas that may use the transported fields."""
        return (*self.diffusivity, *self.source, *self.inflow)

    @property
    def given_nodes(self) -> Array:
        """The nodes that have a formula for their value."""
        return np.concatenate([np.zeros(0, dtype=np.int64), *(formula.where for formula in self.given)])


def fields_in(formulas: Iterable[Formula], fields: Iterable[str]) -> tuple[str, ...]:
    """Return those of some `fields` that any of the `formulas` uses."""
    used = set[str]().union(*(names_in(text) for formula in formulas for text in formula.texts))
    return tuple(name for name in fields if name in used)


class Coupling:
    """Which nodal unknowns' equations read which.

    A scalar is *active* if it acts on the flow, directly or through another. The rest are *passive*, and are solved
    after the flow, in groups whose members depend on each other.
    """

    def __init__(self, scalars: Mapping[str, Scalar], viscosity: Iterable[Formula], force: Iterable[Formula]) -> None:
        transported = [name for name in scalars if name != SWIRL]
        self.in_viscosity = fields_in(viscosity, transported)
        self.in_force = fields_in(force, transported)
        self.reads = {VELOCITY: {VELOCITY, *self.in_viscosity, *self.in_force}}
        for name, scalar in scalars.items():
            self.reads[name] = {name, VELOCITY, *fields_in(scalar.laws, transported)}
        if SWIRL in scalars:
            self.reads[VELOCITY].add(SWIRL)
            self.reads[SWIRL].update(self.in_viscosity)

        needs = {name: self._needs(name) for name in self.reads}
        self.active = tuple(name for name in scalars if name in needs[VELOCITY])
        # The members of a group need the same unknowns, and a later group needs more than any that it follows.
        passive = sorted((name for name in scalars if name not in self.active), key=lambda name: len(needs[name]))
        groups = [tuple(other for other in passive if needs[other] == needs[name]) for name in passive]
        self.passive_groups = tuple(dict.fromkeys(groups))

    def _needs(self, name: str) -> set[str]:
        """Return the unknowns that one depends on, however indirectly."""
        found = self.reads[name]
        while (more := found.union(*(self.reads[other] for other in found))) != found:
            found = more
        return found
