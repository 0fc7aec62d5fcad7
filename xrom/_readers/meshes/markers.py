"""Groups from arrays of numbers on the cells, as VTK and XDMF keep them. Most such arrays are a solver's fields."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError, listing
from ..._types import Array
from .elements import Elements, sides

_MARKERS = ("su2:tag", "gmsh:physical", "CellEntityIds", "name_to_read", "medit:ref", "nastran:ref")
_BOOKKEEPING = re.compile(
    r"vtk|gmsh:|skfem:|.*(partition|rank|global|original)|(cell|element|elem|pedigree)[ _]?(ids?|index|level)$|proc",
    re.IGNORECASE,
)
_FIELDS = re.compile(
    r"(p|p_rgh|t|[uvw][xyz]?|k|epsilon|omega|nu\w{0,5}|mu|rho|phi|alpha.*|volume|area)$"
    r"|pressure|temperature|velocity|density|viscosity",
    re.IGNORECASE,
)
_LIKE_MARKERS = re.compile(r"mat|region|zone|mark|tag|ref|label|domain|group|boundar|block|patch", re.IGNORECASE)
_SKFEM_SIDES = {  # by the dimension and the corners
    (2, 3): "01 12 02",
    (2, 4): "01 12 23 03",
    (3, elements_3d.TETRAHEDRON): "012 013 023 123",
    (3, elements_3d.PRISM): "0143 1254 0253 012 345",
    (3, elements_3d.HEXAHEDRON): "0473 0321 0154 3762 4567 1265",
}


def marker_array(arrays: Mapping[str, Array]) -> str | None:
    """Return the name of the one among some `arrays` on all the cells that holds the markers, if any does."""
    if known := [name for name in _MARKERS if name in arrays]:
        return known[0]
    names = [
        name
        for name, values in arrays.items()
        if not _BOOKKEEPING.match(name)
        and values.ndim == 1
        and (values.dtype.kind != "f" or not _FIELDS.match(name))
        and ((values == values.round()) & (abs(values) < 2**53)).all()
    ]
    if len(names) > 1:
        integers = [name for name in names if arrays[name].dtype.kind != "f"]
        varying = [name for name in names if np.ptp(arrays[name]) > 0]  # A field may well start out as zero.
        names = [name for name in names if _LIKE_MARKERS.search(name)] or integers or varying
    if len(names) > 1:
        raise XromError(f"Any of its arrays {listing(names)} may hold the markers. Keep one.")
    return names[0] if names else None


def with_skfem_groups(block: Elements, arrays: Mapping[str, Array]) -> Iterator[Elements]:
    """Yield a `block` with the regions that scikit-fem has put in its `arrays`, and then the boundaries.

    A region's array marks its cells. A boundary's has a bit for each side of each cell.
    """
    own = {name: np.ravel(values).astype(np.int64) for name, values in arrays.items() if name.startswith("skfem:")}
    if any(len(values) != len(block.nodes) for values in own.values()):
        raise ValueError("scikit-fem's names do not fit its cells")
    regions = {name[8:]: np.flatnonzero(values) for name, values in own.items() if name.startswith("skfem:s:")}
    yield block._replace(groups=block.groups | regions)
    for name, values in own.items():
        if name.startswith("skfem:b:"):
            for bit, corners in enumerate(_SKFEM_SIDES[block.dimension, block.corners].split()):
                yield sides(block.nodes[(values >> bit) & 1 == 1], list(map(int, corners)), name[8:])
