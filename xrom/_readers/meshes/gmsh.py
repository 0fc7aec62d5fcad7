"""Gmsh meshes, through meshio."""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import XromError, listing
from .._files import detect_encoding
from .._types import Array

_SURFACES = ("triangle", "triangle6", "quad", "quad8", "quad9")
_NO_GROUPS = (
    "It has no physical groups of curves. In Gmsh, give each boundary a Physical Curve and each region a "
    "Physical Surface, and save without Mesh.SaveAll."
)


class MeshArrays(NamedTuple):
    """A mesh as its file lists it."""

    points: Array  # (points, 3)
    cells: Array  # (cells, nodes)
    boundaries: dict[str, Array]  # (edges, 2)
    regions: dict[str, Array]  # cell numbers


def read_gmsh(file: Path) -> MeshArrays:
    return _convert(_parse(file))


def _parse(file: Path) -> Any:
    from meshio import gmsh

    with file.open("rb") as stream:
        head = stream.read(256)
    words = head.partition(b"$MeshFormat")[2].split()
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as complaints:
            if words[1:2] != [b"1"]:  # A text file may have been through an editor; meshio reads only clean UTF-8.
                text = file.read_text(detect_encoding(file) or "cp1252")
                file = Path(folder, "clean.msh")
                file.write_text(
                    "".join(f"{line}\n" for line in map(str.strip, text.split("\n")) if line), "utf-8", newline="\n"
                )
            mesh = gmsh.read(file)
        if "not closed" in complaints.getvalue():
            raise ValueError("a section does not end")
        return mesh
    except Exception as error:  # meshio fails in many ways on a damaged file.
        if "Incompatible cell data" in str(error):
            raise XromError("Only some of its elements are in physical groups. Save it without Mesh.SaveAll.") from None
        raise XromError(
            f"It is not a Gmsh mesh, or is damaged or cut short ({str(error) or type(error).__name__}). "
            "Save it from Gmsh as version 2.2 or 4.1, without parametric coordinates."
        ) from None


def _groups(mesh: Any, dimension: int) -> tuple[list[Array], dict[str, Array]]:
    """The blocks of elements of one dimension, and each physical group's elements, counted through them."""
    names = {int(tag): name for name, (tag, dim) in mesh.field_data.items() if dim == dimension}
    blocks, members, offset = [], dict[str, list[Array]](), 0
    for number, block in enumerate(mesh.cells):
        if block.dim != dimension:
            continue
        tags = mesh.cell_data["gmsh:physical"][number] if "gmsh:physical" in mesh.cell_data else np.zeros(0)
        for tag in np.unique(tags[tags != 0]).tolist():
            members.setdefault(names.get(tag, str(tag)), []).append(offset + np.flatnonzero(tags == tag))
        for name in names.values():  # In version 4.1 an entity's further groups are only here.
            if name in mesh.cell_sets and len(found := mesh.cell_sets[name][number]):
                members.setdefault(name, []).append(offset + found.astype(np.int64))
        blocks.append(block.data)
        offset += len(block.data)
    return blocks, {name: np.concatenate(parts) for name, parts in members.items()}


def _convert(mesh: Any) -> MeshArrays:
    if solids := sorted({block.type for block in mesh.cells if block.dim == 3}):
        raise XromError(f"It is a 3-D mesh (it has {listing(solids)} cells). Only 2-D meshes work.")
    kinds = sorted({block.type for block in mesh.cells if block.dim == 2})
    if not kinds:
        raise XromError("It has no triangles or quadrilaterals. Add a Physical Surface, and mesh in 2-D.")
    if len(kinds) > 1:
        raise XromError(f"It is a mixed mesh, of {listing(kinds)} cells. Use one kind throughout.")
    if kinds[0] not in _SURFACES:
        raise XromError(f"It has {kinds[0]} cells. Use first or second order.")
    lines, curves = _groups(mesh, 1)
    if not curves:
        raise XromError(_NO_GROUPS)
    blocks, surfaces = _groups(mesh, 2)
    # Version 2.2 repeats a cell for each group that it is in.
    cells = np.concatenate(blocks)
    _, first, same = np.unique(np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))[same.ravel()]
    edges = np.concatenate([block[:, :2] for block in lines])
    return MeshArrays(
        points=mesh.points,
        cells=cells[np.sort(first)],
        boundaries={name: edges[members] for name, members in curves.items()},
        regions={name: number[members] for name, members in surfaces.items()},
    )
