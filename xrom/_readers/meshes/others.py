"""SU2 and VTK meshes, through meshio."""

import contextlib
import importlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError, listing
from ..._runtime.files import read_text
from ..._types import Array
from .elements import LINE, QUADRILATERAL, TRIANGLE, Elements, MeshFile, damage_reported, named_groups, unsupported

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
_MARKER_ARRAYS = ("su2:tag", "gmsh:physical", "CellEntityIds", "name_to_read")
_OTHER_ARRAYS = re.compile(r"vtk|gmsh:|.*(partition|rank|global|original)", re.IGNORECASE)


def _quietly(read: Any, file: Path) -> Any:
    """Return what one of meshio's readers makes of a `file`, without the remarks that it prints."""
    with contextlib.redirect_stderr(io.StringIO()):
        try:
            return read(str(file))
        except KeyError as error:
            if error.args not in (("wedge15",), ("pyramid13",)):
                raise
            raise XromError(
                "meshio cannot read its curved prisms or pyramids. Save it as .msh, .med or .inp."
            ) from None


def read_with_meshio(file: Path, module: str) -> MeshFile:
    """Read a mesh by the `module` of meshio that knows its format."""
    with damage_reported(f"a {module.upper()}"):
        return from_meshio(_quietly(importlib.import_module(f"meshio.{module}").read, file))


def read_su2(file: Path) -> MeshFile:
    """Read an SU2 mesh.

    meshio drops the markers' names, and reads only clean text. So it gets a copy with numbered markers.
    """
    from meshio import su2

    names: list[str] = []
    with damage_reported("an SU2"), tempfile.TemporaryDirectory() as folder:
        lines = []
        for line in read_text(file).split("\n"):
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
        copy = Path(folder, "copy.su2")
        copy.write_text("".join(lines), "ascii", errors="replace", newline="\n")
        mesh = _quietly(su2.read, copy)
        said = sum(int(line.partition("=")[2]) for line in lines if line.startswith(("NELEM=", "MARKER_ELEMS=")))
        if said != sum(map(len, mesh.cells)) or f"NMARK={len(names)}\n" not in lines:
            raise ValueError("it holds less than it says")
        return from_meshio(mesh, {number: [name] for number, name in enumerate(names, 1)})


def _markers(mesh: Any) -> list[Array]:
    """Return each block's tags, from the one array of whole numbers that holds them."""
    arrays = {name: [np.ravel(part) for part in parts] for name, parts in mesh.cell_data.items()}
    for name in _MARKER_ARRAYS:
        if name in arrays:
            return arrays[name]
    names = [
        name
        for name, parts in arrays.items()
        if not _OTHER_ARRAYS.match(name)
        and all(
            len(part) == len(block) and (part == part.round()).all()
            for part, block in zip(parts, mesh.cells, strict=True)
        )
    ]
    if len(names) > 1:
        raise XromError(f"Any of its arrays {listing(names)} may hold the markers. Keep one.")
    return arrays[names[0]] if names else [np.zeros(0, dtype=int)] * len(mesh.cells)


def from_meshio(mesh: Any, known: dict[int, list[str]] | None = None) -> MeshFile:
    """Return a mesh that meshio read. A tag goes by its number, unless its name is `known` or is in the file."""
    blocks = []
    for block, tags in zip(mesh.cells, _markers(mesh), strict=True):
        if block.dim == 0:
            continue
        if block.type not in _KINDS:
            raise unsupported(f"{block.type} cells")
        names = dict(known or {})
        if known is None:
            names = {int(tag): [str(int(tag))] for tag in np.unique(tags)}
        for name, entry in mesh.field_data.items():
            if np.shape(entry) == (2,) and entry[1] == block.dim:
                names[int(entry[0])] = [name]
        corners, order = _KINDS[block.type]
        spans = elements_3d.VTK[corners] if block.dim == 3 else ()
        blocks.append(Elements(corners, order, block.data.astype(np.int64), named_groups(tags, names), spans))
    return MeshFile(np.asarray(mesh.points, dtype=float), blocks, {})
