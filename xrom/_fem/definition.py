"""From a user's description of a flow to a checked, tabulated `Case`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from .._case.affine import MAX_TERMS, split
from .._case.case import OUTPUT_KINDS, Case, Output, Terms
from .._case.cells import AXES, describe_cell, describe_point
from .._case.expression import parse
from .._case.mesh import Mesh, outline, side_count, side_nodes
from .._case.parameters import RESULT_COLUMNS, Parameters
from .._errors import XromError, at_key, brief, check_choice, check_table, listing, unknown
from .._types import Array
from .admissible import check_balance, check_coefficients, check_viscosity
from .probe import as_points, probes
from .space import Space


def define_case(space: Space, sections: Mapping[str, Any], source: str) -> Case:
    """`sections` holds the tables of a case file but the mesh."""
    tables = {name: check_table(f"[{name}]", value) for name, value in sections.items()}
    with at_key("[parameters]"):
        parameters = Parameters.define(tables["parameters"])
    boundary, fixed_nodes, enclosed = _boundary(space, parameters, tables["boundary"])
    case = Case(
        mesh=space.mesh,
        parameters=parameters,
        viscosity=_viscosity(space, parameters, tables["viscosity"]),
        boundary=boundary,
        force=_force(space, parameters, tables["force"]),
        fixed_nodes=fixed_nodes,
        enclosed=enclosed,
        outputs=_outputs(space, parameters, tables["outputs"]),
        source=source,
    )
    check_coefficients(case)
    with at_key("[viscosity]"):
        check_viscosity(case, space)
    return case


class _TermSum:
    """Collects the pieces of a `Terms`, merging those with the same coefficient."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._rows: dict[str, sparse.csr_array] = {}

    def add(self, coefficient: str, indices: Array, values: Array) -> None:
        parse(coefficient)  # What is stored must be within the limits when it is read back.
        row = sparse.csr_array((values.ravel(), (0 * indices.ravel(), indices.ravel())), (1, self._size))
        self._rows[coefficient] = self._rows[coefficient] + row if coefficient in self._rows else row
        if len(self._rows) > MAX_TERMS:
            raise XromError(f"The data expand beyond the limit of {MAX_TERMS} terms.")

    def terms(self) -> Terms:
        rows = {text: row for text, row in self._rows.items() if row.count_nonzero()}
        matrix = sparse.vstack([sparse.csr_array((0, self._size)), *rows.values()], format="csr")
        matrix.eliminate_zeros()
        starts, indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
        return Terms(tuple(rows), starts, indices, matrix.data, self._size)


def _regions(mesh: Mesh, section: str, entries: dict[str, Any]) -> dict[str, Array]:
    """The cells of each entry. `all` takes those that no named region does."""
    names, owner = list(entries), np.full(len(mesh.cells), -1)
    with at_key(f"[{section}]"):
        for number, name in enumerate(names):
            if name == "all":
                continue
            if name not in mesh.regions:
                raise unknown("region", name, [*mesh.regions, "all"])
            if (other := owner[mesh.regions[name]].max(initial=-1)) >= 0:
                raise XromError(f"The regions {names[other]!r} and {name!r} overlap. Give each cell one value.")
            owner[mesh.regions[name]] = number
    if "all" in entries:
        owner[owner < 0] = names.index("all")
    return {name: np.flatnonzero(owner == number) for number, name in enumerate(names)}


def _viscosity(space: Space, parameters: Parameters, entries: dict[str, Any]) -> Terms:
    total, covered = _TermSum(space.volume.size), np.zeros(space.n_cells, dtype=bool)
    numbers = np.arange(space.volume.size).reshape(space.volume.shape)
    for name, cells in _regions(space.mesh, "viscosity", entries).items():
        covered[cells] = True
        with at_key(f"[viscosity] {name}"):
            points = space.points[:, :, cells].reshape(space.dimension, -1).T
            for coefficient, shape in split(entries[name], points, parameters).items():
                total.add(coefficient, numbers[:, cells], shape)
    if not covered.all():
        bare = [repr(name) for name, cells in space.mesh.regions.items() if not covered[cells].all()]
        cell = describe_cell(space.mesh.nodes, space.mesh.cells, int(covered.argmin()))
        where = f"The region {listing(bare)}" if bare else f"The {cell},"
        raise XromError(f"[viscosity]: {where} has no viscosity. Give it one, or give `all` one.")
    return total.terms()


def _force(space: Space, parameters: Parameters, entries: dict[str, Any]) -> Terms:
    total = _TermSum(space.dimension * space.n_nodes)
    for name, cells in _regions(space.mesh, "force", entries).items():
        unknowns = space.unknowns(space.connectivity[:, cells])
        with at_key(f"[force] {name}"):
            points = space.points[:, :, cells].reshape(space.dimension, -1).T
            for coefficient, shape in split(entries[name], points, parameters, space.dimension).items():
                density = shape.reshape(space.dimension, -1, len(cells)) * space.volume[:, cells]
                total.add(coefficient, unknowns, space.values.T @ density)
    return total.terms()


def _sides(mesh: Mesh, name: Any) -> Array:
    check_choice("boundary", name, mesh.boundaries)
    if not len(mesh.boundaries[name]):
        raise XromError(f"The curve {name!r} runs inside the domain. Name a part of the boundary.")
    return mesh.boundaries[name]


def _condition(value: Any) -> str:
    if not isinstance(value, Mapping):
        check_choice("condition", value, ("no-slip", "outflow", "{ velocity = [u, v] }"))
        if value in ("no-slip", "outflow"):
            return value
    for key in value:
        check_choice("key", key, ("velocity",))
    if not value:
        raise XromError("The condition is empty. Write { velocity = [u, v] }.")
    return "velocity"


def _boundary(space: Space, parameters: Parameters, entries: dict[str, Any]) -> tuple[Terms, Array, bool]:
    """At a shared node no-slip beats a velocity, a later velocity an earlier one, and both beat outflow."""
    mesh, names, kinds = space.mesh, list(entries), {}
    owner = np.full(side_count(mesh), -1)
    for number, name in enumerate(names):
        with at_key(f"[boundary] {name}"):
            sides, kinds[name] = _sides(mesh, name), _condition(entries[name])
            other = owner[sides].max()
            if other >= 0 and not kinds[name] == kinds[names[other]] != "velocity":
                raise XromError(f"It shares edges with {names[other]!r}. Give each edge one condition.")
            owner[sides] = number
    _check_covered(mesh, owner >= 0)
    moving = [name for name in names if kinds[name] == "velocity"]
    winner = np.full(space.n_nodes, -1)
    for name in moving + [name for name in names if kinds[name] == "no-slip"]:
        winner[side_nodes(mesh, mesh.boundaries[name])] = names.index(name)
    if winner.max() < 0:
        raise XromError("[boundary]: Every boundary is an outflow. Give one no-slip or a velocity.")
    total = _TermSum(space.dimension * space.n_nodes)
    for name in moving:
        nodes = np.flatnonzero(winner == names.index(name))
        with at_key(f"[boundary] {name}"):
            shapes = split(entries[name]["velocity"], mesh.nodes[nodes], parameters, space.dimension)
            for coefficient, shape in shapes.items():
                total.add(coefficient, space.unknowns(nodes), shape)
    enclosed = "outflow" not in kinds.values()
    if enclosed:
        with at_key("[boundary]"):
            check_balance(space, parameters, {name: entries[name]["velocity"] for name in moving})
    return total.terms(), np.flatnonzero(winner >= 0), enclosed


def _check_covered(mesh: Mesh, covered: Array) -> None:
    sides = outline(mesh)
    uncovered = sides[~covered[sides]]
    if not len(uncovered):
        return
    if bare := [repr(name) for name, sides in mesh.boundaries.items() if not covered[sides].all()]:
        raise XromError(
            f'[boundary]: The boundary {listing(bare)} has no condition. Give it "no-slip", "outflow" '
            "or { velocity = [u, v] }."
        )
    middle = mesh.nodes[side_nodes(mesh, uncovered)[0, -1]]
    raise XromError(
        f"[boundary]: The boundary near {describe_point(middle)} is in no group, so it has no condition. "
        "Add it to a physical curve of the mesh."
    )


def _outputs(space: Space, parameters: Parameters, entries: dict[str, Any]) -> dict[str, Output]:
    taken = {name.casefold() for name in (*parameters.names, *RESULT_COLUMNS)}
    outputs = {}
    for name, entry in entries.items():
        with at_key(f"[outputs] {name}"):
            if not name.strip() or not name.isprintable() or name.casefold() in taken:
                raise XromError("That name is unprintable, or another column of the results has it. Rename it.")
            taken.add(name.casefold())
            outputs[name] = _output(space, check_table("An output", entry))
    return outputs


def _output(space: Space, entry: dict[str, Any]) -> Output:
    for key in entry:
        check_choice("key", key, (*OUTPUT_KINDS, "component"))
    kinds = [key for key in entry if key != "component"]
    if len(kinds) != 1:
        raise XromError(f"Give exactly one of {listing(OUTPUT_KINDS)}.")
    kind, target = kinds[0], entry[kinds[0]]
    if (kind in ("force", "velocity")) != ("component" in entry):
        raise XromError('A force or a velocity needs component = "x" or "y"; other outputs take none.')
    check_choice("component", entry.get("component", "x"), AXES[: space.dimension])
    component = AXES.index(entry.get("component", "x"))
    if kind == "integral":
        check_choice("integral", target, ("kinetic-energy",))
        return Output(kind, "", (), component)
    if kind in ("force", "flux"):
        name = str(target)
        _sides(space.mesh, name)
        return Output(kind, name, (), component)
    point = as_points(target, space.dimension)
    if point.ndim != 1:
        raise XromError(f"Give one point [x, y], not {brief(target)}.")
    probes(space, point[None])
    return Output(kind, "", tuple(point.tolist()), component)
