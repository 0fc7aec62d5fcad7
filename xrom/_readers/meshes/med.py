"""MED, Salome's format. meshio refuses its complete second-order cells, and families that are in no group."""

from typing import Any

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError
from ..._types import Array
from . import hdf5
from .content import Allowance
from .elements import LINE, QUADRILATERAL, TRIANGLE, Elements, MeshFile, named_groups, unsupported

_KINDS = {
    **{"SE2": (LINE, 1), "SE3": (LINE, 2)},
    **{"TR3": (TRIANGLE, 1), "TR6": (TRIANGLE, 2), "TR7": (TRIANGLE, 2)},
    **{"QU4": (QUADRILATERAL, 1), "QU8": (QUADRILATERAL, 2), "QU9": (QUADRILATERAL, 2)},
}
_KINDS_3D = {
    **{"TE4": (elements_3d.TETRAHEDRON, 1), "T10": (elements_3d.TETRAHEDRON, 2)},
    **{"PY5": (elements_3d.PYRAMID, 1), "P13": (elements_3d.PYRAMID, 2)},
    **{"PE6": (elements_3d.PRISM, 1), "P15": (elements_3d.PRISM, 2), "P18": (elements_3d.PRISM, 2)},
    **{"HE8": (elements_3d.HEXAHEDRON, 1), "H20": (elements_3d.HEXAHEDRON, 2), "H27": (elements_3d.HEXAHEDRON, 2)},
}


def _rows(dataset: Any, allowance: Allowance) -> Array:
    return hdf5.array_of(dataset, allowance).reshape(int(dataset.attrs["NBR"]), -1, order="F")


def _groups(members: Any, families: Any, allowance: Allowance) -> dict[str, Array]:
    """Return the members of each group. Each member has one family, and a family is in any number of groups."""
    names = {
        int(family.attrs["NUM"]): [hdf5.text_of(row) for row in hdf5.array_of(family["GRO/NOM"], allowance)]
        for family in families.values()
        if "GRO" in family
    }
    return named_groups(hdf5.array_of(members["FAM"], allowance), names) if "FAM" in members else {}


def read_med(data: bytes) -> MeshFile:
    """Read a mesh in Salome's MED format."""
    allowance = Allowance()
    with hdf5.opened(data) as root:
        if len(root["ENS_MAA"]) != 1:
            raise XromError(f"It holds {len(root['ENS_MAA'])} meshes. Export the fluid's alone.")
        ((name, mesh),) = root["ENS_MAA"].items()
        families = mesh["FAS"] if "FAS" in mesh else root.get(f"FAS/{name}", {})
        mesh = mesh if "NOE" in mesh else next(iter(mesh.values()))  # Since version 3 it is in a time step.
        blocks = []
        for kind, cells in mesh["MAI"].items():
            if kind in _KINDS or kind in _KINDS_3D:
                corners, order = (_KINDS | _KINDS_3D)[kind]
                nodes = _rows(cells["NOD"], allowance).astype(np.int64) - 1
                groups = _groups(cells, families.get("ELEME", {}), allowance)
                blocks.append(
                    Elements(corners, order, nodes, groups, elements_3d.MED[corners] if kind in _KINDS_3D else ())
                )
            elif kind != "PO1":
                raise unsupported(f"{kind} cells")
        node_sets = _groups(mesh["NOE"], families.get("NOEUD", {}), allowance)
        return MeshFile(_rows(mesh["NOE/COO"], allowance), blocks, node_sets)
