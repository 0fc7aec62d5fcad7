"""MED, Salome's format. meshio refuses its complete second-order cells, and families that are in no group."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import XromError
from ..._types import Array
from .elements import (
    LINE,
    QUADRILATERAL,
    TRIANGLE,
    Elements,
    MeshFile,
    damage_reported,
    named_groups,
    three_dimensional,
)

_KINDS = {
    **{"SE2": (LINE, 1), "SE3": (LINE, 2)},
    **{"TR3": (TRIANGLE, 1), "TR6": (TRIANGLE, 2), "TR7": (TRIANGLE, 2)},
    **{"QU4": (QUADRILATERAL, 1), "QU8": (QUADRILATERAL, 2), "QU9": (QUADRILATERAL, 2)},
}
_SOLIDS = ("TE4", "T10", "HE8", "H20", "H27", "PE6", "P15", "P18", "PY5", "P13", "POE")


def _rows(dataset: Any) -> Array:
    return np.asarray(dataset[()]).reshape(int(dataset.attrs["NBR"]), -1, order="F")


def _groups(members: Any, families: Any) -> dict[str, Array]:
    """Each member has one family, and a family is in any number of groups."""
    names = {
        int(family.attrs["NUM"]): [row.tobytes().decode(errors="replace").strip("\0 ") for row in family["GRO/NOM"][()]]
        for family in families.values()
        if "GRO" in family
    }
    return named_groups(members["FAM"][()], names) if "FAM" in members else {}


def read_med(file: Path) -> MeshFile:
    import h5py

    with damage_reported("a MED"), h5py.File(file, "r") as root:
        if len(root["ENS_MAA"]) != 1:
            raise XromError(f"It holds {len(root['ENS_MAA'])} meshes. Export the fluid's alone.")
        ((name, mesh),) = root["ENS_MAA"].items()
        families = mesh["FAS"] if "FAS" in mesh else root.get(f"FAS/{name}", {})
        mesh = mesh if "NOE" in mesh else next(iter(mesh.values()))  # Since version 3 it is in a time step.
        blocks = []
        for kind, cells in mesh["MAI"].items():
            if kind in _SOLIDS:
                raise three_dimensional(kind)
            if kind in _KINDS:
                nodes = _rows(cells["NOD"]).astype(np.int64) - 1
                blocks.append(Elements(*_KINDS[kind], nodes, _groups(cells, families.get("ELEME", {}))))
            elif kind != "PO1":
                raise XromError(f"It has {kind} cells, and those are not supported. Use triangles or quadrilaterals.")
        return MeshFile(_rows(mesh["NOE/COO"]), blocks, _groups(mesh["NOE"], families.get("NOEUD", {})))
