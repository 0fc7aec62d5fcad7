"""Solid regions, which have no flow. The *interface* is where they meet the fluid, and is a no-slip wall."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import XromError, brief, check_choice
from .._mesh.mesh import Mesh, cells_in, cells_of, twins
from .._types import Array


def solid_regions(mesh: Mesh, names: Any) -> tuple[str, ...]:
    """Return the names of the regions that a user calls solid, or refuse them."""
    listed = [names] if isinstance(names, str | int) and not isinstance(names, bool) else names
    if not isinstance(listed, list | tuple):
        raise XromError(f'Give a list of regions, such as ["copper"], not {brief(names)}.')
    regions = tuple(dict.fromkeys(map(str, listed)))
    for name in regions:
        check_choice("region", name, mesh.regions)
    if len(cells_in(mesh, regions)) == len(mesh.cells):
        raise XromError("Every cell is solid, so there is no flow. Leave the fluid's region out of the list.")
    return regions


def is_interface(mesh: Mesh, sides: Array, solid_cells: Array) -> Array:
    """Return whether each of some `sides` has the fluid on one hand and a solid on the other."""
    others = twins(mesh)[sides]
    differs = np.isin(cells_of(mesh, sides), solid_cells) != np.isin(cells_of(mesh, others), solid_cells)
    return (others >= 0) & differs


def facing_the_fluid(mesh: Mesh, solid_cells: Array) -> Mesh:
    """Return the mesh in which every boundary has the fluid's side of the interface, and not the solid's."""
    if not len(solid_cells):
        return mesh
    boundaries = {}
    for name, sides in mesh.boundaries.items():
        is_behind = is_interface(mesh, sides, solid_cells) & np.isin(cells_of(mesh, sides), solid_cells)
        boundaries[name] = np.where(is_behind, twins(mesh)[sides], sides)
    return replace(mesh, boundaries=boundaries)


def fluid_part(mesh: Mesh, sides: Array, kind: str, solid_cells: Array) -> Array:
    """Return those `sides` of a boundary on which a `kind` of flow condition holds, or refuse one that is on a solid.

    A wall or a plane of symmetry may run on along a solid.
    """
    if not len(solid_cells):
        return sides
    on_solid = np.isin(cells_of(mesh, sides), solid_cells)
    if on_solid.any() and (on_solid.all() or kind not in ("no-slip", "slip")):
        remedy = "Leave it out" if on_solid.all() else "Give the fluid's part a name of its own"
        raise XromError(
            f"It lies on a solid region{'' if on_solid.all() else ' in part'}, where there is no flow. {remedy}. "
            "A solid's conditions go in [heat.boundary]."
        )
    if kind != "no-slip" and is_interface(mesh, sides, solid_cells).any():
        raise XromError("It is where the fluid meets a solid region, which is always a no-slip wall. Leave it out.")
    return sides[~on_solid]
