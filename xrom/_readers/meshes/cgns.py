"""Unstructured CGNS in HDF5: a tree of nodes, each with a name, a label that says what it is, and an array."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._errors import XromError
from ..._types import Array
from . import hdf5
from .cgns_elements import Section, Stored, blocks_of
from .content import Allowance
from .elements import Block, MeshFile, Polygons, check_group_count, gathered, groups_among, mesh_file
from .joining import joined
from .numbers import whole
from .roles import Roles, roles_of

_POINT_SETS = ("PointList", "PointRange", "ElementList", "ElementRange")


class _Node(NamedTuple):
    """One node of the tree."""

    name: str
    group: Any
    allowance: Allowance

    def children(self, label: str) -> list["_Node"]:
        """Return the children that have this `label`."""
        nodes = [self.child(name) for name in self.group if not name.startswith(" ")]
        return [node for node in nodes if hdf5.text_of(node.group.attrs.get("label", "")) == label]

    def child(self, name: str) -> "_Node":
        """Return the child with this `name`, or what it is a link to."""
        group = self.group[name]
        return _Node(name, group.get(" link", group) if hasattr(group, "get") else group, self.allowance)

    def array(self) -> Array:
        return hdf5.array_of(self.group[" data"], self.allowance)

    def text(self) -> str:
        return hdf5.text_of(self.array()) if " data" in self.group else ""

    def text_of(self, label: str) -> str:
        """Return the text of the first child that has this `label`, or ''."""
        return next((node.text() for node in self.children(label)), "")

    def integers(self, name: str) -> Array | None:
        """Return the whole numbers of the child with this `name`, if there is one."""
        return whole(self.child(name).array()) if name in self.group else None


class _Family(NamedTuple):
    names: list[str]
    condition: str


def _families(base: _Node) -> dict[str, _Family]:
    """Return each family. One that is within others goes by their names, as Gmsh's entities do."""
    return {
        family.name: _Family(
            names=[parent.text() for parent in family.children("FamilyName_t")] or [family.name],
            condition=family.text_of("FamilyBC_t"),
        )
        for family in base.children("Family_t")
    }


def _family_of(node: _Node, families: dict[str, _Family]) -> _Family:
    """Return the family that a `node` is in. With none, it is its own."""
    name = node.text_of("FamilyName_t").rpartition("/")[2]
    if name in ("", "Unspecified"):
        return _Family([node.name], "")
    return families.get(name, _Family([name], ""))


def _points(zone: _Node) -> Array:
    grid = zone.child("GridCoordinates")
    axes = [f"Coordinate{axis}" for axis in "XYZ" if f"Coordinate{axis}" in grid.group]
    if len(axes) < 2:
        raise XromError("Its coordinates are not Cartesian, and that is not supported. Save them as x, y and z.")
    columns = [grid.child(axis).array().ravel().astype(float) for axis in axes]
    return np.column_stack([*columns, np.zeros_like(columns[0])][:3])


def _section(node: _Node) -> Section:
    first, last = whole(node.child("ElementRange").array()).ravel().tolist()
    parents = node.integers("ParentElements" if "ParentElements" in node.group else "ParentData")
    return Section(
        name=node.name,
        kind=int(node.array().ravel()[0]),
        first=first,
        size=last - first + 1,
        connectivity=whole(node.child("ElementConnectivity").array()).ravel(),
        offsets=node.integers("ElementStartOffset"),
        parents=None if parents is None else parents[:2].T,
    )


def _members(node: _Node, most: int) -> tuple[bool, Array] | None:
    """Return whether a condition or a subregion lists points and not elements, and their numbers up to the `most`."""
    for name in _POINT_SETS:
        if (numbers := node.integers(name)) is not None:
            numbers = numbers.ravel()
            if name.endswith("Range"):
                numbers = np.arange(max(numbers.min(), 1), min(numbers.max(), most) + 1)
                node.allowance.spend(numbers.nbytes)
            return name.startswith("Point") and node.text_of("GridLocation_t") in ("", "Vertex"), numbers
    return None


def _sets(zone: _Node) -> Iterator[_Node]:
    for conditions in zone.children("ZoneBC_t"):
        yield from conditions.children("BC_t")
    yield from zone.children("ZoneSubRegion_t")


def _with_names(stored: Stored, sets: dict[str, Array], zone_names: list[str], dimension: int) -> Block:
    """Return a block with its groups. What is in no set goes by the name of its section."""
    groups = groups_among(stored.numbers, sets)
    is_named = np.zeros(len(stored.numbers), dtype=bool)
    for rows in groups.values():
        is_named[rows] = True
    if isinstance(stored.block, Polygons) and not stored.name:  # Faces that only make up polyhedra are left out.
        named = np.flatnonzero(is_named)
        renumbered = {name: np.searchsorted(named, rows) for name, rows in groups.items()}
        return Polygons(stored.block.corners.take(named), renumbered)
    if stored.name and not is_named.all():
        groups.setdefault(stored.name, np.flatnonzero(~is_named))
    if stored.dimension == dimension:
        groups |= dict.fromkeys(zone_names, np.arange(len(stored.numbers)))
    return stored.block._replace(groups=groups)


def _zone(zone: _Node, families: dict[str, _Family], dimension: int, *, is_alone: bool) -> MeshFile:
    """Return the mesh of one zone, whose cells have this `dimension`."""
    if zone.text_of("ZoneType_t") == "Structured":
        raise XromError(
            "It is a structured CGNS mesh, which xrom does not read. Convert it with `gmsh FILE -save -o mesh.msh`."
        )
    points = _points(zone)
    sections = [_section(node) for node in zone.children("Elements_t")]
    check_group_count(len(sections))
    stored = list(blocks_of(sections, dimension))
    most = max([len(points), *(int(part.numbers.max(initial=0)) for part in stored)])
    most = min(most, len(points) + 10 * sum(len(part.numbers) for part in stored))
    members: dict[bool, list[tuple[str, Array]]] = {True: [], False: []}
    kinds: dict[str, str] = {}
    for node in _sets(zone):
        if found := _members(node, most):
            are_points, numbers = found
            family = _family_of(node, families)
            members[are_points] += [(name, numbers) for name in family.names]
            kind = node.text() if node.text().startswith("BC") else family.condition
            kinds |= dict.fromkeys(family.names, kind.removeprefix("BC"))
    zone_names = [] if is_alone and not zone.text_of("FamilyName_t") else _family_of(zone, families).names
    element_sets = gathered(members[False])
    blocks = [_with_names(part, element_sets, zone_names, dimension) for part in stored]
    node_sets = {name: numbers - 1 for name, numbers in gathered(members[True]).items()}
    return mesh_file(points, blocks, node_sets, Roles(roles_of(kinds)))


def read_cgns(data: bytes) -> MeshFile:
    """Read an unstructured mesh in CGNS."""
    with hdf5.opened(data) as file:
        bases = _Node("", file, Allowance()).children("CGNSBase_t")
        bases = [base for base in bases if base.children("Zone_t")]
        if not bases:
            raise ValueError("it has no zones")
        dimensions = [int(base.array().ravel()[0]) for base in bases]
        dimension = max(dimensions)
        if dimensions.count(dimension) > 1:
            raise XromError(f"It holds {dimensions.count(dimension)} meshes. Export the fluid's alone.")
        base = bases[dimensions.index(dimension)]
        zones = base.children("Zone_t")
        families = _families(base)
        mesh = joined([_zone(zone, families, dimension, is_alone=len(zones) == 1) for zone in zones])
        is_axisymmetric = dimension == 2 and bool(base.children("Axisymmetry_t"))
        return mesh._replace(roles=mesh.roles._replace(axisymmetric=is_axisymmetric))
