"""COMSOL's .mphtxt: a mesh and its selections, as numbers and as strings that start with their lengths."""

import re
from typing import NamedTuple

import numpy as np

from ..._errors import XromError
from ..._runtime.files import as_text
from ..._types import Array
from .elements import Elements, MeshFile, check_group_count, named_groups, unsupported
from .layouts import arranged
from .numbers import check_length, numbers_in, whole

_LAYOUTS = {  # the dimension and the layout
    "vtx": (0, "0"),
    "edg": (1, "0 1"),
    "edg2": (1, "0 1 01"),
    "tri": (2, "0 1 2"),
    "tri2": (2, "0 1 2 01 02 12"),
    "quad": (2, "0 1 3 2"),
    "quad2": (2, "0 1 3 2 01 03 0123 12 23"),
    "tet": (3, "0 1 2 3"),
    "tet2": (3, "0 1 2 3 01 02 12 03 13 23"),
    "pyr": (3, "0 1 3 2 4"),
    "pyr2": (3, "0 1 3 2 4 01 03 0123 12 23 04 14 34 24"),
    "prism": (3, "0 1 2 3 4 5"),
    "prism2": (3, "0 1 2 3 4 5 01 02 12 03 0143 14 0253 1254 25 34 35 45"),
    "hex": (3, "0 1 3 2 4 5 7 6"),
    "hex2": (3, "0 1 3 2 4 5 7 6 01 03 0123 12 23 04 0154 15 0374 01234567 1265 37 2376 26 45 47 4567 56 67"),
}
_WORD = re.compile(r"(?:\s++|#.*+)*+([^\s#]*+)")
_STRING_AHEAD = re.compile(r"(?m)^[ \t]*+\d++ [A-Za-z]{3}")
_OBJECT = re.compile(r"(?m)^[ \t]*+(4 Mesh|9 Selection)[ \t]*+(?:#.*)?$")
_NEWEST_WITH_PARAMETERS = 3  # the version of the class Mesh
_NEWEST_KNOWN = 4


class _Words:
    """A reader of the numbers and strings of one object."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._place = 0

    def integer(self) -> int:
        found = _WORD.match(self._text, self._place)
        assert found is not None  # The pattern can match nothing.
        self._place = found.end()
        return int(found[1])

    def string(self) -> str:
        length = self.integer()
        start = self._place + 1
        self._place = start + max(length, 0)
        return self._text[start : self._place]

    def numbers(self) -> Array:
        """Read all the numbers before the next string."""
        ahead = _STRING_AHEAD.search(self._text, self._place)
        start = self._place
        self._place = ahead.start() if ahead else len(self._text)
        return numbers_in(re.sub(r"#.*", "", self._text[start : self._place]))


class _Kind(NamedTuple):
    block: Elements
    entities: Array  # (elements,), or none


def _kind(name: str, numbers: Array, version: int, lowest: int) -> _Kind | None:
    """Return the elements of one kind, from the `numbers` that follow its name."""
    if name not in _LAYOUTS:
        raise unsupported(f"COMSOL's {name} elements")
    dimension, layout = _LAYOUTS[name]
    if dimension == 0:
        return None
    width, count = whole(numbers[:2]).tolist()
    check_length(f"nodes in each {name}", width, len(layout.split()))
    nodes = whole(numbers[2 : 2 + width * count]).reshape(count, width) - lowest
    rest = numbers[2 + nodes.size :]
    if version <= _NEWEST_WITH_PARAMETERS:
        rest = _after_parameters(rest, count)
    entities = whole(rest[1 : 1 + int(rest[0])])
    check_length(f"entities of {name}", len(entities), count if rest[0] else 0)
    return _Kind(arranged(nodes, layout, dimension, {}), entities)


def _after_parameters(numbers: Array, count: int) -> Array:
    """Return the `numbers` after an old file's parameters. A node has one on an edge, and three on a face."""
    each, sets = whole(numbers[:2]).tolist()
    for size in (each * sets, 3 * each * sets):
        rest = numbers[2 + size :]
        if size >= 0 and len(rest) > count and rest[0] == count and (rest[: count + 1] % 1 == 0).all():
            return rest
    return numbers[2 + max(each * sets, 0) :]


def _mesh(words: _Words) -> tuple[Array, list[_Kind]]:
    """Read a mesh object: its points, and its elements of each kind."""
    numbers = words.numbers()
    version, space, count, lowest = whole(numbers[:4]).tolist()
    if version > _NEWEST_KNOWN and len(numbers) != 5 + count * space:
        raise XromError(f"Version {version} of COMSOL's mesh is not supported. Export it as Nastran's .nas.")
    check_length("coordinates", len(numbers) - 5, count * space)
    kinds = [_kind(words.string(), words.numbers(), version, lowest) for _ in range(int(numbers[-1]))]
    return numbers[4:-1].reshape(count, space), [kind for kind in kinds if kind is not None]


def _selection(words: _Words) -> tuple[str, int, list[int]]:
    """Read a selection: its label, and the dimension and the numbers of its entities."""
    words.integer()  # the version
    label = words.string()
    words.string()  # the mesh's tag
    dimension = words.integer()
    return label, dimension, [words.integer() for _ in range(words.integer())]


def read_comsol(data: bytes) -> MeshFile:
    """Read a mesh in COMSOL's text format. An entity in no selection goes by the number that COMSOL shows."""
    _, *parts = _OBJECT.split(as_text(data, "replace").rstrip("\x1a"))
    objects = list(zip(parts[::2], map(_Words, parts[1::2]), strict=True))
    check_group_count(len(objects))
    meshes = [words for name, words in objects if name.endswith("Mesh")]
    if len(meshes) != 1:
        raise XromError(
            f"It is a COMSOL file with {len(meshes) or 'no'} meshes in it. Export one, and not the geometry."
        )
    points, kinds = _mesh(meshes[0])
    labels: dict[tuple[int, int], list[str]] = {}
    for label, dimension, entities in (_selection(words) for name, words in objects if name.endswith("Selection")):
        for entity in entities:
            labels.setdefault((dimension, entity), []).append(label)
    blocks = []
    for block, tags in kinds:
        shown_higher = block.dimension < points.shape[1]  # The file counts domains from 1, and all else from 0.
        names = {tag: labels.get((block.dimension, tag), [str(tag + shown_higher)]) for tag in np.unique(tags).tolist()}
        blocks.append(block._replace(groups=named_groups(tags, names)))
    return MeshFile(points, blocks, {})
