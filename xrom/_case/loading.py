"""From the readers' plain data to a mesh, and to the arguments of a problem."""

from pathlib import Path
from typing import Any

from .._errors import XromError, at_key, brief, check_choice, check_table
from .._files import StrPath, readable
from .._readers.casefile import read_case_file
from .._readers.gmsh import read_gmsh
from .cavity import cavity_sections
from .mesh import Mesh
from .rectangle import rectangle

_SECTIONS = ("mesh", "parameters", "viscosity", "boundary", "force", "outputs")
_MESH_KEYS = {"file": (), "cavity": ("n", "blocks"), "rectangle": ("x", "y", "cells", "shape")}


def read_mesh(path: StrPath) -> Mesh:
    """Read a 2-D Gmsh file of version 2.2 or 4.1. A physical group with no name goes by its number."""
    file = readable(path, "mesh file")
    with at_key(str(file)):
        arrays = read_gmsh(file)
        return Mesh.from_arrays(arrays.points, arrays.cells, arrays.boundaries, arrays.regions)


def case_arguments(file: Path) -> dict[str, Any]:
    """A case file as the arguments of `xrom.Problem`."""
    text, sections = read_case_file(file)
    for name in sections:
        check_choice("section", name, _SECTIONS)
    if "mesh" not in sections:
        raise XromError('There is no [mesh] section. Add one, with file = "name.msh".')
    with at_key("[mesh]"):
        defaults = _mesh_section(check_table("It", sections.pop("mesh")), file.parent)
    if "viscosity" in sections:  # The cavity's nu1, nu2, ... go with its own viscosity.
        defaults.pop("parameters", None)
    return {"viscosity": {}, "boundary": {}, **defaults, **sections, "description": text}


def _mesh_section(entries: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The mesh, and any sections that come with it."""
    for key in entries:
        check_choice("key", key, _MESH_KEYS)
    if len(entries) != 1:
        raise XromError("Give exactly one of file, cavity and rectangle.")
    ((kind, value),) = entries.items()
    if kind == "file":
        if not isinstance(value, str) or "\0" in value:
            raise XromError(f"file must be a path in quotes, not {brief(value)}.")
        return {"mesh": read_mesh(folder / value.replace("\\", "/"))}
    for key in check_table(kind, value):
        check_choice(f"key of {kind}", key, _MESH_KEYS[kind])
    return cavity_sections(**value) if kind == "cavity" else {"mesh": rectangle(**value)}
