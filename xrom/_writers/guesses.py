"""Conditions for a first case file: from the types in a mesh's file, or else from its boundaries' names and places."""

import json
import re
from typing import NamedTuple

import numpy as np

from .._mesh.mesh import Mesh, cells_in, cells_of, outline, side_nodes, twins
from .._readers.meshes.roles import Role, Roles
from .._types import Array

_WORDS = {
    Role.FAR_FIELD: r"far.?(field|away|boundary)|(\b|_)far(\b|_)|free.?stream|infinity|(\b|_)inf(\b|_)",
    Role.INLET: r"inlet|inflow|(\b|_)in(\b|_)|entr",
    Role.OUTLET: r"outlet|outflow|(\b|_)out(\b|_)|exit",
    Role.SYMMETRY: r"sym|axis|(?<!no.)(?<!no)slip",
}
_MOVING = r"moving|(\b|_)lid(\b|_)|belt"
_SOLID = r"solid|copper|alumin|steel|silicon(?!e)"
_CONDITIONS = {
    Role.INLET: '{ flow_rate = "inflow" }',
    Role.OUTLET: '"outflow"',
    Role.SYMMETRY: '"symmetry"',
    Role.WALL: '"no-slip"',
}
_WALL = _CONDITIONS[Role.WALL]
_DRIVING = (Role.INLET, Role.FAR_FIELD, Role.MOVING_WALL)


class Guesses(NamedTuple):
    """The guessed conditions of a mesh."""

    lines: list[str]  # of [boundary]
    given: dict[str, Role]  # the boundaries that those lines give a condition
    push: str  # a force in TOML, if nothing else drives a periodic flow

    def having(self, role: Role) -> list[str]:
        """Return the boundaries that were given the condition of a `role`."""
        return [name for name, own in self.given.items() if own is role]


def quoted(text: str) -> str:
    """Return a `text` as a string in TOML."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    """Return a `name` as a key in TOML."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else quoted(name)


def guessed_solids(mesh: Mesh, roles: Roles) -> tuple[str, ...]:
    """Return the regions whose types or names say that they are solid, unless that would leave no fluid."""
    names = tuple(name for name in mesh.regions if name in roles.solids or re.search(_SOLID, name.lower()))
    return names if len(cells_in(mesh, names)) < len(mesh.cells) else ()


def _points(mesh: Mesh, name: str) -> Array:
    return mesh.nodes[np.unique(side_nodes(mesh, mesh.boundaries[name]))]


def _vector(size: str, direction: Array) -> str:
    """Return the TOML of a vector with this `direction`, whose length is the parameter `size`."""
    unit = (direction / np.linalg.norm(direction)).round(12)
    parts = ["0" if part == 0 else f'"{size}"' if part == 1 else f'"{part:.12g} * {size}"' for part in unit]
    return f"[{', '.join(parts)}]"


def _along(mesh: Mesh, name: str) -> Array | None:
    """Return the direction in a flat boundary that is nearest to x, or else to y. A curved one has none."""
    points = _points(mesh, name)
    spreads, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[1:]
    if spreads[-1] > 1e-9 * spreads[0]:
        return None
    axes = np.eye(len(spreads)) - np.outer(directions[-1], directions[-1])
    return axes[0] if np.linalg.norm(axes[0]) > 0.5 else axes[1]


def _period(mesh: Mesh, name: str, other: str) -> Array | None:
    """Return the translation that takes one boundary's nodes to those of the `other`, if there is one."""
    from scipy.spatial import KDTree

    first = _points(mesh, name)
    second = _points(mesh, other)
    shift = second.mean(axis=0) - first.mean(axis=0)
    near = 1e-8 * np.ptp(mesh.nodes, axis=0).max()
    fits = len(first) == len(second) and KDTree(second).query(first + shift)[0].max() < near < np.linalg.norm(shift)
    return shift * np.sign(shift[abs(shift).argmax()]) if fits else None


def _guessed(mesh: Mesh, outer: dict[str, Array], roles: Roles) -> dict[str, Role]:
    """Return a role for each `outer` boundary. If neither types nor names tell, flow goes left to right."""
    named = {
        name: next((role for role, words in _WORDS.items() if re.search(words, name.lower())), Role.WALL)
        for name in outer
    }
    typed = {name: role for name, role in roles.boundaries.items() if name in outer}
    if set(typed.values()) == {Role.WALL} and len(typed) == len(outer):  # Meshers make all a wall unless told.
        typed = {name: role for name, role in typed.items() if named[name] is Role.WALL}
    guesses = named | {name: Role.SYMMETRY if role is Role.AXIS else role for name, role in typed.items()}
    if Role.FAR_FIELD in guesses.values():  # An inlet is then a part of the stream, which needs no outlet.
        return {name: Role.FAR_FIELD if guess is Role.INLET else guess for name, guess in guesses.items()}
    if not {*guesses.values()} & {*_DRIVING, Role.OUTLET}:
        guesses |= {name: Role.MOVING_WALL for name in outer if re.search(_MOVING, name.lower())}
    if {*guesses.values()} & {Role.MOVING_WALL, Role.PERIODIC}:
        return guesses
    x = mesh.nodes[:, 0]
    for role, end in ((Role.INLET, x.min()), (Role.OUTLET, x.max())):
        for name, sides in outer.items():
            at_the_end = (abs(x[side_nodes(mesh, sides)] - end) <= 1e-6 * np.ptp(x)).all()
            if at_the_end and name not in typed and guesses[name] is Role.WALL and role not in guesses.values():
                guesses[name] = role
    return guesses


def _condition(mesh: Mesh, name: str, role: Role) -> tuple[Role, str]:
    """Return the role that a boundary can have as it stands, and its condition in TOML."""
    if role is Role.FAR_FIELD:
        return role, f"{{ velocity = {_vector('speed', np.eye(mesh.nodes.shape[1])[0])} }}"
    if role is Role.MOVING_WALL and (direction := _along(mesh, name)) is not None:
        return role, f"{{ velocity = {_vector('speed', direction)} }}"
    if role is Role.MOVING_WALL:
        return Role.WALL, f"{_WALL}    # It seems to move: give its velocity."
    if role is Role.PERIODIC:
        return Role.WALL, f"{_WALL}    # The file has it periodic, but no translation takes it to a partner's nodes."
    return role, _CONDITIONS[role]


def guessed_boundaries(mesh: Mesh, solid_cells: Array, roles: Roles) -> Guesses:
    """Return a condition for each boundary that can have one, so that the case runs as it stands."""
    inner = twins(mesh) >= 0
    outer = {name: sides for name, sides in mesh.boundaries.items() if len(sides) and not inner[sides].all()}
    on_solid = {name: np.isin(cells_of(mesh, sides), solid_cells) for name, sides in outer.items()}
    lines = {
        name: f"# {toml_key(name)} lies on a solid, and takes no condition here."
        for name in outer
        if on_solid[name].all()
    }
    outer = {name: sides for name, sides in outer.items() if name not in lines}
    guesses = _guessed(mesh, outer, roles)
    guesses |= {name: Role.WALL for name in outer if on_solid[name].any() and guesses[name] is not Role.SYMMETRY}
    if Role.OUTLET not in guesses.values():
        guesses = {name: Role.WALL if guess is Role.INLET else guess for name, guess in guesses.items()}

    given = dict[str, Role]()
    periods = []
    for name, other in roles.partners.items():
        if name in outer and other in outer and (period := _period(mesh, name, other)) is not None:
            lines[name] = f"{toml_key(name)} = {{ periodic = {quoted(other)} }}"
            lines[other] = f"# {toml_key(other)} is the partner of {toml_key(name)}, and needs no entry."
            given |= dict.fromkeys((name, other), Role.PERIODIC)
            periods.append(period)
    for name in sorted(outer.keys() - given, key=lambda name: (guesses[name] is Role.WALL, len(outer[name]), name)):
        role, condition = _condition(mesh, name, guesses[name])
        shared = [other for other in given if np.isin(outer[name], outer[other]).any()]
        clashes = [other for other in shared if given[other] is not role or role is Role.INLET]
        if clashes or (inner[outer[name]].any() and role is not Role.WALL):
            why = f"It shares edges with {toml_key(clashes[0])}." if clashes else "It runs partly inside the domain."
            lines[name] = f"# {toml_key(name)} = {condition}    # {why}"
        else:
            lines[name] = f"{toml_key(name)} = {condition}"
            given[name] = role
    for name in mesh.boundaries.keys() - lines.keys():
        lines[name] = _inner_line(mesh, name, solid_cells, roles)

    in_order = [lines[name] for name in mesh.boundaries]
    given = {name: given[name] for name in mesh.boundaries if name in given}
    sides = outline(mesh)
    covered = np.concatenate([[-1], *(outer[name] for name in given)])
    is_covered = np.isin(sides, covered) | np.isin(cells_of(mesh, sides), solid_cells)
    if "all" not in mesh.boundaries and not is_covered.all():
        in_order.append(f"all = {_WALL}    # every part of the boundary that is not named above")
        given["all"] = Role.WALL
    is_pushed = periods and not {*given.values()} & {*_DRIVING}
    return Guesses(in_order, given, _vector("push", periods[0]) if is_pushed else "")


def _inner_line(mesh: Mesh, name: str, solid_cells: Array, roles: Roles) -> str:
    """Return the line for a boundary that is no part of the outline."""
    sides = mesh.boundaries[name]
    if not len(sides):
        return f"# {toml_key(name)} = {_WALL}    # It runs off the cells."
    beside = cells_of(mesh, np.concatenate([sides, twins(mesh)[sides]]))
    if roles.boundaries.get(name) is Role.WALL and not np.isin(beside, solid_cells).any():
        return f"{toml_key(name)} = {_WALL}    # a thin wall inside the domain"
    return (
        f"# {toml_key(name)} = {_WALL}    # It runs inside the domain: a wall if it has a condition, or else a section."
    )
