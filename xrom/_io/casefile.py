"""Case files."""

import tomllib
from pathlib import Path
from typing import Any

from .._case.cavity import cavity_sections
from .._case.mesh import rectangle
from .._errors import XromError, brief, check_choice
from .._fem.definition import at_key, table
from .._problem import Problem
from .files import StrPath, detect_encoding, readable
from .gmsh import read_mesh

MAX_BYTES = 2**20
_SECTIONS = ("mesh", "parameters", "viscosity", "boundary", "force", "outputs")
_MESH_KEYS = {"file": (), "cavity": ("n", "blocks"), "rectangle": ("x", "y", "cells", "shape")}


def load_case(path: StrPath) -> Problem:
    """Read a case file, as docs/case-file.md describes it."""
    file = readable(path, "case file")
    with at_key(str(file)):
        text, sections = _parse(file)
        for name in sections:
            check_choice("section", name, _SECTIONS)
        if "mesh" not in sections:
            raise XromError('There is no [mesh] section. Add one, with file = "name.msh".')
        with at_key("[mesh]"):
            defaults = _mesh(table("It", sections.pop("mesh")), file.parent)
        if "viscosity" in sections:  # The cavity's nu1, nu2, ... go with its own viscosity.
            defaults.pop("parameters", None)
        arguments: dict[str, Any] = {"viscosity": {}, "boundary": {}, **defaults, **sections}
        return Problem(**arguments, description=text)


def _parse(file: Path) -> tuple[str, dict[str, Any]]:
    if file.stat().st_size > MAX_BYTES:
        raise XromError(f"It is over the limit of {MAX_BYTES:,} bytes for a case file. Is it a model or a mesh?")
    try:
        text = file.read_text(detect_encoding(file) or "cp1252")
        return text, tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # as pasted from a web page
    except (ValueError, RecursionError) as error:
        raise XromError(f"It is not a case file in TOML: {error}.") from None


def _mesh(entries: dict[str, Any], folder: Path) -> dict[str, Any]:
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
    for key in table(kind, value):
        check_choice(f"key of {kind}", key, _MESH_KEYS[kind])
    return cavity_sections(**value) if kind == "cavity" else {"mesh": rectangle(**value)}
