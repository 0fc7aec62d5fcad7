"""A case file for the same flow on another mesh."""

import tomlkit

from .._case.spec import CaseSpec
from .._readers.casefile import plain_spaces


def case_on_mesh(spec: CaseSpec, text: str, mesh_file: str) -> str:
    """Return a case file's `text`, with its comments, but with a [mesh] that names a file in the case's own units.

    Tables of the `spec` that came with the old [mesh], as the cavity's do, are written out.
    """
    document = tomlkit.parse(plain_spaces(text))
    mesh = document.setdefault("mesh", tomlkit.table())
    for key in [key for key in mesh if key not in ("file", "axisymmetric", "swirl", "solid")]:
        del mesh[key]
    mesh["file"] = mesh_file
    if spec.axisymmetric:  # The old file may have said so itself.
        mesh.setdefault("axisymmetric", True)
    for name, entries in spec.tables.items():
        if entries and name not in document:
            document[name] = entries
    return tomlkit.dumps(document)
