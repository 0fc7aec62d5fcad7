"""VTK's unstructured grids in XML. meshio lacks LZ4, and polyhedra among other cells, and unpacks without a limit."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from ..._errors import XromError
from ..._numerics.lists import Lists, rows_by_tag
from ..._types import Array
from .elements import Block, MeshFile, Polygons, Polyhedra, mesh_file, tagged_groups, unsupported
from .joining import joined
from .layouts import BY_DIMENSION, VTK_CELLS, arranged
from .markers import marker_array, with_skfem_groups
from .numbers import check_length, record_starts, whole
from .roles import Roles
from .vtu_arrays import VtuArrays

_POINTS = (0, 1, 2)
_POLYGON = 7
_POLYHEDRON = 42
_DIMENSIONS = {  # by VTK's number for a kind of cell. Lagrange cells are read up to second order.
    **dict.fromkeys((3, 21, 68), 1),
    **dict.fromkeys((5, 8, 9, 22, 23, 28, 34, 69, 70), 2),
    **dict.fromkeys((10, 11, 12, 13, 14, 24, 25, 26, 27, 29, 32, 71), 3),
}
_LEXICAL = {8: "0 1 3 2", 11: "0 1 3 2 4 5 7 6"}  # pixels and voxels
_LAYOUTS = BY_DIMENSION | {3: VTK_CELLS}


def _polyhedra(cells: dict[str, Array], rows: Array, groups: dict[str, Array]) -> Polyhedra:
    """Return the polyhedra with these `rows`, from the arrays of the `cells`."""
    if "polyhedron_to_faces" in cells:  # since VTK 9.4
        faces = Lists(cells["face_connectivity"], np.diff(cells["face_offsets"], prepend=0))
        own = Lists(cells["polyhedron_to_faces"], np.diff(cells["polyhedron_offsets"], prepend=0)).take(rows)
        if own.values.min() < 0 or np.bincount(own.values.clip(max=len(faces))).max() > 2:
            raise ValueError("its polyhedra do not fit its faces")
        return Polyhedra(faces.take(own.values), own.sizes, groups)
    stream = cells["faces"]  # Each cell has its count of faces, and each face its count of corners.
    ends = cells["faceoffsets"][rows]
    firsts = np.append(0, ends[:-1])
    counts = stream[firsts]
    numbers = np.delete(stream, firsts)
    starts = record_starts(numbers, lambda view, at: 1 + view[at], int(counts.sum()))
    return Polyhedra(Lists.cut_from(numbers, starts + 1, numbers[starts]), counts, groups)


def _blocks(cells: dict[str, Array], arrays: dict[str, Array], names: dict[str, Array]) -> Iterator[Block]:
    """Yield the cells of each kind. The markers are in one of the `arrays`, and may have `names`."""
    nodes = Lists(cells["connectivity"], np.diff(cells["offsets"], prepend=0))
    check_length("types of cells", len(cells["types"]), len(nodes))
    marker = marker_array(arrays)

    def groups(rows: Array, dimension: int) -> dict[str, Array]:
        known = {int(entry[0]): name for name, entry in names.items() if entry[1] == dimension}
        return {} if marker is None else tagged_groups(whole(arrays[marker][rows]), known)

    for kind, rows in rows_by_tag(cells["types"]).items():
        if kind == _POLYHEDRON:
            yield _polyhedra(cells, rows, groups(rows, 3))
        elif kind == _POLYGON:
            yield Polygons(nodes.take(rows), groups(rows, 2))
        elif kind not in _POINTS:
            for alike, table in nodes.take(rows).by_size():
                dimension = _DIMENSIONS.get(kind, 0)
                if table.shape[1] not in _LAYOUTS.get(dimension, ()) or (kind == 71 and table.shape[1] not in (4, 10)):
                    raise unsupported(f"VTK's cells of type {kind} with {table.shape[1]} nodes")
                layout = _LEXICAL.get(kind) or _LAYOUTS[dimension][table.shape[1]]
                block = arranged(table, layout, dimension, groups(rows[alike], dimension))
                yield from with_skfem_groups(block, {name: values[rows[alike]] for name, values in arrays.items()})


def _single_numbers(reader: VtuArrays, parent: Element, path: str, count: int) -> dict[str, Array]:
    """Return the arrays at a `path` that have `count` single numbers. Vectors and texts are not read."""
    arrays = {
        element.get("Name", ""): reader.read(element)
        for element in parent.findall(path)
        if element.get("NumberOfComponents") in (None, "", "1") and element.get("type") not in ("String", "Bit")
    }
    return {name: values for name, values in arrays.items() if len(values) == count}


def _piece(reader: VtuArrays, piece: Element, names: dict[str, Array]) -> MeshFile:
    (coordinates,) = piece.findall("Points/DataArray")
    points = reader.read(coordinates).astype(float).reshape(int(piece.attrib["NumberOfPoints"]), -1)
    cells = {element.attrib["Name"]: whole(reader.read(element)) for element in piece.findall("Cells/DataArray")}
    check_length("cells", len(cells["types"]), int(piece.attrib["NumberOfCells"]))
    arrays = _single_numbers(reader, piece, "CellData/DataArray", len(cells["types"]))
    return mesh_file(points, list(_blocks(cells, arrays, names)), {}, Roles())


def read_vtu(data: bytes) -> MeshFile:
    """Read a mesh in VTK's .vtu format."""
    reader = VtuArrays(data)
    if (kind := reader.root.get("type", "")) != "UnstructuredGrid":
        raise XromError(
            f"It is VTK's {kind[:40]}, and xrom reads only an unstructured grid in one file. Pass it through VTK's "
            "vtkAppendFilter, which is Append Datasets in ParaView, and save that as .vtu."
        )
    names = _single_numbers(reader, reader.root, "*/FieldData/DataArray", 2)  # as meshio keeps Gmsh's
    pieces = [piece for piece in reader.root.iter("Piece") if int(piece.attrib["NumberOfCells"])]
    if not pieces:
        raise ValueError("it has no cells")
    return joined([_piece(reader, piece, names) for piece in pieces])
