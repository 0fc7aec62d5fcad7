"""From the readers' plain data to a mesh, and to the arguments of a problem."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._errors import XromError, at_key, brief, check_choice, check_positive, check_table
from .._mesh.importing import import_mesh
from .._mesh.limits import for_solving
from .._mesh.mesh import Mesh
from .._mesh.structured import box, rectangle
from .._readers.casefile import parse_case, read_case_file
from .._readers.meshes import read_mesh_file
from .._readers.meshes.roles import Roles
from .._runtime.files import StrPath, readable
from .cavity import cavity_sections
from .unsupported import refuse_unsupported

_SECTIONS = (
    *("mesh", "parameters", "fluid", "viscosity", "boundary", "force"),
    *("porous", "heat", "species", "shape", "outputs", "solver"),
)
_MESH_KEYS = {
    "file": (),
    "cavity": ("n", "blocks"),
    "rectangle": ("x", "y", "cells", "shape", "grading"),
    "box": ("x", "y", "z", "cells", "shape", "grading"),
}
_MESH_OPTIONS = ("scale", "axisymmetric", "swirl", "solid", "markers")


def read_mesh(path: StrPath, *, scale: float = 1.0, markers: StrPath | None = None) -> Mesh:
    """Read a mesh file, as docs/meshes.md describes.

    Args:
        path: A mesh file, whose content tells its format, or the folder of an OpenFOAM case or polyMesh.
        scale: The factor that multiplies the coordinates.
        markers: The file in which FEniCS keeps the boundaries' tags, if that is not named after the mesh.

    Returns:
        The mesh, with the file's groups as its regions and boundaries. A group with no name goes by its number.

    Raises:
        XromError: The file cannot be read, or its cells do not make a valid mesh.

    Examples:
        >>> sorted(xrom.read_mesh("examples/cylinder/cylinder.msh").regions)
        ['near', 'wake']
    """
    return mesh_with_roles(path, scale, markers)[0]


def mesh_with_roles(path: StrPath, scale: float = 1.0, markers: StrPath | None = None) -> tuple[Mesh, Roles]:
    """Return what `read_mesh` does, and what the file says that its boundaries and regions are for."""
    place = readable(path, "mesh file", or_folder=True)
    scale = check_positive("scale", scale)
    with at_key(str(place)):
        file = read_mesh_file(place, None if markers is None else readable(markers, "marker file"))
        return import_mesh(file, scale), file.roles


def case_arguments(file: Path) -> dict[str, Any]:
    """Return a case file as the arguments of `xrom.Problem`."""
    text, sections = read_case_file(file)
    for name in sections:
        refuse_unsupported("section", name, _SECTIONS)
        check_choice("section", name, _SECTIONS)
    if "mesh" not in sections:
        raise XromError('There is no [mesh] section. Add one, with file = "name.msh".')
    with at_key("[mesh]"), for_solving():
        defaults = _mesh_section(check_table("It", sections.pop("mesh")), file.parent)
    return {"viscosity": {}, "boundary": {}, **_with_defaults(sections, defaults), "description": text}


def files_of_case(file: Path) -> list[Path]:
    """Return the files that a valid case is read from: its own, and those that its [mesh] names."""
    entries = read_case_file(file).sections["mesh"]
    return [file, *(_beside(file.parent, key, entries[key]) for key in ("file", "markers") if key in entries)]


def _with_defaults(sections: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """Return a case file's `sections`, with any that it leaves to its [mesh]."""
    if "viscosity" in sections:  # The cavity's nu1, nu2, ... go with its own viscosity.
        defaults = {name: value for name, value in defaults.items() if name != "parameters"}
    return defaults | sections


def tables_in_description(text: str) -> dict[str, Any] | None:
    """Return a case's tables other than [mesh], if its description is a case file's text or the cavity's label."""
    label = re.fullmatch(r"cavity, n = (\d+), blocks = (\d+)", text)
    try:
        sections = {"mesh": {"cavity": {"n": int(label[1]), "blocks": int(label[2])}}} if label else parse_case(text)
    except XromError:
        return None
    mesh = sections.get("mesh")
    if not isinstance(mesh, dict):
        return None
    defaults = _mesh_section(mesh, Path()) if "cavity" in mesh else {}
    tables = _with_defaults(sections, defaults)
    if not isinstance(tables.get("viscosity"), dict):
        tables["viscosity"] = {"all": tables.get("viscosity")}
    return {name: tables.get(name, {}) for name in _SECTIONS if name != "mesh"}


def _mesh_section(entries: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the mesh that [mesh] asks for, and any other arguments of `xrom.Problem` that come with it."""
    for key in entries:
        check_choice("key", key, (*_MESH_KEYS, *_MESH_OPTIONS))
    kinds = [key for key in entries if key in _MESH_KEYS]
    if len(kinds) != 1:
        raise XromError("Give exactly one of file, cavity, rectangle and box.")
    kind = kinds[0]
    scale = check_positive("scale", entries.get("scale", 1.0))
    arguments = {key: entries[key] for key in ("axisymmetric", "swirl", "solid") if key in entries}
    if kind == "file":
        markers = _beside(folder, "markers", entries["markers"]) if "markers" in entries else None
        mesh = read_mesh(_beside(folder, "file", entries["file"]), scale=scale, markers=markers)
        overrules_the_file = entries.get("axisymmetric") is False
        return arguments | {"mesh": Mesh(**vars(mesh)) if overrules_the_file else mesh}
    if "markers" in entries or (kind == "cavity" and scale != 1):
        raise XromError("markers goes only with a file, and scale with a file, a rectangle or a box.")
    for key in check_table(kind, entries[kind]):
        check_choice(f"key of {kind}", key, _MESH_KEYS[kind])
    if kind == "cavity":
        return arguments | cavity_sections(**entries[kind])
    mesh = (box if kind == "box" else rectangle)(**entries[kind])
    return arguments | {"mesh": replace(mesh, nodes=scale * mesh.nodes)}


def _beside(folder: Path, key: str, value: Any) -> Path:
    if not isinstance(value, str) or "\0" in value:
        raise XromError(f"{key} must be a path in quotes, not {brief(value)}.")
    return folder / value.replace("\\", "/")
