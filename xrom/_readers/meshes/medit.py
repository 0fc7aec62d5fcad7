"""Medit's .mesh and .meshb, as from FreeFEM, Mmg and TetGen. meshio refuses their second-order elements."""

import re
from collections.abc import Iterator

import numpy as np

from ..._runtime.files import as_text
from ..._types import Array
from .elements import MeshFile, tagged_groups, unsupported
from .layouts import BY_DIMENSION, VTK_CELLS, arranged
from .numbers import check_length, numbers_in, whole

_KEYWORD = re.compile(r"(?<!\S)([A-Za-z]\w*+)")
_ELEMENTS = {  # the dimension and the nodes
    **{"edges": (1, 2), "edgesp2": (1, 3)},
    **{"triangles": (2, 3), "trianglesp2": (2, 6), "quadrilaterals": (2, 4), "quadrangles": (2, 4)},
    **{"quadrilateralsq2": (2, 9), "tetrahedra": (3, 4), "tetrahedrap2": (3, 10), "pyramids": (3, 5)},
    **{"prisms": (3, 6), "pentahedra": (3, 6), "hexahedra": (3, 8), "hexaedra": (3, 8), "hexahedraq2": (3, 27)},
}
_OTHER_ELEMENTS = re.compile(r"(edges|triangles|quadrilaterals|tetrahedra|pyramids|prisms|hexahedra)[pq]\d|poly\w+")
_LAYOUTS = BY_DIMENSION | {3: VTK_CELLS | {27: f"{VTK_CELLS[20]} 0321 4567 0154 1265 2376 3047 01234567"}}
_CODES = {
    **{4: "vertices", 5: "edges", 6: "triangles", 7: "quadrilaterals", 8: "tetrahedra", 9: "prisms", 10: "hexahedra"},
    **{24: "trianglesp2", 25: "edgesp2", 27: "quadrilateralsq2", 30: "tetrahedrap2", 33: "hexahedraq2", 49: "pyramids"},
}
_DIMENSION_CODE = 3
_END_CODE = 54


def _width(keyword: str, dimension: int) -> int:
    """Return how many numbers each item of a list has, with the reference that ends it."""
    return 1 + (dimension if keyword == "vertices" else _ELEMENTS[keyword][1])


def _text_tables(data: bytes) -> Iterator[tuple[str, Array]]:
    """Yield the keyword and the table of each list of vertices or elements."""
    _, *parts = _KEYWORD.split(re.sub(r'#.*|"[^"\n]*"', "", as_text(data, "replace").rstrip("\x1a")))
    dimension = 3
    for keyword, text in zip(map(str.lower, parts[::2]), parts[1::2], strict=True):
        if keyword == "dimension":
            dimension = int(text)
        elif keyword == "vertices" or keyword in _ELEMENTS:
            numbers = numbers_in(text)
            width = _width(keyword, dimension)
            check_length(f"numbers of {keyword}", len(numbers) - 1, int(whole(numbers[:1])[0]) * width)
            yield keyword, numbers[1:].reshape(-1, width)
        elif _OTHER_ELEMENTS.fullmatch(keyword):
            raise unsupported(f"Medit's {keyword}")


def _binary_tables(data: bytes) -> Iterator[tuple[str, Array]]:
    """Yield the same from a binary file, in which each keyword has a code and the place of the next."""
    order = "<" if data[0] == 1 else ">"
    version = int(np.frombuffer(data, f"{order}i4", 1, 4)[0])
    real = f"{order}f{4 if version == 1 else 8}"
    integer = f"{order}i{8 if version == 4 else 4}"
    header = np.dtype([("code", f"{order}i4"), ("next", f"{order}i{8 if version >= 3 else 4}")])
    dimension = 3
    place = 8
    while place and (code := int(np.frombuffer(data, f"{order}i4", 1, place)[0])) != _END_CODE:
        following = int(np.frombuffer(data, header, 1, place)["next"][0])
        start = place + header.itemsize
        if following and following < start:
            raise ValueError("its keywords go round in a circle")
        if code == _DIMENSION_CODE:
            dimension = int(np.frombuffer(data, f"{order}i4", 1, start)[0])
        elif keyword := _CODES.get(code):
            count = np.frombuffer(data, integer, 1, start)
            numbers = (real if keyword == "vertices" else integer, (_width(keyword, dimension) - 1,))
            record = np.dtype([("numbers", *numbers), ("reference", integer)])
            table = np.frombuffer(data, record, max(int(count[0]), 0), start + count.nbytes)
            following = following or start + count.nbytes + table.nbytes
            check_length(f"bytes of {keyword}", following - start - count.nbytes, table.nbytes)
            yield keyword, np.column_stack([table["numbers"], table["reference"]])
        place = following


def read_medit(data: bytes) -> MeshFile:
    """Read a mesh in Medit's format. Its groups go by their references."""
    is_binary = data[:4] in (b"\1\0\0\0", b"\0\0\0\1")
    points = None
    blocks = []
    for keyword, table in _binary_tables(data) if is_binary else _text_tables(data):
        if keyword == "vertices":
            points = table[:, :-1].astype(float)
        else:
            dimension, nodes = _ELEMENTS[keyword]
            table = whole(table)
            blocks.append(
                arranged(table[:, :-1] - 1, _LAYOUTS[dimension][nodes], dimension, tagged_groups(table[:, -1]))
            )
    if points is None:
        raise ValueError("it has no vertices")
    return MeshFile(points, blocks, {})
