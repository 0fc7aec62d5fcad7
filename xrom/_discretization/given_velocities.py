"""Tabulating the velocities that the boundary conditions give: as terms where they split, or else as formulas."""

from typing import NamedTuple

import numpy as np

from .._boundaries.inflow import WallDrag, developed_profile
from .._case.case import Formulas, Inlet, Terms
from .._case.conditions import HELD, Condition, sides_of_kind
from .._errors import at_key
from .._expressions.affine import uniform_text
from .._expressions.formulas import Formula, as_texts
from .._fem.space import Space
from .._mesh.mesh import side_nodes
from .._motion.motion import Motion
from .._types import Array
from .coefficients import tabulated
from .term_sum import TermSum


class Givers(NamedTuple):
    """Which condition gives each node its velocity."""

    conditions: list[Condition]  # those that give one. At a shared node a later one wins.
    numbers: Array  # (nodes,): into those, or -1 for a node that is free
    sources: Array  # (nodes,): the node at which the condition is evaluated, which may be a periodic image

    @staticmethod
    def of(space: Space, conditions: list[Condition], masters: Array) -> "Givers":
        """Return the givers among a case's `conditions`. Nodes with the same one of the `masters` share a velocity."""
        held = [condition for kind in HELD for condition in conditions if condition.kind == kind]
        numbers = np.full(space.n_nodes, -1)
        for number, condition in enumerate(held):
            numbers[side_nodes(space.mesh, condition.sides)] = number
        # A node that is free takes the velocity of the strongest among its periodic partners.
        weakest_first = np.argsort(numbers, kind="stable")
        strongest = np.zeros(space.n_nodes, dtype=int)
        strongest[masters[weakest_first]] = weakest_first
        sources = np.where(numbers < 0, strongest[masters], np.arange(space.n_nodes))
        return Givers(held, numbers[sources], sources)

    def of_kind(self, kind: str) -> list[tuple[Condition, Array]]:
        """Return each condition of one `kind`, with the nodes that it gives a velocity to."""
        chosen = [(number, condition) for number, condition in enumerate(self.conditions) if condition.kind == kind]
        return [(condition, np.flatnonzero(self.numbers == number)) for number, condition in chosen]


def given_velocities(motion: Motion, givers: Givers, shear_dependent: bool) -> tuple[Terms, Formulas]:
    """Return the given velocities: the terms of those that split, and the formulas and inlets for the rest."""
    space = motion.space
    mesh = space.mesh
    total = TermSum(space.dimension * space.n_nodes)
    formulas = _add_velocities(total, motion, givers)
    of_velocities = total.terms()
    inlets = []
    for condition, nodes in givers.of_kind("flow_rate"):
        own_nodes = side_nodes(mesh, condition.sides)
        others = [other for other in givers.conditions if other is not condition]
        held_by_others = np.unique(side_nodes(mesh, sides_of_kind(others, *HELD)))
        with at_key(f"[boundary] {condition.name}"):
            profile = developed_profile(space, condition.sides, held_by_others)[:, givers.sources[nodes]]
            rate = uniform_text(condition.value, motion.parameters, "A flow rate")
        beside_a_formula = any(np.isin(own_nodes, formula.where).any() for formula in formulas)
        if shear_dependent or motion.moves_any(own_nodes) or beside_a_formula:
            inlets.append(Inlet(rate, condition.sides, nodes, np.intersect1d(held_by_others, own_nodes)))
            continue
        total.add(rate, space.unknowns(nodes), profile)

        # Moving walls drag some fluid in, and the pressure gradient drives only the rest.
        drag = WallDrag(space, condition.sides, held_by_others)
        flux = space.flux_weights(condition.sides)
        for term, coefficient in enumerate(of_velocities.coefficients):
            dragged = of_velocities.row(term).reshape(flux.shape)
            dragged[:, drag.free] = drag.velocities(dragged[:, drag.walls])
            outflow = np.vdot(dragged, flux)
            total.add(coefficient, space.unknowns(nodes), dragged[:, givers.sources[nodes]] + outflow * profile)
    if not formulas and not inlets:
        return total.terms(), Formulas()
    return total.terms(), Formulas(velocity=tuple(formulas), inlets=tuple(inlets), sources=givers.sources)


def _add_velocities(total: TermSum, motion: Motion, givers: Givers) -> list[Formula]:
    """Add the `velocity` conditions that split to a `total`, and return the formulas of the others."""
    space = motion.space
    dimension = space.dimension
    formulas = []
    for condition, nodes in givers.of_kind("velocity"):
        sources = givers.sources[nodes]
        with at_key(f"[boundary] {condition.name}"):
            places = space.mesh.nodes[sources]
            shapes = tabulated(condition.value, places, motion.parameters, dimension, motion.moves_any(sources))
            if shapes is None:
                formulas.append(Formula(nodes, as_texts(condition.value, motion.parameters, dimension, dimension)))
                continue
            for coefficient, shape in shapes.items():
                total.add(coefficient, space.unknowns(nodes), shape)
    return formulas
