"""Mesh files of many formats, as their points, elements and groups."""

from pathlib import Path

from ..._errors import XromError
from .content import Allowance
from .elements import DamagedMeshError, MeshFile, damage_reported
from .formats import BY_SUFFIX, READ, Format, format_of

_FOAM_SUFFIXES = (".foam", ".openfoam")  # Such a file is empty, and stands for the case that it is in.


def read_mesh_file(path: Path, markers: Path | None = None) -> MeshFile:
    """Read a mesh in the format that its content shows. `markers` is FEniCS's file of facet tags."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if path.is_dir() or suffix in _FOAM_SUFFIXES:
        return _read(Format.OPENFOAM, b"", path, markers)
    data = Allowance().read(path)
    if kind := format_of(data, suffix):
        return _read(kind, data, path, markers)
    try:
        return _read(BY_SUFFIX.get(suffix, Format.GMSH), data, path, markers)
    except DamagedMeshError:
        raise XromError(f"It does not start as any mesh that xrom knows. {READ}") from None


def _read(kind: Format, data: bytes, path: Path, markers: Path | None) -> MeshFile:
    """Read the `data` of the file at a `path`, which is in a known format."""
    from . import (
        abaqus,
        cgns,
        comsol,
        exodus,
        fenics,
        fluent,
        foam,
        gambit,
        gmsh,
        med,
        medit,
        nastran,
        others,
        unv,
        vtu,
    )

    if markers is not None and kind not in (Format.XDMF, Format.FENICS):
        raise XromError("A separate file of markers goes only with an XDMF or XML mesh. Leave it out.")
    readers = {
        Format.GMSH: gmsh.read_gmsh,
        Format.FLUENT: fluent.read_fluent,
        Format.OPENFOAM: lambda _: foam.read_foam(path if path.is_dir() else path.parent),
        Format.CGNS: cgns.read_cgns,
        Format.EXODUS: exodus.read_exodus,
        Format.UNV: unv.read_unv,
        Format.MEDIT: medit.read_medit,
        Format.GAMBIT: gambit.read_gambit,
        Format.NASTRAN: lambda data: nastran.read_nastran(data, path),
        Format.COMSOL: comsol.read_comsol,
        Format.ABAQUS: abaqus.read_abaqus,
        Format.MED: med.read_med,
        Format.SU2: others.read_su2,
        Format.VTU: vtu.read_vtu,
        Format.VTK: others.read_vtk,
        Format.XDMF: lambda _: fenics.read_xdmf(path, markers),
        Format.FENICS: lambda _: fenics.read_xml(path, markers),
    }
    with damage_reported(kind.value):
        return readers[kind](data)
