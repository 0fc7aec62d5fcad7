"""OpenFOAM's polyMesh: a folder of files that list the points, the faces, the cells beside those, and the patches."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..._errors import XromError, at_key, listing, warn
from ..._numerics.lists import Lists
from ..._types import Array
from .by_faces import NO_CELL, cells_between, named_faces
from .content import Allowance, within
from .elements import MeshFile, check_group_count, damage_reported, mesh_file
from .foam_file import Dictionary, FoamFile
from .foam_flat import Patch, flattened
from .numbers import check_length, integers_in
from .roles import Role, Roles, role_of

_JOIN = "Join the parts with `reconstructParMesh -constant -mergeTol 1e-6`."
_KIND = "an OpenFOAM"
_Part = TypeVar("_Part")


def _name_in(folder: Path, name: str) -> str | None:
    """Return the name under which a file is in a `folder`, as it may be gzipped."""
    return next((spelt for spelt in (name, f"{name}.gz") if (folder / spelt).exists()), None)


def mesh_folder(folder: Path) -> Path:
    """Return the polyMesh that a `folder` stands for. It is a case, its `constant`, a region or the mesh itself."""
    for place in (folder, folder / "polyMesh", folder / "constant" / "polyMesh"):
        if _name_in(place, "points") or _name_in(place, "faces"):
            return place
    if regions := sorted(f"constant/{place.parent.name}" for place in folder.glob("constant/*/polyMesh")):
        raise XromError(f"It is an OpenFOAM case with a mesh for each region. Name one of {listing(regions)}.")
    if (folder / "processor0").is_dir():
        raise XromError(f"It is an OpenFOAM case in parts. {_JOIN}")
    if (folder / "system").is_dir() or (folder / "blockMeshDict").exists():
        raise XromError("It is an OpenFOAM case with no mesh yet. Run its mesher, such as `blockMesh`.")
    raise XromError("It is a folder with no OpenFOAM mesh in it. Name a mesh file, or an OpenFOAM case.")


def _warn_of_later_meshes(case: Path) -> None:
    """Warn of a mesh in a time's folder, where snappyHexMesh leaves its own unless it is told to overwrite."""
    times = {place.parents[1].name for place in case.glob("[0-9]*/polyMesh/faces*")}
    if times := {time for time in times if re.fullmatch(r"\d+\.?\d*(e[+-]?\d+)?", time)}:
        last = max(times, key=float)
        warn(f"The mesh in constant/polyMesh is read, but the case has a later one. For that, name {last}/polyMesh.")


class _Folder:
    """The files of one polyMesh."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._allowance = Allowance()

    def read(self, name: str, part: Callable[[FoamFile], _Part]) -> _Part:
        """Return the `part` that is all of the file with this `name`."""
        spelt = _name_in(self._folder, name)
        if spelt is None:
            raise XromError(f"The OpenFOAM mesh lacks its file {name!r}. Write the mesh again.")
        with at_key(spelt), damage_reported(_KIND):
            file = FoamFile(self._allowance.read(within(self._folder, spelt)))
            found = part(file)
            file.finish()
            return found

    def zones(self, name: str, key: str, count: int) -> dict[str, Array]:
        """Return the members of each zone in a file that need not be there. They are some of `count` things."""
        zones = self.read(name, FoamFile.named_dictionaries) if _name_in(self._folder, name) else {}
        check_group_count(len(zones))
        members = {zone: _labels(entries[key]) for zone, entries in zones.items()}
        if any(((labels < 0) | (labels >= count)).any() for labels in members.values()):
            raise ValueError(f"its {name} are not of this mesh")
        return {zone.strip('"'): labels for zone, labels in members.items() if len(labels)}


def _labels(value: list[Any]) -> Array:
    """Return an entry's list of labels. One that does not name its type is still in words."""
    if isinstance(value[0], np.ndarray):
        return value[0]
    return integers_in(" ".join(value[value.index("(") + 1 : -1]) if "(" in value else "")


def _patches(entries: Dictionary, inner: int, total: int) -> list[Patch]:
    """Return the patches that have faces. They must be all the faces after the `inner` ones, in order."""
    check_group_count(len(entries))
    patches = []
    for name, entry in entries.items():
        count = int(entry["nFaces"][0])
        if count < 0 or (count and int(entry["startFace"][0]) != inner) or inner + count > total:
            raise ValueError(f"the faces of the patch {name} do not follow those before")
        if count:
            patches.append(Patch(name.strip('"'), entry["type"][0], np.arange(inner, inner + count)))
        inner += count
    check_length("faces", total, inner)
    if any(patch.kind.startswith("processor") for patch in patches):
        raise XromError(f"It is one part of an OpenFOAM mesh. {_JOIN}")
    return patches


def _velocity_conditions(case: Path) -> Dictionary:
    """Return each patch's entries in a case's first velocity field. They are only hints, so any fault means none."""
    for time in ("0", "0.orig"):
        if name := _name_in(case / time, "U"):
            with suppress(XromError), damage_reported(_KIND):
                conditions = FoamFile(Allowance().read(within(case, f"{time}/{name}"))).dictionary()["boundaryField"]
                return {name: entry for name, entry in conditions.items() if isinstance(entry, dict)}
    return {}


def _role(patch: Patch, condition: Dictionary) -> Role | None:
    """Return a patch's role, from its type and its `condition` on the velocity."""
    kind = "".join(map(str, condition.get("type", [])))
    value = [word for word in condition.get("value", []) if isinstance(word, str) and word not in "()"]
    is_at_rest = value[:1] == ["uniform"] and all(re.fullmatch(r"-?0\.?0*", word) for word in value[1:])
    own = role_of(patch.kind)
    if kind == "fixedValue" and own is Role.WALL:
        return Role.MOVING_WALL if value[:2] != ["$internalField"] and not is_at_rest else Role.WALL
    if kind == "fixedValue" and own is None:
        return Role.WALL if is_at_rest else Role.INLET
    if own is None and (kind == "zeroGradient" or kind.startswith("pressureInlet")):
        return None  # The pressure drives the flow there, in either direction.
    return role_of(kind) or own


def read_foam(named: Path) -> MeshFile:
    """Read OpenFOAM's polyMesh from the folder that the user `named`."""
    folder = mesh_folder(named)
    is_case = folder == named / "constant" / "polyMesh"
    if is_case:
        _warn_of_later_meshes(named)
    files = _Folder(folder)
    points = files.read("points", lambda file: file.numbers("scalar", 3).reshape(-1, 3))
    faces = files.read("faces", FoamFile.faces)
    owners = files.read("owner", lambda file: file.numbers("label"))
    neighbours = files.read("neighbour", lambda file: file.numbers("label"))
    entries = files.read("boundary", FoamFile.named_dictionaries)
    with damage_reported(_KIND):
        neighbours = neighbours[: np.count_nonzero(neighbours != NO_CELL)]  # Old files have an entry for every face.
        check_length("faces with an owner", len(owners), len(faces))
        _check_corners(faces, points)
        patches = _patches(entries, len(neighbours), len(faces))
        beside = np.column_stack([owners, np.pad(neighbours, (0, len(faces) - len(neighbours)), constant_values=-1)])
        count = int(beside.max()) + 1
        cells = cells_between(faces, beside, count, files.zones("cellZones", "cellLabels", count))
        zones = files.zones("faceZones", "faceLabels", len(faces))
        surfaces = patches + [Patch(name, "faceZone", rows) for name, rows in zones.items() if name not in entries]

        conditions = _velocity_conditions(named) if is_case else {}
        roles = {patch.name: role for patch in patches if (role := _role(patch, conditions.get(patch.name, {})))}
        partners = {name: entry["neighbourPatch"][0] for name, entry in entries.items() if "neighbourPatch" in entry}
        typed = Roles(roles, {name: other for name, other in partners.items() if name < other})
        if any(patch.kind in ("empty", "wedge") for patch in patches):
            flat = flattened(points, faces, owners, cells.groups, count, surfaces, typed)
            if flat is not None:
                return flat
        named_patches = [named_faces(faces.take(patch.faces), patch.name, 3) for patch in surfaces]
        return mesh_file(points, [cells, *named_patches], {}, typed)


def _check_corners(faces: Lists, points: Array) -> None:
    if not len(faces) or faces.sizes.min() < 3 or faces.values.min() < 0 or faces.values.max() >= len(points):
        raise ValueError("its faces are not those of its points")
    if not np.isfinite(points).all():
        raise ValueError("a point is not finite")
