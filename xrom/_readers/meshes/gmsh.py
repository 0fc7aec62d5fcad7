"""Gmsh's meshes, in versions 1, 2 and 4. meshio would lose signed and overlapping groups, and refuses several forms."""

import re
from typing import NamedTuple

import numpy as np

from ..._errors import XromError, warn
from ..._types import Array
from .elements import Elements, MeshFile, Numbering, named_groups
from .gmsh_kinds import Kind, kind_of
from .gmsh_stream import Stream
from .markers import with_skfem_groups
from .numbers import whole


class _Entity(NamedTuple):
    number: int | None  # as the geometry has it; None for a curve that only separates partitions
    groups: list[int]
    partitions: tuple[int, ...] = ()


class _Block(NamedTuple):
    kind: Kind
    nodes: Array  # the file's numbers
    entities: Array  # (elements,): keys of `_Parser.entities`

    @property
    def dimension(self) -> int:
        return 3 if self.kind.spans else min(self.kind.corners - 1, 2)


class _Parser:
    """What reads a Gmsh file's sections in turn, and keeps what they hold."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._version = 1.0
        self.names: dict[tuple[int, int], str] = {}
        self.entities: dict[tuple[int, int], _Entity] = {}
        self.numbers = [np.zeros(0, dtype=np.int64)]
        self.points = [np.zeros((0, 3))]
        self.blocks: list[_Block] = []
        self.skfem_arrays: dict[str, Array] = {}
        self._keys: dict[tuple[int, int], int] = {}  # for version 2's pairs of a group and an entity
        self._partitions = 0

    def parse(self) -> None:
        """Read the whole file."""
        for section in self._stream.sections():
            if section == "MeshFormat":
                self._version = float(self._stream.text().split()[0])
                if int(self._version) not in (2, 4):
                    raise XromError(f"Gmsh's format {self._version:g} is not supported. Save it as version 4.1.")
            elif section == "PhysicalNames":
                self._read_names()
            elif section in ("Entities", "PartitionedEntities"):
                self._read_entities(partitioned=section != "Entities")
            elif section in ("Nodes", "NOD", "ParametricNodes"):
                self._read_nodes(parametric=section == "ParametricNodes")
            elif section in ("Elements", "ELM"):
                self._read_elements()
            elif section == "ElementData":
                self._read_element_data()
        if len(self.points) == 1:
            raise ValueError("it has no nodes")
        top = self.dimension
        cells = [int(block.entities[0]) for block in self.blocks if block.dimension == top and len(block.entities)]
        if 0 < len({partition for key in cells for partition in self.entity(top, key).partitions}) < self._partitions:
            raise XromError("It holds only some of a mesh's partitions. Save them all in one file.")

    @property
    def dimension(self) -> int:
        """The mesh's dimension: 3 if it has any 3-D element, and otherwise 2."""
        return 3 if any(block.dimension == 3 for block in self.blocks) else 2

    def _read_names(self) -> None:
        for dimension, number, raw in re.findall(rb'(?m)^\s*(\d+)\s+(-?\d+)\s+"(.*)"', self._stream.text()):
            try:
                name = raw.decode()
            except UnicodeDecodeError:
                name = raw.decode("cp1252")
            if name:
                self.names[int(dimension), abs(int(number))] = name

    def _read_entities(self, *, partitioned: bool) -> None:
        """Read the section that gives each entity its physical groups."""
        stream = self._stream
        if partitioned:
            self._partitions, ghosts = stream.take("s", 2)
            stream.take("i", 2 * ghosts)
        for dimension, count in enumerate(stream.take("s", 4)):
            for _ in range(count):
                (key,) = stream.take("i", 1)
                parent_dimension, number = stream.take("i", 2) if partitioned else (dimension, key)
                partitions = tuple(stream.counted("i")) if partitioned else ()
                stream.take("d", 3 if dimension == 0 and self._version > 4 else 6)
                groups = sorted({abs(group) for group in stream.counted("i")})  # A sign is only an orientation.
                if dimension > 0:
                    stream.counted("i")
                own = parent_dimension == dimension
                self.entities[dimension, key] = _Entity(number, groups, partitions) if own else _Entity(None, [])
        stream.finish()

    def _add_nodes(self, count: int, extra: int = 0) -> None:
        numbers, points = self._stream.table(count, ("i", 1), ("d", 3 + extra))
        self.numbers.append(numbers[:, 0])
        self.points.append(points[:, :3])

    def _block_headers(self) -> range:
        return range(self._stream.take("s", 4 if self._version > 4 else 2)[0])

    def _block_header(self) -> tuple[int, int, int, int]:
        """Read a block's dimension, its entity, its type or parametric flag, and its count."""
        first, second, third = self._stream.take("i", 3)
        dimension, entity = (first, second) if self._version > 4 else (second, first)
        return dimension, entity, third, self._stream.take("s", 1)[0]

    def _read_nodes(self, *, parametric: bool) -> None:
        """Read the section of the nodes' numbers and coordinates."""
        stream = self._stream
        if self._version >= 4:
            for _ in self._block_headers():
                dimension, _, with_parameters, count = self._block_header()
                extra = dimension if with_parameters else 0
                if self._version == 4:
                    self._add_nodes(count, extra)
                else:
                    self.numbers.append(stream.table(count, ("s", 1))[0][:, 0])
                    self.points.append(stream.table(count, ("d", 3 + extra))[0][:, :3])
        elif parametric:
            for _ in range(stream.count_on_a_line()):
                self._add_nodes(1)
                dimension, _ = stream.take("i", 2)
                stream.take("d", dimension % 3)
        else:
            self._add_nodes(stream.count_on_a_line())
        stream.finish()

    def _read_elements(self) -> None:
        """Read the section of the elements."""
        stream = self._stream
        if self._version >= 4:
            for _ in self._block_headers():
                _, entity, number, count = self._block_header()
                kind = kind_of(number)
                (rows,) = stream.table(count, ("s" if self._version > 4 else "i", 1 + kind.nodes))
                self.blocks.append(_Block(kind, rows[:, 1:], np.full(count, entity)))
        else:
            count = stream.count_on_a_line()
            for number, run in self._binary_rows(count) if stream.binary else self._text_rows(count):
                self._add_tagged(kind_of(number), np.array(run))
        stream.finish()

    def _read_element_data(self) -> None:
        """Read an array on the elements, if it is one in which scikit-fem keeps a name."""
        stream = self._stream
        if not re.match(rb'\s*1\s+"skfem:', stream.text()[:40]):
            return
        (name,), _, integers = ([stream.line() for _ in range(stream.count_on_a_line())] for _ in range(3))
        numbers, values = stream.table(int(integers[2]), ("i", 1), ("d", 1))
        self.skfem_arrays[name.decode().strip('"')] = values[np.argsort(numbers[:, 0]), 0]

    def _binary_rows(self, count: int) -> list[tuple[int, list[list[int]]]]:
        runs: list[tuple[int, list[list[int]]]] = []
        while count > 0:
            number, following, tags = self._stream.take("i", 3)
            for row in self._stream.table(following, ("i", 1 + tags + kind_of(number).nodes))[0].tolist():
                _append(runs, number, row[1 : 1 + tags], row[1 + tags :])
            count -= max(following, 1)
        return runs

    def _text_rows(self, count: int) -> list[tuple[int, list[list[int]]]]:
        """Return so many elements of an old text file, in runs of one type."""
        runs: list[tuple[int, list[list[int]]]] = []
        numbers = whole(self._stream.rest()).tolist()
        place = 0
        for _ in range(count):
            number = numbers[place + 1]
            first_tag = place + (2 if self._version == 1 else 3)
            first_node = first_tag + (3 if self._version == 1 else max(0, numbers[place + 2]))
            place = first_node + kind_of(number).nodes
            _append(runs, number, numbers[first_tag:first_node], numbers[first_node:place])
        self._stream.take("i", place)
        return runs

    def _add_tagged(self, kind: Kind, rows: Array) -> None:
        """Add elements whose `rows` each hold a group, an entity and the nodes. One in several groups is repeated."""
        pairs, which = np.unique(abs(rows[:, :2]), axis=0, return_inverse=True)
        keys = [self._keys.setdefault((group, entity), len(self._keys)) for group, entity in pairs.tolist()]
        block = _Block(kind, rows[:, 2:], np.array(keys)[which.ravel()])
        for key, (group, entity) in zip(keys, pairs.tolist(), strict=True):
            self.entities[block.dimension, key] = _Entity(entity, [group] if group else [])
        self.blocks.append(block)

    def entity(self, dimension: int, key: int) -> _Entity:
        """Return an entity's record. One that the file does not list has no groups."""
        return self.entities.get((dimension, key), _Entity(key, []))


def _append(runs: list[tuple[int, list[list[int]]]], number: int, tags: list[int], nodes: list[int]) -> None:
    if not runs or runs[-1][0] != number:
        runs.append((number, []))
    runs[-1][1].append([*tags, 0, 0][:2] + nodes)


def _names_by_entity(parser: _Parser, dimension: int) -> dict[int, list[str]]:
    """Return the names of each entity's physical groups. A group with no name goes by its number.

    Where a dimension has no groups, the entities go by their own numbers.
    """
    keys = {
        key for block in parser.blocks if block.dimension == dimension for key in np.unique(block.entities).tolist()
    }
    entities = {key: parser.entity(dimension, key) for key in keys}
    if any(entity.groups for entity in entities.values()):
        return {
            key: [parser.names.get((dimension, group), str(group)) for group in entity.groups]
            for key, entity in entities.items()
        }
    if dimension == parser.dimension - 1 and keys and any(named == dimension for named, _ in parser.names):
        warn(
            "The mesh names groups of boundaries, but no element is in one, as when version 2.2 is saved with SaveAll. "
            "They go by their numbers. Save it as version 4.1 to keep the names."
        )
    return {key: [str(entity.number)] for key, entity in entities.items() if entity.number}


def read_gmsh(data: bytes) -> MeshFile:
    """Read a mesh in Gmsh's .msh format."""
    parser = _Parser(Stream(data))
    parser.parse()
    numbering = Numbering(np.concatenate(parser.numbers), "node")
    names = {dimension: _names_by_entity(parser, dimension) for dimension in (1, 2, 3)}
    blocks = [
        Elements(
            corners=block.kind.corners,
            order=block.kind.order,
            nodes=numbering.rows(block.nodes),
            groups=named_groups(block.entities, names[block.dimension]),
            spans=block.kind.spans,
        )
        for block in parser.blocks
        if block.dimension >= parser.dimension - 1
    ]
    if parser.skfem_arrays:  # It writes one block of cells.
        blocks = [*blocks[:-1], *with_skfem_groups(blocks[-1], parser.skfem_arrays)]
    return MeshFile(np.vstack(parser.points), blocks, {})
