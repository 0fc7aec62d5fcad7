"""Reading the third component of each velocity and force, in a flow that turns around its axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._case.conditions import HELD, Condition, on_axis
from .._case.outputs import COMPONENTS
from .._case.scalars import Scalar
from .._errors import XromError, at_key
from .._expressions.formulas import Formula, as_texts, over
from .._expressions.levels import of_excesses
from .._expressions.parameters import Parameters
from .._fem.space import Space
from .._mesh.mesh import outline, side_nodes
from .._types import Array
from .coefficients import cells_by_region
from .scalar_conditions import fixed_and_tied, given_at_nodes


def check_can_swirl(space: Space, parameters: Parameters, stress: str | None) -> None:
    """Refuse swirl in a case that cannot have it."""
    if not space.axisymmetric:
        raise XromError("[mesh]: Swirl is the flow around an axis. Write axisymmetric = true too, or leave it out.")
    if stress == "laplacian":
        raise XromError('[fluid]: With swirl the stress must be "symmetric", or the torque is wrong. Leave it out.')
    if COMPONENTS[2] in (*parameters.names, *parameters.constants):
        raise XromError(f"[parameters] {COMPONENTS[2]}: That is also the name of the swirl. Rename it.")


def _three_components(value: Any, parameters: Parameters, fields: tuple[str, ...] = ()) -> tuple[str, ...]:
    if isinstance(value, list | tuple) and len(value) != 3:
        raise XromError(f"With swirl, give 3 components, not {len(value)}: along the axis, away from it and around it.")
    return as_texts(value, parameters, 2, 3, variables=fields)


def split_conditions(
    parameters: Parameters, conditions: list[Condition]
) -> tuple[list[Condition], list[tuple[Array, str]]]:
    """Return the conditions on the flow in the plane, and the sides with a given swirl, from the weakest claim up."""
    in_the_plane = []
    held: dict[str, list[tuple[Array, str]]] = {kind: [] for kind in HELD}
    for condition in conditions:
        swirl = "0"
        if condition.kind == "velocity":
            with at_key(f"[boundary] {condition.name}"):
                *others, swirl = _three_components(condition.value, parameters)
            condition = condition._replace(value=others)
        if condition.kind in HELD:
            held[condition.kind].append((condition.sides, swirl))
        in_the_plane.append(condition)
    return in_the_plane, [pair for pairs in held.values() for pair in pairs]


def split_forces(
    parameters: Parameters, entries: Mapping[str, Any], fields: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the entries of [force] in the plane, and their components around the axis."""
    in_the_plane = {}
    around = {}
    for name, value in entries.items():
        with at_key(f"[force] {name}"):
            *in_the_plane[name], around[name] = _three_components(value, parameters, fields)
    return in_the_plane, around


def swirl_scalar(
    space: Space,
    held: list[tuple[Array, str]],
    forces: dict[str, str],
    *,
    density: str,
    levels: Mapping[str, str],
    masters: Array,
) -> Scalar:
    """Return the swirl, from the sides on which it is `held` and the `forces` around the axis by region."""
    mesh = space.mesh
    axis = outline(mesh)[on_axis(mesh, outline(mesh))]
    given = given_at_nodes(space, [*held, (axis, "0")], masters)
    given = tuple(formula for formula in given if formula.texts != ("0",))
    held_nodes = [side_nodes(mesh, sides).ravel() for sides in (axis, *(sides for sides, _ in held))]
    partners = np.flatnonzero(np.isin(masters, masters[np.concatenate(held_nodes)]))
    fixed_nodes, constraints = fixed_and_tied(space, space.fluid_cells, [partners], masters)
    sides = np.unique(np.concatenate([axis[:0], *(sides for sides, _ in held)]))
    regions = cells_by_region(mesh, "force", forces, space.fluid_cells)
    sources = [Formula(cells, over((of_excesses(forces[name], levels),), density)) for name, cells in regions.items()]
    return Scalar(
        level="0",
        capacity=density,
        cells=space.fluid_cells,
        diffusivity=(),
        source=tuple(formula for formula in sources if len(formula.where)),
        inflow=(),
        given=given,
        held_sides=np.union1d(space.in_fluid(sides), np.setdiff1d(space.wetted, outline(mesh))),
        fixed_nodes=fixed_nodes,
        constraints=constraints,
    )
