"""Mesh files of several formats, as their points, elements and groups."""

from pathlib import Path

from ..._errors import XromError
from .elements import MeshFile

MAX_BYTES = 2**29
_MESHIO = {".vtu": "vtu", ".vtk": "vtk"}
_UNSUPPORTED = {
    **dict.fromkeys((".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".dxf"), "a geometry, not yet a mesh"),
    **dict.fromkeys((".cas", ".cgns", ".unv", ".foam", ".stl", ".exo", ".bdf", ".nas"), "in an unsupported format"),
}


def read_mesh_file(file: Path, markers: Path | None = None) -> MeshFile:
    """Read a mesh file in the format of its suffix, or else in Gmsh's. `markers` is FEniCS's file of facet tags."""
    from . import abaqus, fenics, gmsh, med, others

    suffix = file.suffix.lower()
    if file.stat().st_size > MAX_BYTES:
        raise XromError(f"It is over the limit of {MAX_BYTES:,} bytes for a mesh file. Use a coarser mesh.")
    if suffix in _UNSUPPORTED:
        raise XromError(f"It is {_UNSUPPORTED[suffix]}. Open it in Gmsh, and save a mesh as .msh.")
    if suffix in (".xdmf", ".xmf"):
        return fenics.read_xdmf(file, markers)
    if suffix == ".xml":
        return fenics.read_xml(file, markers)
    if markers is not None:
        raise XromError("A separate file of markers goes only with an XDMF or XML mesh. Leave it out.")
    if suffix == ".inp":
        return abaqus.read_abaqus(file)
    if suffix == ".med":
        return med.read_med(file)
    if suffix == ".su2":
        return others.read_su2(file)
    return others.read_with_meshio(file, _MESHIO[suffix]) if suffix in _MESHIO else gmsh.read_gmsh(file)
