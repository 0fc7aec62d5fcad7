"""Gambit's neutral files."""

import re
from collections.abc import Iterator

import numpy as np

from ... import _elements_3d as elements_3d
from ..._numerics.lists import rows_by_tag
from ..._runtime.files import as_text
from ..._types import Array
from .elements import Elements, MeshFile, Numbering, gathered, groups_among, sides, unsupported
from .layouts import ALTERNATING_FACES, arranged, side_corners
from .numbers import check_length, integers_in, numbers_in, record_starts, whole
from .roles import Roles, roles_of

_LAYOUTS = {  # by the type and the nodes: the dimension and the layout
    (1, 2): (1, "0 1"),
    (1, 3): (1, "0 01 1"),
    **{(2, nodes): (2, ALTERNATING_FACES[nodes]) for nodes in (4, 8, 9)},
    **{(3, nodes): (2, ALTERNATING_FACES[nodes]) for nodes in (3, 6, 7)},
    (4, 8): (3, "0 1 3 2 4 5 7 6"),
    (4, 20): (3, "0 01 1 03 12 3 23 2 04 15 37 26 4 45 5 47 56 7 67 6"),
    (4, 27): (3, "0 01 1 03 0123 12 3 23 2 04 0154 15 0374 01234567 1265 37 2376 26 4 45 5 47 4567 56 7 67 6"),
    (5, 6): (3, "0 1 2 3 4 5"),
    (5, 15): (3, "0 01 1 02 12 2 03 14 25 3 34 4 35 45 5"),
    (5, 18): (3, "0 01 1 02 12 2 03 0143 14 0253 1254 25 3 34 4 35 45 5"),
    (6, 4): (3, "0 1 2 3"),
    (6, 10): (3, "0 01 1 02 12 2 03 13 23 3"),
    (7, 5): (3, "0 1 3 2 4"),
    (7, 13): (3, "0 01 1 03 12 3 23 2 04 14 34 24 4"),
    (7, 14): (3, "0 01 1 03 0123 12 3 23 2 04 14 34 24 4"),
}
_FACES = {
    elements_3d.TETRAHEDRON: "102 013 123 203",
    elements_3d.PYRAMID: "0321 014 124 234 304",
    elements_3d.PRISM: "0143 1254 2035 021 345",
    elements_3d.HEXAHEDRON: "0154 1265 2376 3047 1032 4567",
}
_CONDITIONS = {  # by their codes
    **{1: "axis", 23: "moving-boundary", 33: "far-field", 42: "slip", 45: "symmetry", 51: "wall"},
    **dict.fromkeys((12, 13, 14, 15, 20, 34, 35, 49), "inlet"),
    **dict.fromkeys((8, 25, 26, 27, 36, 37), "outlet"),
}
_GROUP_HEADER = re.compile(r"GROUP:\s*(\d+)\s*ELEMENTS:\s*(\d+)\s*MATERIAL:\s*(-?\d+)\s*NFLAGS:\s*(\d+)")
_SOLID_MATERIAL = 4
_NAME_WIDTH = 32


def _sections(text: str) -> Iterator[tuple[str, str]]:
    """Yield the title and the text of each section."""
    *parts, rest = re.sub(r"(?m)^/.*\n", "", text).split("ENDOFSECTION")
    if rest.strip(" \t\n\x1a"):
        raise ValueError("its last section does not end")
    for part in parts:
        title, _, body = part.lstrip().partition("\n")
        yield title, body


def _elements(text: str, count: int, nodes: Numbering) -> Iterator[tuple[Array, Elements]]:
    """Yield each kind of element, with the elements' own numbers. Each has its number, its type and its nodes."""
    numbers = integers_in(text)
    starts = record_starts(numbers, lambda view, at: 3 + max(view[at + 2], 0), count)
    for kind, of_kind in rows_by_tag(numbers[starts + 1]).items():
        for width, rows in rows_by_tag(numbers[starts[of_kind] + 2]).items():
            if (kind, width) not in _LAYOUTS:
                raise unsupported(f"Gambit elements of type {kind} with {width} nodes")
            dimension, layout = _LAYOUTS[kind, width]
            own = starts[of_kind[rows]]
            table = nodes.rows(numbers[own[:, None] + 3 + np.arange(width)])
            yield numbers[own], arranged(table, layout, dimension, {})


def _group(text: str) -> tuple[str, Array, bool]:
    """Return a group's name, its elements, and whether it is solid."""
    head, name, rest = text.lstrip().split("\n", 2)
    header = _GROUP_HEADER.match(head)
    if header is None:
        raise ValueError("a group has no proper header")
    number, count, material, flags = map(int, header.groups())
    members = integers_in(rest)[flags:]
    check_length("elements in a group", len(members), count)
    return name.strip() or str(number), members, material == _SOLID_MATERIAL


def _condition(text: str) -> tuple[str, str, bool, Array]:
    """Return a boundary's name, its type, whether it lists nodes and not sides, and its table."""
    head, _, rest = text.lstrip("\n").partition("\n")
    words = head.split()
    in_columns = re.fullmatch(r"(\s+-?\d+){3,}\s*", head[_NAME_WIDTH:]) and head[:_NAME_WIDTH].strip()
    numbers = head[_NAME_WIDTH:].split() if in_columns else words[-4:] if len(words) > 4 else words[-3:]
    name = " ".join(words[: -len(numbers)])
    of_sides, count, values, code = map(int, [*numbers, "0"][:4])
    table = numbers_in(rest).reshape(count, -1) if count else np.zeros((0, 3))
    if count:
        check_length("numbers for each entry of a boundary", table.shape[1], (3 if of_sides else 1) + values)
    return name, _CONDITIONS.get(code, ""), not of_sides, whole(table[:, : 3 if of_sides else 1])


def _named_sides(name: str, table: Array, kinds: list[tuple[Numbering, Elements]]) -> Iterator[Elements]:
    """Yield the sides in a boundary's `table`, whose columns are the element, its type and the side."""
    found = 0
    for side, rows in rows_by_tag(table[:, 2]).items():
        for numbering, block in kinds:
            if len(cells := block.nodes[numbering.known_rows(table[rows, 0])]) and side > 0:
                found += len(cells)
                yield sides(cells, side_corners(block, _FACES)[side - 1], name)
    check_length(f"sides in {name}", found, len(np.unique(table, axis=0)))


def read_gambit(data: bytes) -> MeshFile:
    """Read a mesh in Gambit's neutral format."""
    sections = list(_sections(as_text(data, "replace")))

    def titled(title: str) -> list[str]:
        return [body for name, body in sections if name.startswith(title)]

    if not all(map(titled, ("CONTROL INFO", "NODAL COORDINATES", "ELEMENTS/CELLS"))):
        raise ValueError("it lacks its counts, its nodes or its elements")
    counts = titled("CONTROL INFO")[0].rpartition("NDFVL")[2]
    node_count, element_count, group_count, condition_count = integers_in(counts)[:4].tolist()
    table = numbers_in(titled("NODAL COORDINATES")[0]).reshape(node_count, -1)
    nodes = Numbering(whole(table[:, 0]), "node")
    kinds = list(_elements(titled("ELEMENTS/CELLS")[0], element_count, nodes))
    groups = [_group(body) for body in titled("ELEMENT GROUP")]
    conditions = [_condition(body) for body in titled("BOUNDARY CONDITIONS")]
    if len(groups) < group_count or len(conditions) < condition_count:
        raise ValueError("it has fewer groups than it says")

    regions = gathered((name, members) for name, members, _ in groups)
    blocks = [block._replace(groups=groups_among(numbers, regions)) for numbers, block in kinds]
    numbered = [(Numbering(numbers, "element"), block) for numbers, block in kinds]
    for name, _, of_nodes, members in conditions:
        blocks += () if of_nodes else _named_sides(name, members, numbered)
    node_sets = gathered((name, nodes.rows(members[:, 0])) for name, _, of_nodes, members in conditions if of_nodes)
    roles = Roles(
        boundaries=roles_of({name: kind for name, kind, _, _ in conditions}),
        solids=tuple(name for name, _, is_solid in groups if is_solid),
    )
    return MeshFile(table[:, 1:], blocks, node_sets, roles)
