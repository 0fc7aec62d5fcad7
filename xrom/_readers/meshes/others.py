"""SU2's and VTK's older format, through meshio."""

import contextlib
import io
import math
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError
from ..._numerics.lists import Lists
from ..._runtime.files import as_text
from .elements import (
    LINE,
    QUADRILATERAL,
    TRIANGLE,
    Block,
    Elements,
    MeshFile,
    Polygons,
    mesh_file,
    tagged_groups,
    unsupported,
)
from .markers import marker_array, with_skfem_groups
from .numbers import check_length, whole
from .roles import Roles

_KINDS = {
    "line": (LINE, 1),
    "line3": (LINE, 2),
    "triangle": (TRIANGLE, 1),
    "triangle6": (TRIANGLE, 2),
    "quad": (QUADRILATERAL, 1),
    "quad8": (QUADRILATERAL, 2),
    "quad9": (QUADRILATERAL, 2),
    "tetra": (elements_3d.TETRAHEDRON, 1),
    "tetra10": (elements_3d.TETRAHEDRON, 2),
    "pyramid": (elements_3d.PYRAMID, 1),
    "pyramid14": (elements_3d.PYRAMID, 2),
    "wedge": (elements_3d.PRISM, 1),
    "wedge18": (elements_3d.PRISM, 2),
    "hexahedron": (elements_3d.HEXAHEDRON, 1),
    "hexahedron20": (elements_3d.HEXAHEDRON, 2),
    "hexahedron27": (elements_3d.HEXAHEDRON, 2),
}
_SU2_COUNTS = ("NPOIN=", "NELEM=", "MARKER_ELEMS=", "NDIME=")
_MOST_POINTS_OF_A_GRID = 2**22  # A regular grid does not list them.
_VTK_COUNTS = re.compile(
    rb"(?mi)^[ \t]*+(?:(?:POINTS|CELLS|CELL_TYPES|[XYZ]_COORDINATES|POINT_DATA|CELL_DATA)((?:[ \t]++\d++)++)"
    rb"|(?:DIMENSIONS|[^\s\d]\S{0,99}+)((?:[ \t]++\d++){2,3})[ \t]*+[a-z_\d]*+\r?$)"
)


def _quietly(read: Any, file: Path) -> Any:
    """Return what one of meshio's readers makes of a `file`, without the remarks that it prints."""
    with contextlib.redirect_stderr(io.StringIO()):
        try:
            return read(str(file))
        except KeyError as error:
            if error.args not in (("wedge15",), ("pyramid13",)):
                raise
            raise XromError(
                "meshio cannot read its curved prisms or pyramids. Save it as .vtu, .msh, .med or .inp."
            ) from None


def read_vtk(data: bytes) -> MeshFile:
    """Read a mesh in VTK's older format."""
    from meshio import vtk

    if b"BINARY" not in data[:1024].upper():
        data = as_text(data, "replace").strip("\x1a \t\n").encode() + b"\n"
    if re.search(rb"(?i)DATASET\s++POLYDATA", data[:1024]):
        raise XromError(
            "It is VTK's PolyData, and xrom reads only grids. Pass it through VTK's vtkAppendFilter, which is Append "
            "Datasets in ParaView, and save that as .vtu."
        )
    for sizes, factors in _VTK_COUNTS.findall(data):  # meshio takes room for as many numbers as a header says.
        counts = [int(count) for count in sizes.split()] or [math.prod(map(int, factors.split()))]
        if max(counts) > max(len(data), _MOST_POINTS_OF_A_GRID):
            raise ValueError("it holds less than it says")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy.vtk")
        copy.write_bytes(data)
        mesh = _quietly(vtk.read, copy)
    if said := re.search(rb"(?mi)^[ \t]*+CELL_TYPES[ \t]++(\d++)", data):
        check_length("cells", sum(map(len, mesh.cells)), int(said[1]))
    return from_meshio(mesh)


def read_su2(data: bytes) -> MeshFile:
    """Read an SU2 mesh.

    meshio drops the markers' names, and reads only clean text. So it gets a copy with numbered markers.
    """
    from meshio import su2

    names: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for line in as_text(data).rstrip("\x1a").split("\n"):
            key, equals, value = (part.strip() for part in line.partition("%")[0].partition("="))
            if key == "NZONE" and int(value) > 1:
                raise XromError("It has several zones, and that is not supported. Save the fluid's alone.")
            if key == "MARKER_TAG":
                names.append(value.strip("\"'"))
                value = str(len(names))
            if key:
                lines.append(f"{key}{equals}{value}\n")
        if not any(line.startswith("NPOIN=") for line in lines):
            raise ValueError("it has no points")
        counts = [line.partition("=")[2].split()[0] for line in lines if line.startswith(_SU2_COUNTS)]
        if not all(0 <= int(count) <= len(lines) for count in counts):
            raise ValueError("it holds less than it says")
        copy = Path(folder, "copy.su2")
        copy.write_text("".join(lines), "ascii", errors="replace", newline="\n")
        mesh = _quietly(su2.read, copy)
        said = sum(int(line.partition("=")[2]) for line in lines if line.startswith(("NELEM=", "MARKER_ELEMS=")))
        if said != sum(map(len, mesh.cells)) or f"NMARK={len(names)}\n" not in lines:
            raise ValueError("it holds less than it says")
        return from_meshio(mesh, dict(enumerate(names, 1)))


def from_meshio(mesh: Any, known: dict[int, str] | None = None) -> MeshFile:
    """Return a mesh that meshio read. A tag goes by its number, unless its name is `known` or is in the file."""
    counts = [len(block) for block in mesh.cells]
    arrays = {name: np.concatenate([np.ravel(part) for part in parts]) for name, parts in mesh.cell_data.items()}
    arrays = {name: values for name, values in arrays.items() if len(values) == sum(counts)}
    marker = marker_array(arrays)
    blocks: list[Block] = []
    for block, end in zip(mesh.cells, np.cumsum(counts), strict=True):
        if block.dim == 0:
            continue
        own = {name: values[end - len(block) : end] for name, values in arrays.items()}
        in_the_file = {
            int(entry[0]): name
            for name, entry in mesh.field_data.items()
            if np.shape(entry) == (2,) and entry[1] == block.dim
        }
        groups = {} if marker is None else tagged_groups(whole(own[marker]), known or in_the_file)
        if known is not None and block.dim == mesh.points.shape[1]:  # SU2 has no regions.
            groups = {}
        nodes = whole(np.asarray(block.data))
        if block.type == "polygon":
            blocks.append(Polygons(Lists.of_rows(nodes), groups))
        elif block.type in _KINDS:
            corners, order = _KINDS[block.type]
            spans = elements_3d.VTK[corners] if block.dim == 3 else ()
            blocks += with_skfem_groups(Elements(corners, order, nodes, groups, spans), own)
        elif block.type.startswith("polyhedron"):
            raise XromError("xrom reads polyhedra from VTK's .vtu, and not from this format. Save it as that.")
        else:
            raise unsupported(f"{block.type} cells")
    return mesh_file(np.asarray(mesh.points, dtype=float), blocks, {}, Roles())
