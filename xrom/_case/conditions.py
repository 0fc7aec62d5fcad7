"""Reading [boundary]: which sides have which condition."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import XromError, at_key, check_choice, listing, warn
from .._mesh.cells import describe_cell, describe_point
from .._mesh.cutting import cut_open
from .._mesh.mesh import Mesh, cells_of, outline, side_count, side_nodes, sides_of, twins
from .._numerics.links import pieces
from .._types import Array
from .solids import facing_the_fluid, fluid_part, is_interface
from .unsupported import refuse_unsupported

HELD = ("flow_rate", "velocity", "no-slip")  # They give the velocity. At a shared node a later one wins.
_WORDS = {"no-slip": ("no-slip", None), "outflow": ("pressure", 0), "slip": ("slip", None), "symmetry": ("slip", None)}
_KEYS = {"velocity": "[u, v]", "flow_rate": "Q", "pressure": "p", "periodic": '"the other boundary"'}
_OTHER_NAMES = {
    "wall": '"no-slip"',
    "outlet": '"outflow"',
    "axis": '"symmetry"',
    "resistance": "{ pressure = p, resistance = R }",
    "inlet": "{ flow_rate = Q }, { velocity = [u, v] } or { pressure = p }",
    "inflow": "{ flow_rate = Q } or { velocity = [u, v] }",
    **{key: f"{{ {key} = {value} }}" for key, value in _KEYS.items()},
}


class Condition(NamedTuple):
    """One entry of [boundary], and the sides on which it holds."""

    name: str
    kind: str  # one of HELD, "pressure", "slip" or "periodic"
    value: Any  # for a periodic boundary, its partner's name
    sides: Array
    resistance: Any = None  # of an opening, if it has one


def sides_of_kind(conditions: list[Condition], *kinds: str) -> Array:
    """Return the sides that have a condition of any of these `kinds`."""
    parts = [condition.sides for condition in conditions if condition.kind in kinds]
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))


def sides_named(mesh: Mesh, name: Any) -> Array:
    """Return the sides of the boundary with this `name`, or refuse a name that is unknown or has none."""
    check_choice("boundary", name, mesh.boundaries)
    if not len(mesh.boundaries[name]):
        raise XromError(
            f"The curve {name!r} is empty, or does not follow the sides of the cells. "
            "In Gmsh, embed it (Curve In Surface), or make it a part of the surface's boundary."
        )
    return mesh.boundaries[name]


def on_axis(mesh: Mesh, sides: Array) -> Array:
    """Return whether each of the `sides` lies on y = 0."""
    return (abs(mesh.nodes[side_nodes(mesh, sides), 1]) <= 1e-9 * mesh.nodes[:, 1].max()).all(axis=1)


def _kind_and_value(entry: Any) -> tuple[str, Any]:
    """Return the kind of condition that one entry of [boundary] asks for, and its value."""
    if not isinstance(entry, Mapping):
        refuse_unsupported("condition", entry)
        if isinstance(entry, str) and entry in _OTHER_NAMES:
            raise XromError(f"For {entry!r}, write {_OTHER_NAMES[entry]}.")
        check_choice("condition", entry, [*_WORDS, *(_OTHER_NAMES[key] for key in _KEYS)])
        if entry not in _WORDS:
            raise XromError("Write that as a table, with no quotation marks around it.")
        return _WORDS[entry]
    for key in entry:
        refuse_unsupported("condition", key)
        check_choice("key", key, (*_KEYS, "resistance"))
    if "resistance" in entry:
        if entry.keys() - {"pressure", "resistance"}:
            raise XromError("A resistance goes only with a pressure: { pressure = p, resistance = R }.")
        return "pressure", entry.get("pressure", 0)
    if not entry:
        raise XromError("The condition is empty. Write { velocity = [u, v] }.")
    if len(entry) > 1:
        raise XromError(f"{' with '.join(entry)} is not supported. Give a boundary one of them.")
    ((kind, value),) = entry.items()
    return kind, str(value) if kind == "periodic" else value


def _named_conditions(mesh: Mesh, entries: Mapping[str, Any], solid_cells: Array) -> list[Condition]:
    """Return the condition of each entry. `all` has no sides yet, unless the mesh has a group of that name."""
    conditions = []
    inner = twins(mesh) >= 0
    for name, entry in entries.items():
        with at_key(f"[boundary] {name}"):
            rest = name == "all" and name not in mesh.boundaries
            sides = np.zeros(0, dtype=np.int64) if rest else sides_named(mesh, name)
            kind, value = _kind_and_value(entry)
            if kind == "periodic" and (rest or value == name):
                raise XromError("A periodic boundary and its partner each need a name of their own.")
            resistance = entry.get("resistance") if isinstance(entry, Mapping) else None
            conditions.append(Condition(name, kind, value, sides, resistance))
            if kind == "periodic":
                sides = np.concatenate([sides, sides_named(mesh, value)])
                conditions.append(Condition(value, kind, name, mesh.boundaries[value]))
            if kind != "periodic":
                fluid_part(mesh, sides, kind, solid_cells)
            if inner[sides].any() and kind not in ("no-slip", "velocity", "slip"):
                raise XromError(
                    "It runs inside the domain, where this condition is not supported. Make it a wall, or "
                    "give it no condition: a section for an output needs none."
                )
    return conditions


def _agree(a: Condition, b: Condition) -> bool:
    """Return whether two conditions may share a side."""
    if a.resistance is not None or b.resistance is not None:
        return False
    return a.kind == b.kind and a.kind not in ("velocity", "flow_rate") and a.value == b.value


def _in_fluid(mesh: Mesh, condition: Condition, solid_cells: Array) -> Condition:
    """Return a condition on its sides of this `mesh`, less any on a solid. A temperature is periodic there too."""
    sides = mesh.boundaries.get(condition.name, condition.sides)
    if condition.kind != "periodic":
        sides = fluid_part(mesh, sides, condition.kind, solid_cells)
    return condition._replace(sides=sides)


def read_conditions(
    mesh: Mesh, entries: Mapping[str, Any], solid_cells: Array, *, axisymmetric: bool
) -> tuple[Mesh, list[Condition]]:
    """Return the mesh, and conditions that cover the fluid's whole boundary, from the entries of [boundary].

    The mesh that is returned is cut open along any wall inside the fluid, and has gained the boundary `all` if that is
    used. Where the fluid meets a solid, its boundaries have the fluid's sides.
    """
    mesh = facing_the_fluid(mesh, solid_cells)
    conditions = [_in_fluid(mesh, one, solid_cells) for one in _named_conditions(mesh, entries, solid_cells)]
    named = np.concatenate([np.zeros(0, dtype=np.int64), *(condition.sides for condition in conditions)])
    if len(walls := named[(twins(mesh)[named] >= 0) & ~is_interface(mesh, named, solid_cells)]):
        mesh = cut_open(mesh, walls)
        conditions = [_in_fluid(mesh, one, solid_cells) for one in conditions]
    owner = np.full(side_count(mesh), -1)
    for number, condition in enumerate(conditions):
        with at_key(f"[boundary] {condition.name}"):
            for other in np.unique(owner[condition.sides]):
                if other >= 0 and not _agree(condition, conditions[other]):
                    raise XromError(f"It shares edges with {conditions[other].name!r}. Give each edge one condition.")
            if axisymmetric and condition.kind != "slip" and on_axis(mesh, condition.sides).any():
                raise XromError('It lies on the axis, y = 0, in whole or in part. The axis can only be "symmetry".')
        owner[condition.sides] = number
    rest = outline(mesh)[owner[outline(mesh)] < 0]
    rest = rest[~np.isin(cells_of(mesh, rest), solid_cells)]
    if axisymmetric and (axis := on_axis(mesh, rest)).any():
        conditions.append(Condition("the axis", "slip", None, rest[axis]))
        rest = rest[~axis]
    if "all" in entries and "all" not in mesh.boundaries:
        mesh = replace(mesh, boundaries=mesh.boundaries | {"all": rest})
        conditions = [one._replace(sides=rest) if one.name == "all" else one for one in conditions]
        if not len(rest) and entries["all"] != "no-slip":
            warn("[boundary] all applies nowhere, as the other entries cover the whole boundary.")
    elif len(rest):
        raise _uncovered(mesh, rest)
    if len(walls) or len(solid_cells):
        _check_pieces(mesh, conditions, solid_cells)
    conditions.append(Condition("the solid", "no-slip", None, sides_of(mesh, solid_cells)))
    return mesh, [condition for condition in conditions if len(condition.sides)]


def _uncovered(mesh: Mesh, rest: Array) -> XromError:
    """Return the error for the sides `rest`, which have no condition."""
    if bare := [repr(name) for name, sides in mesh.boundaries.items() if np.isin(sides, rest).any()]:
        return XromError(
            f'[boundary]: The boundary {listing(bare)} has no condition. Give it one, such as "no-slip" or '
            '"outflow", or give `all` one.'
        )
    middle = mesh.nodes[side_nodes(mesh, rest)[0, -1]]
    return XromError(
        f"[boundary]: The boundary near {describe_point(middle)} is in no group, so it has no condition. "
        'Add it to a group of the mesh, or write all = "no-slip".'
    )


def _check_pieces(mesh: Mesh, conditions: list[Condition], solid_cells: Array) -> None:
    """Refuse walls that divide the fluid, unless each part has an opening to set the level of its pressure."""
    fluid = np.setdiff1d(np.arange(len(mesh.cells)), solid_cells)
    middles = side_nodes(mesh, sides_of(mesh, fluid))[:, -1].reshape(len(fluid), -1)
    piece = np.full(len(mesh.cells), -1)
    piece[fluid] = pieces(middles)
    opened = [piece[cells_of(mesh, one.sides)] for one in conditions if one.kind == "pressure"]
    closed = ~np.isin(piece, np.concatenate([[-1], *opened]))
    if len(np.unique(piece[fluid])) > 1 and closed.any():
        raise XromError(
            f"[boundary]: The walls inside the domain close off the part that holds "
            f"{describe_cell(mesh.nodes, mesh.cells, int(closed.argmax()))}. Give it an outflow, or do not mesh it."
        )
