"""Reading the boundary of a temperature or a species: given values, fluxes and transfer coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._case.conditions import Condition, on_axis, sides_named, sides_of_kind
from .._case.constraints import Constraints
from .._errors import XromError, at_key, brief, check_choice
from .._expressions.formulas import Formula, as_texts
from .._expressions.parameters import Parameters
from .._fem.space import Space
from .._mesh.mesh import cells_of, outline, outline_of, side_count, side_nodes
from .._types import Array

_CLOSED = ("insulated", "adiabatic", "impermeable")


class ScalarCondition(NamedTuple):
    """One entry of a scalar's boundary. Each of its values is an expression, or "" if the entry has no such key."""

    name: str
    sides: Array
    value: str = ""
    flux: str = ""
    transfer: str = ""
    ambient: str = ""

    def inflow(self, field: str) -> str:
        """Return what diffuses in through each unit of area, as an expression. It is "" if that is not given."""
        parts = [f"({self.flux})"] if self.flux else []
        if self.transfer:
            parts.append(f"({self.transfer}) * (({self.ambient}) - {field})")
        return " + ".join(parts)


def _texts(entry: Any, value_key: str, space: Space, parameters: Parameters, fields: Sequence[str]) -> dict[str, str]:
    """Return the expressions of one entry, by the names of a `ScalarCondition`."""
    if isinstance(entry, str) and entry in _CLOSED:
        return {}
    if not isinstance(entry, Mapping) or not entry:
        raise XromError(
            f"Write {{ {value_key} = ... }}, {{ flux = ... }} or {{ transfer = ..., ambient = ... }}, "
            f"not {brief(entry)}."
        )
    for key in entry:
        check_choice("key", key, (value_key, "flux", "transfer", "ambient"))
    if value_key in entry and len(entry) > 1:
        raise XromError(f"A given {value_key} goes with no other key. Give the boundary one kind of condition.")
    if ("transfer" in entry) != ("ambient" in entry):
        raise XromError("A transfer coefficient and an ambient value go together: { transfer = h, ambient = ... }.")
    if value_key in entry:
        return {"value": as_texts(entry[value_key], parameters, space.dimension)[0]}
    return {key: as_texts(value, parameters, space.dimension, variables=fields)[0] for key, value in entry.items()}


def _own_sides(space: Space, name: str, cells: Array, periodic: Array) -> Array:
    """Return the sides of a named boundary on which a scalar that exists in some `cells` can have a condition."""
    sides = sides_named(space.mesh, name)
    sides = sides[np.isin(cells_of(space.mesh, sides), cells)]
    if not len(sides):
        raise XromError("It lies on a solid region, and a species exists only in the fluid. Leave it out.")
    if np.isin(sides, periodic).any():
        raise XromError("It is periodic, for the flow and for all that the flow carries. Leave it out.")
    if space.axisymmetric and on_axis(space.mesh, sides).any():
        raise XromError("It lies on the axis, y = 0, in whole or in part. The axis takes no condition.")
    return sides


def read_scalar_conditions(
    space: Space,
    parameters: Parameters,
    section: str,
    entries: Mapping[str, Any],
    *,
    value_key: str,
    cells: Array,
    flow: list[Condition],
    fields: Sequence[str],
) -> list[ScalarCondition]:
    """Return the conditions in one scalar's table of boundaries. `all` takes the sides that no other entry does.

    Args:
        space: The finite elements of the mesh.
        parameters: The case's.
        section: The table's name, for messages.
        entries: The table.
        value_key: The key that gives the scalar's value.
        cells: Those in which it exists.
        flow: The flow's own conditions.
        fields: The names of all the transported fields, which a flux may use.
    """
    mesh = space.mesh
    periodic = sides_of_kind(flow, "periodic")
    owner = np.full(side_count(mesh), -1)
    conditions = list[ScalarCondition]()
    for name in sorted(entries, key=lambda name: name == "all"):
        with at_key(f"[{section}] {name}"):
            if name == "all":
                sides = np.setdiff1d(outline_of(mesh, cells), periodic)
                sides = sides[owner[sides] < 0]
                sides = sides[~on_axis(mesh, sides)] if space.axisymmetric else sides
            else:
                sides = _own_sides(space, name, cells, periodic)
            if (other := owner[sides].max(initial=-1)) >= 0:
                raise XromError(f"It shares edges with {conditions[other].name!r}. Give each edge one condition.")
            owner[sides] = len(conditions)
            conditions.append(
                ScalarCondition(name, sides, **_texts(entries[name], value_key, space, parameters, fields))
            )
    return [condition for condition in conditions if len(condition.sides)]


def _touching_a_solid(space: Space, sides: Array) -> Array:
    """Return the nodes at which only the edge of some fluid's `sides`, such as an inlet's, touches a solid.

    A point or a line can conduct nothing. But were the solid held there, it would drain heat on any real mesh.
    """
    mesh = space.mesh
    facing_a_solid = np.setdiff1d(space.wetted, outline(mesh))
    off_the_solid = np.setdiff1d(space.in_fluid(sides), facing_a_solid)
    touching = np.intersect1d(side_nodes(mesh, off_the_solid), mesh.cells[~space.is_fluid])
    return np.setdiff1d(touching, side_nodes(mesh, np.setdiff1d(sides, off_the_solid)))


def given_at_nodes(
    space: Space, held: Sequence[tuple[Array, str]], masters: Array, *, in_solids: bool = False
) -> tuple[Formula, ...]:
    """Return the formulas on nodes for some pairs of sides and an expression. At a shared node a later pair wins.

    A node that is free takes the expression of a periodic partner that is not. `in_solids` says whether the
    field exists there too.
    """
    numbers = np.full(space.n_nodes, -1)
    for number, (sides, _) in enumerate(held):
        numbers[side_nodes(space.mesh, sides)] = number
    if in_solids and held:
        numbers[_touching_a_solid(space, np.concatenate([sides for sides, _ in held]))] = -1
    of_partners = np.full(space.n_nodes, -1)
    np.maximum.at(of_partners, masters, numbers)
    numbers = np.where(numbers < 0, of_partners[masters], numbers)
    formulas = [Formula(np.flatnonzero(numbers == number), (text,)) for number, (_, text) in enumerate(held)]
    return tuple(formula for formula in formulas if len(formula.where))


def fixed_and_tied(
    space: Space, cells: Array, held_nodes: Sequence[Array], masters: Array
) -> tuple[Array, Constraints]:
    """Return the fixed nodes and the periodic ties of a scalar that exists in some `cells`."""
    every_node = np.arange(space.n_nodes)
    outside = np.setdiff1d(every_node, space.mesh.cells[cells])
    images = np.flatnonzero(masters != every_node)
    return np.unique(np.concatenate([outside, *held_nodes])), Constraints.periodic(1, images, masters[images])
