"""Reading [shape]: which nodes are moved, which slide, and which stay put."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from .._boundaries import directions
from .._boundaries.periodic import periodic_masters
from .._case.case import Shape
from .._case.conditions import Condition, sides_named
from .._case.constraints import Constraints
from .._errors import XromError, at_key, brief, check_choice, unknown
from .._expressions.affine import split
from .._expressions.expression import NoSplitError
from .._expressions.formulas import Formula, as_texts, data_values
from .._expressions.parameters import Parameters
from .._fem.admissible import probe_points
from .._fem.space import Space
from .._mesh.cells import describe_point
from .._mesh.mesh import Mesh, outline, side_nodes
from .._types import Array
from .term_sum import TermSum

_MISMATCH = 0.02  # of a cell's half width: how far two entries may disagree about a node


class _Move(NamedTuple):
    name: str
    value: Any
    nodes: Array


def read_shape(space: Space, parameters: Parameters, entries: dict[str, Any], conditions: list[Condition]) -> Shape:
    """Return how the mesh moves, from the entries of [shape].

    Where entries share a node, the order of precedence is a move, staying put and sliding.
    """
    mesh = space.mesh
    shape = Shape.fixed(space.mesh)
    moves, sliding, named = _entries(mesh, entries)
    if not moves:
        if entries:
            raise XromError("[shape]: Nothing moves. Give a boundary or a region { move = [dx, dy] }.")
        return shape
    for condition in conditions:
        if condition.kind == "periodic" and np.isin(condition.sides, sliding).any():
            sliding = np.union1d(sliding, mesh.boundaries[condition.value])
    moved = np.unique(np.concatenate([move.nodes for move in moves]))
    still = np.setdiff1d(side_nodes(mesh, np.setdiff1d(outline(mesh), np.union1d(named, sliding))), moved)
    slides = directions.slide(space, sliding)
    still = np.union1d(still, np.setdiff1d(slides.corners, moved))
    given = np.union1d(moved, still)

    total = TermSum(mesh.nodes.size)
    formulas = []
    owner = np.full(space.n_nodes, -1)
    for number, move in enumerate(moves):
        owner[move.nodes] = number
    for number, move in enumerate(moves):
        nodes = np.flatnonzero(owner == number)
        with at_key(f"[shape] {move.name}"):
            try:
                for coefficient, part in split(move.value, mesh.nodes[nodes], parameters, space.dimension).items():
                    total.add(coefficient, space.unknowns(nodes), part)
            except NoSplitError:
                formulas.append(Formula(nodes, as_texts(move.value, parameters, space.dimension, space.dimension)))
    _check_moves(space, parameters, moves, slides.allowed)

    terms = total.terms()
    free = np.setdiff1d(np.arange(space.n_nodes), given)
    driven = np.concatenate([terms.indices % space.n_nodes, *(formula.where for formula in formulas)])
    if not len(driven):
        return shape
    confined = np.isin(slides.allowed.nodes, free)
    return replace(
        shape,
        terms=terms,
        formulas=tuple(formulas),
        given_nodes=given,
        constraints=Constraints(
            slides.allowed.nodes[confined], slides.allowed.projectors[confined], *_tied(space, conditions, given)
        ),
        moving_nodes=np.union1d(driven, free),
    )


def _entries(mesh: Mesh, entries: dict[str, Any]) -> tuple[list[_Move], Array, Array]:
    """Return the moves of [shape], the sides that slide, and all the sides that it names."""
    none = np.zeros(0, dtype=np.int64)
    moves = []
    sliding = none
    named = none
    mapped = none
    for name, entry in sorted(entries.items(), key=lambda item: item[0] == "all"):
        with at_key(f"[shape] {name}"):
            if name != "all" and name not in mesh.boundaries and name not in mesh.regions:
                raise unknown("boundary or region", name, [*mesh.boundaries, *mesh.regions, "all"])
            on_boundary = name != "all" and name in mesh.boundaries
            sides = sides_named(mesh, name) if on_boundary else np.setdiff1d(outline(mesh), named)
            if isinstance(entry, str) and entry == "slide":
                if name != "all" and not on_boundary:
                    raise XromError("Only a boundary can slide. Give a region { move = [dx, dy] }.")
                sliding = np.union1d(sliding, sides)
                named = np.union1d(named, sides)
            elif on_boundary:
                moves.append(_Move(name, _displacement(entry), np.unique(side_nodes(mesh, sides))))
                named = np.union1d(named, sides)
            else:
                if name == "all" and len(np.setdiff1d(named, sliding)):
                    raise XromError("It maps every node, so no boundary can have a move of its own. Keep one of them.")
                cells = np.setdiff1d(np.arange(len(mesh.cells)), mapped) if name == "all" else mesh.regions[name]
                moves.append(_Move(name, _displacement(entry), np.unique(mesh.cells[cells])))
                mapped = np.union1d(mapped, cells)
    return [move for move in moves if len(move.nodes)], sliding, named


def _displacement(entry: Any) -> Any:
    if not isinstance(entry, Mapping) or not entry:
        raise XromError(f'Write {{ move = [dx, dy] }} or "slide", not {brief(entry)}.')
    for key in entry:
        check_choice("key", key, ("move",))
    return entry["move"]


def _tied(space: Space, conditions: list[Condition], given: Array) -> tuple[Array, Array]:
    """Return the periodic nodes that slide, and the nodes whose displacement they have."""
    masters = periodic_masters(space, conditions)
    images = np.flatnonzero(masters != np.arange(space.n_nodes))
    images = images[~np.isin(images, given) & ~np.isin(masters[images], given)]
    return images, masters[images]


def node_sizes(space: Space) -> Array:
    """Return about half the width of the cells at each node: (nodes,)."""
    return space.cell_average @ space.half_widths.min(axis=1)


def _check_moves(
    space: Space, parameters: Parameters, moves: list[_Move], slides: directions.AllowedDirections
) -> None:
    """Refuse moves that are not finite, differ where they meet, or pull a sliding boundary's end off its line."""
    points = probe_points(parameters)
    allowed = _MISMATCH * node_sizes(space)
    nodes = space.mesh.nodes

    def displacements(move: _Move, some: Array) -> Array:
        with at_key(f"[shape] {move.name}"):
            return data_values(move.value, nodes[some], parameters, points, space.dimension)

    def refuse(name: str, some: Array, gaps: Array, fault: str) -> None:
        if (bad := ~(gaps <= allowed[some])).any():
            row, column = np.argwhere(bad)[0]
            when = f" when {parameters.describe(points[row])}" if parameters.names else ""
            raise XromError(f"[shape] {name}: At {describe_point(nodes[some[column]])}{when}, {fault}")

    for number, move in enumerate(moves):
        some = move.nodes[:: len(move.nodes) // 1024 + 1]
        refuse(
            move.name, some, np.where(np.isfinite(displacements(move, some)).all(axis=1), 0, 1e300), "it is not finite."
        )
        for other in moves[:number]:
            if len(shared := np.intersect1d(move.nodes, other.nodes)):
                gaps = norm(displacements(move, shared) - displacements(other, shared), axis=1)
                refuse(move.name, shared, gaps, f"it disagrees with {other.name!r}. Make them equal where they meet.")
        shared, _, rows = np.intersect1d(move.nodes, slides.nodes, return_indices=True)
        if len(shared):
            across = np.einsum(
                "nad,bdn->ban", np.eye(space.dimension) - slides.projectors[rows], displacements(move, shared)
            )
            fault = "it pulls a sliding boundary off its line. Give that boundary a move too."
            refuse(move.name, shared, norm(across, axis=1), fault)
