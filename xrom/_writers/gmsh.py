"""A mesh as a text file in version 4.1 of Gmsh's format, with its regions and boundaries as physical groups."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from .. import _elements_3d as elements_3d
from .._errors import XromError, brief
from .._mesh.cells import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, CellType
from .._mesh.mesh import Mesh, cell_type, side_nodes
from .._types import Array


class _Type(NamedTuple):
    """One of Gmsh's types of element."""

    number: int
    nodes: int


_OF_CELLS = {TRIANGLE: _Type(9, 6), QUADRILATERAL: _Type(10, 9), TETRAHEDRON: _Type(11, 10), HEXAHEDRON: _Type(12, 27)}
_OF_SIDES = {2: _Type(8, 3), 3: _OF_CELLS[TRIANGLE], 4: _OF_CELLS[QUADRILATERAL]}  # by their corners


class _Entity(NamedTuple):
    """Elements of one dimension that are all in the same groups."""

    dimension: int
    tag: int
    groups: list[int]
    type_number: int
    elements: Array  # (elements, nodes)


def check_names(mesh: Mesh) -> None:
    """Refuse a mesh with a group whose name Gmsh's format cannot hold."""
    for name in (*mesh.regions, *mesh.boundaries):
        if '"' in name or not name.isprintable():
            raise XromError(f"A .msh file cannot hold the name {brief(name)}. Rename that group of the mesh.")


def write_gmsh(mesh: Mesh, file: Path) -> None:
    """Write a mesh, whose names have passed `check_names`."""
    kind = cell_type(mesh)
    dimension = kind.dimension
    side_type = _OF_SIDES[kind.side_corners]
    sides = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *mesh.boundaries.values()]))
    side_groups = {name: np.searchsorted(sides, own) for name, own in mesh.boundaries.items()}
    entities = [
        *_entities(dimension - 1, side_type.number, side_nodes(mesh, sides)[:, : side_type.nodes], side_groups),
        *_entities(dimension, _OF_CELLS[kind].number, mesh.cells[:, _node_order(kind)], mesh.regions),
    ]
    with file.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n")
        _write_names(stream, mesh)
        _write_entities(stream, mesh, entities)
        _write_nodes(stream, mesh, np.unique(mesh.cells[:, _node_order(kind)]))
        _write_elements(stream, entities)


def _node_order(kind: CellType) -> list[int]:
    """Return which of a cell's nodes Gmsh lists, in its order."""
    if kind.dimension == 2:
        return list(range(_OF_CELLS[kind].nodes))
    number = {frozenset(span): node for node, span in enumerate(kind.spans)}
    return [*range(kind.corners), *(number[frozenset(span)] for span in elements_3d.GMSH[kind.corners])]


def _entities(dimension: int, type_number: int, elements: Array, groups: Mapping[str, Array]) -> Iterator[_Entity]:
    """Yield one entity for each set of the `groups` that some of the `elements` are in."""
    membership = np.zeros((len(elements), len(groups) + 1), dtype=bool)  # A group's number counts from 1.
    for number, members in enumerate(groups.values(), 1):
        membership[members, number] = True
    combinations, combination_of = np.unique(membership, axis=0, return_inverse=True)
    for number, combination in enumerate(combinations):
        own_groups = np.flatnonzero(combination).tolist()
        yield _Entity(dimension, number + 1, own_groups, type_number, elements[combination_of == number])


def _write_names(stream: TextIO, mesh: Mesh) -> None:
    dimension = mesh.nodes.shape[1]
    stream.write(f"$PhysicalNames\n{len(mesh.boundaries) + len(mesh.regions)}\n")
    for of_dimension, groups in ((dimension - 1, mesh.boundaries), (dimension, mesh.regions)):
        for number, name in enumerate(groups, 1):
            stream.write(f'{of_dimension} {number} "{name}"\n')
    stream.write("$EndPhysicalNames\n")


def _in_3d(points: Array) -> Array:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _write_entities(stream: TextIO, mesh: Mesh, entities: list[_Entity]) -> None:
    counts = np.bincount([entity.dimension for entity in entities], minlength=4)
    print("$Entities", file=stream)
    print(*counts, file=stream)
    for entity in entities:
        points = _in_3d(mesh.nodes[entity.elements.ravel()])
        bounding_box = [*points.min(axis=0), *points.max(axis=0)]
        print(entity.tag, *bounding_box, len(entity.groups), *entity.groups, 0, file=stream)
    print("$EndEntities", file=stream)


def _write_nodes(stream: TextIO, mesh: Mesh, nodes: Array) -> None:
    """Write some `nodes` of a mesh, as those of its first entity of cells. Their tags count from 1."""
    print("$Nodes", file=stream)
    print(1, len(nodes), nodes[0] + 1, nodes[-1] + 1, file=stream)
    print(mesh.nodes.shape[1], 1, 0, len(nodes), file=stream)
    np.savetxt(stream, nodes + 1, "%d")
    np.savetxt(stream, _in_3d(mesh.nodes[nodes]), "%.17g")
    print("$EndNodes", file=stream)


def _write_elements(stream: TextIO, entities: list[_Entity]) -> None:
    total = sum(len(entity.elements) for entity in entities)
    print("$Elements", file=stream)
    print(len(entities), total, 1, total, file=stream)
    written = 0
    for entity in entities:
        count = len(entity.elements)
        print(entity.dimension, entity.tag, entity.type_number, count, file=stream)
        tags = written + np.arange(count)
        np.savetxt(stream, np.column_stack([tags, entity.elements]) + 1, "%d")
        written += count
    print("$EndElements", file=stream)
