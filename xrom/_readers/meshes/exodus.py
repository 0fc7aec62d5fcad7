"""Exodus II, in classic netCDF or in HDF5. meshio loses its side sets, and the names of its blocks."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ... import _elements_3d as elements_3d
from ..._errors import XromError
from ..._numerics.lists import Lists, rows_by_tag
from ..._types import Array
from . import hdf5
from .content import Allowance
from .elements import (
    Block,
    Elements,
    MeshFile,
    Polygons,
    Polyhedra,
    check_group_count,
    gathered,
    mesh_file,
    sides,
    unsupported,
)
from .layouts import BY_DIMENSION, CELLS, arranged, side_corners
from .numbers import whole
from .roles import Roles

_DIMENSIONS = {  # by how the name of a kind starts
    **dict.fromkeys(("SPH", "CIR", "POI", "NUL"), 0),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), 1),
    **dict.fromkeys(("TRI", "QUA", "SHE"), 2),
    **dict.fromkeys(("TET", "PYR", "WED", "HEX"), 3),
}
_FURTHER_CELLS = {  # With other numbers of nodes, the corners and the edges are used.
    ("WED", 18): f"{CELLS[15]} 0143 1254 2035",
    ("HEX", 27): f"{CELLS[20]} 01234567 0321 4567 0473 1265 0154 2376",
}
_NODES_USED = {"TET": (10, 4), "PYR": (13, 5), "WED": (15, 6), "HEX": (20, 8)}
_FACES = {
    elements_3d.TETRAHEDRON: "013 123 032 021",
    elements_3d.PYRAMID: "014 124 234 304 0321",
    elements_3d.PRISM: "0143 1254 0352 021 345",
    elements_3d.HEXAHEDRON: "0154 1265 2376 0473 0321 4567",
}


class _Variables:
    """The arrays of a netCDF file."""

    def __init__(self, variables: Any, *, in_hdf5: bool) -> None:
        self._variables = variables
        self._in_hdf5 = in_hdf5
        self._allowance = Allowance()

    def __contains__(self, name: str) -> bool:
        return name in self._variables

    def array(self, name: str) -> Array:
        variable = self._variables[name]
        return hdf5.array_of(variable, self._allowance) if self._in_hdf5 else np.asarray(variable.data)

    def integers(self, name: str) -> Array:
        return whole(self.array(name))

    def kind(self, name: str) -> str:
        """Return the kind of the elements in a block's array, such as HEX8."""
        variable = self._variables[name]
        return hdf5.text_of(variable.attrs["elem_type"] if self._in_hdf5 else variable.elem_type).upper()

    def names(self, prefix: str) -> dict[int, str]:
        """Return the name of each block or set with this `prefix`, by its place from 1. With none, it has its ID."""
        if f"{prefix}_prop1" not in self:
            return {}
        ids = self.integers(f"{prefix}_prop1")
        check_group_count(len(ids))
        given = [hdf5.text_of(row) for row in self.array(f"{prefix}_names")] if f"{prefix}_names" in self else []
        given += [""] * len(ids)
        return {place + 1: given[place] or str(number) for place, number in enumerate(ids)}


@contextmanager
def _opened(data: bytes) -> Iterator[_Variables]:
    from scipy.io import netcdf_file

    if data.startswith(b"CDF\x05"):
        raise XromError("It is in netCDF's CDF-5, which xrom does not read. Convert it with `nccopy -k nc4 OLD NEW`.")
    if data.startswith(b"CDF"):
        with netcdf_file(io.BytesIO(data), mmap=False) as file:
            yield _Variables(file.variables, in_hdf5=False)
    else:
        with hdf5.opened(data) as root:
            yield _Variables(root, in_hdf5=True)


class _Stored(NamedTuple):
    """One block of elements. They are numbered from 1 through all the blocks."""

    size: int
    block: Block | None
    is_shell: bool = False  # Then sides 1 and 2 are its faces, and its edges come after.


def _all_faces(variables: _Variables) -> Lists:
    """Return the faces that polyhedra are made of, through all their blocks."""
    places = [place for place in variables.names("fa") if f"fbconn{place}" in variables]
    return Lists.joined(
        [Lists(variables.integers(f"fbconn{place}") - 1, variables.integers(f"fbepecnt{place}")) for place in places]
    )


def _block(variables: _Variables, place: int, name: str, space: int) -> _Stored:
    """Return the block at this `place`, in a file whose points have `space` coordinates."""
    if f"facconn{place}" in variables:
        counts = variables.integers(f"ebepecnt{place}")
        faces = Lists(variables.integers(f"facconn{place}") - 1, counts).values
        if faces.min() < 0 or np.bincount(faces.clip(max=len(faces))).max() > 2:
            raise ValueError("its polyhedra do not fit its faces")
        return _Stored(
            len(counts), Polyhedra(_all_faces(variables).take(faces), counts, {name: np.arange(len(counts))})
        )
    if f"connect{place}" not in variables:
        return _Stored(0, None)
    nodes = variables.integers(f"connect{place}") - 1
    kind = variables.kind(f"connect{place}")
    if kind == "NSIDED":
        corners = Lists(nodes, variables.integers(f"ebepecnt{place}"))
        return _Stored(len(corners), Polygons(corners, {name: np.arange(len(corners))}))
    family = kind[:3]
    if family not in _DIMENSIONS:
        raise unsupported(f"{kind} elements")
    width = nodes.shape[1]
    dimension = 1 if kind.startswith("SHE") and width < 4 and space == 2 else _DIMENSIONS[family]
    if dimension == 0:
        return _Stored(len(nodes), None)
    if dimension == 3:
        used = next(count for count in _NODES_USED[family] if count <= width)
        layout = _FURTHER_CELLS.get((family, width), CELLS[used])
    else:
        linear = 2 if dimension == 1 else 3 if family == "TRI" else 4
        is_known = width in BY_DIMENSION[dimension] and (family, width) != ("TRI", 4)
        layout = BY_DIMENSION[dimension][width if is_known else linear]
    is_shell = dimension == 2 and ("SHELL" in kind or (family == "TRI" and space == 3))
    return _Stored(len(nodes), arranged(nodes, layout, dimension, {name: np.arange(len(nodes))}), is_shell)


def _sides(stored: _Stored, rows: Array, side: int, name: str) -> Block:
    """Return one `side`, counted from 1, of some of a block's elements."""
    block = stored.block
    groups = {name: np.arange(len(rows))}
    if side < 1 or block is None:
        raise ValueError(f"the side set {name} has a side that no element has")
    if isinstance(block, Polyhedra):
        return Polygons(block.faces.take(_places(block.face_counts, rows, side)), groups)
    if isinstance(block, Polygons):
        places = _places(block.corners.sizes, rows, side)
        return Elements(2, 1, np.column_stack([block.corners.values[places], block.corners.following[places]]), groups)
    if block.dimension == 1 or (stored.is_shell and side <= 2):
        return sides(block.nodes[rows], range(block.corners), name)
    return sides(block.nodes[rows], side_corners(block, _FACES)[side - 1 - 2 * stored.is_shell], name)


def _places(sizes: Array, rows: Array, side: int) -> Array:
    if (sizes[rows] < side).any():
        raise ValueError("a side set has a side that no element has")
    return (np.cumsum(sizes) - sizes)[rows] + side - 1


def _side_set(variables: _Variables, place: int, name: str, blocks: list[_Stored]) -> Iterator[Block]:
    elements = variables.integers(f"elem_ss{place}") - 1
    numbers = variables.integers(f"side_ss{place}")
    ends = np.cumsum([stored.size for stored in blocks])
    if elements.min() < 0:
        raise ValueError(f"the side set {name} has an element that the file lacks")
    for block, members in rows_by_tag(np.searchsorted(ends, elements, "right")).items():
        rows = elements[members] - (ends[block] - blocks[block].size)
        for side, alike in rows_by_tag(numbers[members]).items():
            yield _sides(blocks[block], rows[alike], side, name)


def read_exodus(data: bytes) -> MeshFile:
    """Read a mesh in Exodus II."""
    with _opened(data) as variables:
        if "coord" in variables:
            points = variables.array("coord").T
        elif "coordx" in variables:
            points = np.column_stack([variables.array(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in variables])
        else:
            raise XromError("It is a netCDF file with no Exodus mesh in it. Name a mesh file.")
        stored = [_block(variables, place, name, points.shape[1]) for place, name in variables.names("eb").items()]
        blocks = [part.block for part in stored if part.block is not None]
        for place, name in variables.names("ss").items():
            if f"elem_ss{place}" in variables:
                blocks += _side_set(variables, place, name, stored)
        node_sets = gathered(
            (name, variables.integers(f"node_ns{place}") - 1)
            for place, name in variables.names("ns").items()
            if f"node_ns{place}" in variables
        )
        return mesh_file(points.astype(float), blocks, node_sets, Roles())
