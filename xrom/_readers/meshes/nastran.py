"""Nastran's bulk data, in small, large or free fields. Its groups are properties, which comments may name."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._errors import XromError
from ..._runtime.files import as_text
from .content import Allowance, within
from .elements import Elements, MeshFile, Numbering, tagged_groups, unsupported, warn_if_cut_short
from .layouts import BY_DIMENSION, arranged
from .numbers import fortran_number

_ELEMENTS = {  # the dimension, and the numbers of nodes that it may have
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), (1, (2,))),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), (2, (3,))),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), (2, (6, 3))),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), (2, (4,))),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), (2, (8, 4))),
    **dict.fromkeys(("CQUAD", "CQUAD9"), (2, (9, 8, 4))),
    **dict.fromkeys(("CPYRAM", "CPYRA"), (3, (13, 5))),
    **{"CTETRA": (3, (10, 4)), "CPENTA": (3, (15, 6)), "CHEXA": (3, (20, 8))},
}
_OTHER_CELLS = ("CTRIAX", "CQUADX", "CTRAX", "CHEXA", "CIHEX", "CWEDGE")
_NAMES = [  # Each finds a property's number and its name.
    re.compile(r'(?m)^\$HMNAME\s+COMP\s+(?P<number>\d+)\s*"(?P<name>[^"\n]*)"'),  # HyperMesh and Pointwise
    re.compile(r'(?m)^\$HMNAME\s+PROP\s+(?P<number>\d+)\s*"(?P<name>[^"\n]*)"'),
    re.compile(r"(?m)^\$ANSA_NAME_COMMENT;(?P<number>\d+);P\w+;(?P<name>[^;\n]*)"),
    re.compile(r"(?mi)^\$ Femap[^\n]{0,40} Property (?P<number>\d+) : (?P<name>.*)"),
    re.compile(r"(?m)^\$ Elements and Element Properties for region : (?P<name>.*)\nP\w+\*?[ ,\t]+(?P<number>\d+)"),
]
_INCLUDE = re.compile(r"""(?mi)^[ \t]*+INCLUDE[ \t]++(?:'([^']*+)'|"([^"]*+)"|(\S+))""")
_END = re.compile(r"(?mi)^[ \t]*+ENDDATA")
_MOST_INCLUDES = 1000


def _with_includes(text: str, folder: Path, allowance: Allowance) -> str:
    """Return a file's `text`, with that of each file that it includes in place."""
    count = 0

    def included(found: re.Match[str]) -> str:
        nonlocal count
        count += 1
        if count > _MOST_INCLUDES:
            raise XromError(f"It includes over {_MOST_INCLUDES:,} files, or includes itself. Export one flat file.")
        name = "".join(line.strip() for line in found[found.lastindex or 0].split("\n"))
        return as_text(allowance.read(within(folder, name)), "replace") + "\n"

    while _INCLUDE.search(text):
        text = _INCLUDE.sub(included, text)
    return text


def _fields(line: str) -> tuple[str, list[str]]:
    """Return a line's first field, and its eight fields of data. A star in the first makes them four."""
    if "," in line:
        first, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in first else 8
        if len(fields) > count + 1:  # Some programs put a whole card on one line.
            return first, fields
        return first, [*fields, *[""] * count][:count]
    line = line.expandtabs(8)
    first = line[:8].strip()
    width = 16 if "*" in first else 8
    return first, [line[start : start + width].strip() for start in range(8, 72, width)]


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the name and the fields of each card, with those of the lines that continue it."""
    name = ""
    card: list[str] = []
    for line in text.split("\n"):
        line = line.partition("$")[0].rstrip()
        if not line:
            continue
        first, fields = _fields(line)
        if not first or first[0] in "+*":
            card += fields
            continue
        yield name, card
        name = first.upper().rstrip("* ")
        card = fields
    yield name, card


def _bulk(text: str) -> str:
    """Return the bulk data, without what controls the analysis before it."""
    start = re.search(r"(?mi)^[ \t]*+BEGIN[ \t]+BULK.*", text)
    end = _END.search(text)
    if start and not end:
        raise ValueError("it has no ENDDATA")
    return text[start.end() if start else 0 : end.start() if end else None]


def _element(name: str, fields: list[str]) -> tuple[tuple[int, int], list[int]]:
    """Return an element's dimension and count of nodes; and its property, followed by its nodes."""
    dimension, counts = _ELEMENTS[name]
    nodes = [int(field or 0) for field in fields[2 : 2 + counts[0]]]
    count = next((count for count in counts if len(nodes) >= count and all(nodes[:count])), None)
    if count is None:
        raise ValueError(f"the element {fields[0]} lacks a corner")
    return (dimension, count), [int(fields[1] or fields[0]), *nodes[:count]]


def read_nastran(data: bytes, file: Path) -> MeshFile:
    """Read a mesh in Nastran's format. It may include files in the folder of its own `file`."""
    allowance = Allowance()
    allowance.spend(len(data))
    text = _with_includes(as_text(data, "replace").rstrip("\x1a"), file.parent, allowance)
    numbers = []
    points = []
    tables: dict[tuple[int, int], list[list[int]]] = {}
    for name, fields in _cards(_bulk(text)):
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise XromError("It has points in a local coordinate system, and that is not supported. Export in x, y, z.")
        if name == "GRID":
            numbers.append(int(fields[0]))
            points.append([fortran_number(field) for field in [*fields[2:5], ""][:3]])
        elif name in _ELEMENTS:
            kind, row = _element(name, fields)
            tables.setdefault(kind, []).append(row)
        elif name.startswith(_OTHER_CELLS):
            raise unsupported(f"{name} elements")
        elif name.startswith("="):
            raise XromError("It repeats cards with =, and that is not supported. Export it with every card written.")
    if not points:
        raise ValueError("it has no GRID cards")
    names = {int(found["number"]): found["name"].strip() for pattern in _NAMES for found in pattern.finditer(text)}
    numbering = Numbering(np.array(numbers, dtype=np.int64), "node")
    blocks: list[Elements] = []
    for (dimension, count), rows in tables.items():
        table = np.array(rows, dtype=np.int64)
        groups = tagged_groups(table[:, 0], names)
        blocks.append(arranged(numbering.rows(table[:, 1:]), BY_DIMENSION[dimension][count], dimension, groups))
    if not _END.search(text):
        warn_if_cut_short(len(points), blocks)
    return MeshFile(np.array(points), blocks, {})
