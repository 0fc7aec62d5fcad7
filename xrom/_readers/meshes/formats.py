"""Telling a mesh file's format from its content, and what to say of the formats that xrom does not read."""

import re
from enum import Enum

from ..._errors import XromError
from ..._runtime.files import as_text

_HEAD = 2**18  # bytes that are looked at
_HDF5 = b"\x89HDF\r\n\x1a\n"


class Format(Enum):
    """A format that xrom reads. Its value is its name in a sentence."""

    GMSH = "a Gmsh"
    FLUENT = "a Fluent"
    OPENFOAM = "an OpenFOAM"
    CGNS = "a CGNS"
    EXODUS = "an Exodus"
    UNV = "a UNV"
    MEDIT = "a Medit"
    GAMBIT = "a Gambit"
    NASTRAN = "a Nastran"
    COMSOL = "a COMSOL"
    ABAQUS = "an Abaqus"
    MED = "a MED"
    SU2 = "an SU2"
    VTU = "a VTU"
    VTK = "a VTK"
    XDMF = "an XDMF"
    FENICS = "a FEniCS XML"


READ = f"xrom reads {', '.join(kind.value.partition(' ')[2] for kind in Format)}."
BY_SUFFIX = {
    **{".inp": Format.ABAQUS, ".su2": Format.SU2, ".vtu": Format.VTU, ".xdmf": Format.XDMF, ".xmf": Format.XDMF},
    **{".xml": Format.FENICS, ".bdf": Format.NASTRAN, ".nas": Format.NASTRAN},
}
"""What is tried on a file whose start tells nothing."""

_LINE = r"(?m)^[ \t]*+"
_STARTS = {
    Format.VTK: r"(?i)\A\s*+# vtk DataFile",
    Format.VTU: r"<VTKFile",
    Format.XDMF: r"<Xdmf",
    Format.FENICS: r"<dolfin|<mesh\s+celltype",
    Format.GMSH: rf"{_LINE}\$(MeshFormat|NOD|Nodes)[ \t]*+$",
    Format.FLUENT: r"\A\s*+\(\s*+\d++[\s(\"]",
    Format.GAMBIT: rf"{_LINE}(\*\* GAMBIT NEUTRAL FILE|CONTROL INFO)",
    Format.OPENFOAM: rf"{_LINE}FoamFile\b",
    Format.MEDIT: rf"(?i){_LINE}MeshVersionFormatted\b",
    Format.COMSOL: rf"{_LINE}(# Created by COMSOL|3 obj\b)",
    Format.UNV: r"\A\s*+-1[ \t]*+\n\s*+\d++b?\s",
    Format.SU2: rf"{_LINE}NDIME[ \t]*+=",
    Format.ABAQUS: rf"(?i){_LINE}\*(node|heading|part|element|include)[ \t]*+(,|$)",
    Format.NASTRAN: rf"(?i){_LINE}(BEGIN[ \t]+BULK|(GRID|CHEXA|CTETRA|CPENTA|CTRIA3|CQUAD4)\*?[ \t,]++\d)",
}

_MESH_IT = "a geometry, not yet a mesh. Mesh it, as with `gmsh FILE -3 -o mesh.msh`, or -2 for a plane one."
_SURFACE = "a surface, not yet a mesh of what lies within it. Mesh that with a program such as Gmsh."
_OTHERS = {  # What the start of a file in each looks like, and what the file then is
    r"(?s)\A.{4}ADF Database": "CGNS in ADF, which xrom does not read. Convert it: `cgnsconvert -h OLD NEW`.",
    r"\A\s*+ISO-10303-21": f"STEP: {_MESH_IT}",
    r"\A.{72}S[ 0]{6}1\n": f"IGES: {_MESH_IT}",
    r"CASCADE Topology V": f"BREP: {_MESH_IT} The file's name must end in .brep.",
    rf"{_LINE}(SetFactory\(|(Point|Line|Box|Rectangle|Cylinder)[ \t]*+\(\w++\)[ \t]*+=)": f"a Gmsh script: {_MESH_IT}",
    r"\A\s*+(999\n.*\n\s*+)?0\n\s*+SECTION": "DXF: a geometry, not yet a mesh. Mesh it with its own program.",
    r"\A\s*+solid\b.*\s++facet normal": f"STL: {_SURFACE}",
    r"\Aply\n": f"PLY: {_SURFACE}",
    r"\A\s*+OFF\s": f"OFF: {_SURFACE}",
    rf"{_LINE}v( ++[-+.\deE]++){{3}}": f"OBJ: {_SURFACE}",
    rf"{_LINE}mesh3d\s++dimension": "Netgen's own format, which xrom does not read. Export it as `Gmsh2 Format`.",
    rf"(?i){_LINE}(NBLOCK,|/PREP7|N,\s*+\d++\s*+,)": (
        "an ANSYS input file, which xrom does not read. If it has N and EN commands, `ansysToFoam FILE` converts it."
    ),
    rf"(?i){_LINE}(#!TDV|VARIABLES[ \t]*+=)": f"Tecplot's data, which xrom does not read. {READ}",
    r"(?i)\A(C|Fortran) Binary|\Aformat\s++type:\s*+ensight": f"EnSight's data, which xrom does not read. {READ}",
    r"\APROSTAR_": "a STAR-CD mesh, which xrom does not read. `star4ToFoam NAME` converts it.",
    r"\A(PK\x03\x04|BZh\d|.7zXZ\x00|7z.{2}'\x1c)|(?s:\A.{257}ustar)": (
        "an archive. Unpack it, and name the mesh that is in it. Only gzip is unpacked for you."
    ),
}
_OTHER_SUFFIXES = {  # These have no mark of their own.
    **dict.fromkeys(
        (".node", ".ele"), "TetGen's or Triangle's format, which xrom does not read. `tetgen -rg NAME` writes Medit's."
    ),
    **dict.fromkeys(
        (".xyz", ".p3d", ".x"), "Plot3D, which xrom does not read. `plot3dToFoam -noBlank FILE` converts it."
    ),
    ".mphbin": "COMSOL's binary format, which xrom does not read. Export the mesh as .mphtxt.",
    ".geo": f"a Gmsh script: {_MESH_IT}",
}


def _in_hdf5(data: bytes) -> Format:
    from . import hdf5
    from .elements import damage_reported

    with damage_reported("an HDF5"), hdf5.opened(data) as root:
        names = set(root)
    if "ENS_MAA" in names:
        return Format.MED
    if names & {"CGNSLibraryVersion", " hdf5version"}:
        return Format.CGNS
    if names & {"num_dim", "coordx", "coord"}:
        return Format.EXODUS
    if "meshes" in names:
        raise XromError("It is in Fluent's HDF5 format, which xrom does not read. Write it as .msh or .cas.")
    if "VTKHDF" in names:
        raise XromError("It is VTKHDF, which xrom does not read. Save it as .vtu.")
    raise XromError(
        "It is an HDF5 file in none of the formats CGNS, Exodus and MED. If an .xdmf goes with it, name that."
    )


def _is_binary_stl(data: bytes) -> bool:
    return len(data) > 84 and len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")


def format_of(data: bytes, suffix: str) -> Format | None:
    """Return the format of a file with this content, if that tells. One that xrom does not read is an error."""
    if not data.strip():
        raise XromError("It is empty, so its saving may have been cut short. Save the mesh again.")
    if any(data[place : place + 8] == _HDF5 for place in (0, 512, 1024, 2048)):
        return _in_hdf5(data)
    if data[:3] == b"CDF" and data[3:4] in b"\1\2\5":
        return Format.EXODUS
    if re.match(rb"(\x00{3})?\x01\x00{3}[\x01-\x04]\x00{3}\x03", data):
        return Format.MEDIT
    head = data[:_HEAD]
    texts = (head.decode("latin-1").replace("\r\n", "\n"), as_text(head, "replace"))  # It may be binary, or UTF-16.
    for text in texts[::-1]:
        found = {kind: match.start() for kind, pattern in _STARTS.items() if (match := re.search(pattern, text))}
        if found:
            return min(found, key=found.__getitem__)
    if _is_binary_stl(data):
        raise XromError(f"It is STL: {_SURFACE}")
    for pattern, what in _OTHERS.items():
        if any(re.search(pattern, text) for text in texts):
            raise XromError(f"It is {what}")
    if suffix in _OTHER_SUFFIXES:
        raise XromError(f"By its name it is {_OTHER_SUFFIXES[suffix]}")
    return None
