"""I-DEAS's universal files, as from Salome, NX and Gmsh: numbered datasets between lines of -1."""

import re
from collections.abc import Iterator

import numpy as np

from ..._errors import XromError
from ..._numerics.lists import rows_by_tag
from ..._runtime.files import as_text
from ..._types import Array
from .elements import Elements, MeshFile, Numbering, check_group_count, gathered, groups_among, unsupported
from .layouts import ALTERNATING_FACES, CELLS, arranged
from .numbers import check_length, integers_in, numbers_in, record_starts, whole

_DELIMITER = re.compile(r"(?m)^[ \t]{0,8}-1[ \t]*+$")
_NODES = ("2411", "781", "15")
_ELEMENTS = "2412"
_GROUPS = {  # the numbers that each member takes: its type, its own number, and any others
    **dict.fromkeys(("2417", "2429", "2430", "2432"), 2),
    **dict.fromkeys(("2435", "2452", "2467", "2477"), 4),
}
_NODE = 7
_ELEMENT = 8

_HEADER = 6  # An element has its number, its kind, three properties and its count of nodes.
_BEAM_HEADER = 9
_BEAMS = range(11, 33)
_PLANE = range(41, 97)
_SOLID = {*range(101, 121), 312}
_CUBIC = {43, 46, 53, 56, 63, 66, 73, 76, 83, 86, 93, 96, 103, 106, 117}
_LAYOUTS = {
    1: {2: "0 1", 3: "0 01 1"},
    2: ALTERNATING_FACES,
    3: CELLS
    | {
        10: "0 01 1 12 2 20 03 13 23 3",
        13: "0 01 1 12 2 23 3 30 04 14 24 34 4",
        15: "0 01 1 12 2 20 03 14 25 3 34 4 45 5 53",
        20: "0 01 1 12 2 23 3 30 04 15 26 37 4 45 5 56 6 67 7 74",
    },
}


def _datasets(text: str) -> Iterator[tuple[str, str]]:
    """Yield the number and the text of each dataset."""
    parts = _DELIMITER.split(text)
    if len(parts) % 2 == 0 or parts[-1].strip(" \t\n\x1a"):
        raise ValueError("its last dataset does not end")
    for part in parts[1::2]:
        head, _, body = part.lstrip().partition("\n")
        yield (head.split() or [""])[0], body


def _elements(text: str, nodes: Numbering) -> Iterator[tuple[Array, Elements]]:
    """Yield each kind of element in a dataset, with the elements' own numbers."""
    numbers = integers_in(text)

    def length(view: memoryview, at: int) -> int:
        return (_BEAM_HEADER if view[at + 1] in _BEAMS else _HEADER) + max(view[at + _HEADER - 1], 0)

    starts = record_starts(numbers, length)
    for kind, of_kind in rows_by_tag(numbers[starts + 1]).items():
        dimension = 1 if kind in _BEAMS else 2 if kind in _PLANE else 3 if kind in _SOLID else 0
        if not dimension:  # masses, springs and the like
            continue
        for width, rows in rows_by_tag(numbers[starts[of_kind] + _HEADER - 1]).items():
            if width not in _LAYOUTS[dimension] or kind in _CUBIC:
                raise unsupported(f"UNV elements of type {kind} with {width} nodes")
            own = starts[of_kind[rows]]
            table = numbers[own[:, None] + (_BEAM_HEADER if dimension == 1 else _HEADER) + np.arange(width)]
            yield numbers[own], arranged(nodes.rows(table), _LAYOUTS[dimension][width], dimension, {})


def _groups(text: str, width: int) -> Iterator[tuple[str, Array]]:
    """Yield each group's name, and the type and the number of each member: (members, 2)."""
    lines = [line for line in text.split("\n") if line.strip()]
    place = 0
    while place < len(lines):
        header = integers_in(lines[place])
        count = int(header[-1])
        if count < 0 or len(header) < 6:
            raise ValueError("a group has no proper header")
        has_name = place + 1 < len(lines) and not re.fullmatch(r"[\s\d]*", lines[place + 1])
        has_name |= place + 1 < len(lines) and len(lines[place + 1].split()) == 1
        name = lines[place + 1].strip() if has_name else str(header[0])
        first = place + 1 + has_name
        place = first + (count * width + 7) // 8  # A line has eight numbers.
        members = integers_in("\n".join(lines[first:place]))
        check_length("numbers in a group", len(members), count * width)
        yield name, members.reshape(count, width)[:, :2]


def read_unv(data: bytes) -> MeshFile:
    """Read a mesh in the universal file format."""
    datasets = list(_datasets(as_text(data, "replace")))
    tables = [numbers_in(text).reshape(-1, 7) for number, text in datasets if number in _NODES]
    if not any(number == _ELEMENTS for number, _ in datasets):
        if not tables or any(number in ("71", "780") for number, _ in datasets):
            raise XromError("It is a UNV file with no mesh in the datasets 2411 and 2412. Export the mesh with those.")
        raise ValueError("it has no elements")
    table = np.vstack(tables)
    node_numbers = whole(table[:, 0])
    nodes = Numbering(node_numbers, "node")
    groups = [group for number, text in datasets if number in _GROUPS for group in _groups(text, _GROUPS[number])]
    element_sets = gathered((name, members[members[:, 0] == _ELEMENT, 1]) for name, members in groups)
    node_sets = gathered((name, members[members[:, 0] == _NODE, 1]) for name, members in groups)
    kinds = [kind for number, text in datasets if number == _ELEMENTS for kind in _elements(text, nodes)]
    check_group_count(len(kinds))
    blocks = [block._replace(groups=groups_among(numbers, element_sets)) for numbers, block in kinds]
    return MeshFile(table[:, 4:], blocks, groups_among(node_numbers, node_sets))
