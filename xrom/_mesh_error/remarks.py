"""What a user must be told beside the estimates of the mesh's error, as those numbers cannot say it."""

from itertools import compress

import numpy as np
from numpy.linalg import norm

from .._case.case import Case
from .._errors import XromError, listing
from .._fem.space import Space
from .._mesh.cells import describe_point
from .._mesh.mesh import cell_type, outline, side_nodes
from .._types import Array
from .comparison import Finding

_STRAIGHT = 1e-6  # of a side's size: how far its middle may lie from the mean of its corners
_GENTLE_BENDS = (0.2, 35.0)  # degrees. Sides that meet at such an angle seem to follow a curve.
_LEAST_FACETS = 4

DATA_INTERPOLATED = (
    "The case has some of its data only at this mesh's points. So the mesh's error leaves out what lies between those, "
    "such as a jump in a given velocity. A problem that is made afresh from its expressions has no such limit."
)


def remarks(case: Case, space: Space, findings: list[Finding]) -> list[str]:
    """Return a sentence or two on each kind of trouble that some `findings` show, or that the mesh itself has."""
    texts = [_on_divergence(case, findings), _on_resolution(case, findings), _on_facets(space)]
    return [text for text in texts if text]


def why_not_known(error: XromError) -> str:
    """Return what a user is told when this `error` keeps a case from the finer mesh."""
    return f"The mesh's error is not known, as the case cannot be put on a finer mesh. {error}"


def _when(case: Case, finding: Finding) -> str:
    return f" when {case.parameters.describe(finding.point)}" if len(finding.point) else ""


def _on_divergence(case: Case, findings: list[Finding]) -> str | None:
    for finding in findings:
        if finding.jump is not None:
            names = list(compress(case.outputs, finding.divergent))
            change = abs(finding.changes[finding.divergent][0])
            is_velocity = finding.jump.unknown not in case.transported
            given = "velocity" if is_velocity else finding.jump.unknown
            return (
                f"The output {listing(names)} does not converge with the mesh, so its mesh error is infinite. The "
                f"given {given} jumps near {describe_point(finding.jump.place)}, and the "
                f"{'stress' if is_velocity else 'flux'} there has no integral: halving the cells changes {names[0]} by "
                f"{change:.2g}{_when(case, finding)}, and will each time. Let the {given} change smoothly there"
                f"{', as that of a flow_rate does' if is_velocity else ''}, or measure away from that place."
            )
    return None


def _on_resolution(case: Case, findings: list[Finding]) -> str | None:
    for finding in findings:
        if finding.unresolved is not None:
            return (
                f"The flow is not resolved near {describe_point(finding.unresolved)}{_when(case, finding)}: it changes "
                "greatly there on a finer mesh. So the estimates of the mesh's error are rough. `xrom refine` adds "
                "cells where the outputs need them."
            )
        if np.isfinite(finding.outputs).any() and np.isnan(finding.changes).all():
            return (
                f"The flow may not be resolved{_when(case, finding)}: no flow like it was found on a finer mesh, so "
                "the mesh's error is not known there. Refine the mesh, as with `xrom refine --uniform`."
            )
    return None


def _on_facets(space: Space) -> str | None:
    mesh = space.mesh
    sides = _facets(space)
    if len(sides) < _LEAST_FACETS:
        return None
    names = [repr(name) for name, own in mesh.boundaries.items() if np.isin(own, sides).any()]
    place = describe_point(mesh.nodes[side_nodes(mesh, sides)[0, -1]])
    return (
        f"The boundary {listing(names)} looks curved, as near {place}, but was saved with straight sides. The mesh's "
        "error is that of the flow past those facets, and leaves theirs out. Save the mesh with second-order cells "
        "(Gmsh: -order 2)."
    )


def _facets(space: Space) -> Array:
    """Return the straight sides on the boundary that meet two or more other straight ones at a gentle angle."""
    mesh = space.mesh
    corners = cell_type(mesh).side_corners
    sides = np.union1d(outline(mesh), space.wetted)
    places = mesh.nodes[side_nodes(mesh, sides)]
    bulges = norm(places[:, -1] - places[:, :corners].mean(axis=1), axis=1)
    sides = sides[bulges <= _STRAIGHT * norm(np.ptp(places, axis=1), axis=1)]
    if not len(sides):
        return sides
    normals = space.trace(sides).directions.mean(axis=1)

    # Sides meet at their ends in 2-D, and at the middles of their edges in 3-D.
    nodes = side_nodes(mesh, sides)
    joints = nodes[:, :corners] if space.dimension == 2 else nodes[:, corners : 2 * corners]
    order = np.argsort(joints.ravel(), kind="stable")
    shared = np.flatnonzero(np.diff(joints.ravel()[order]) == 0)
    first, second = order[[shared, shared + 1]] // corners
    angles = np.degrees(np.arccos(np.vecdot(normals[first], normals[second]).clip(-1, 1)))
    is_gentle = (angles > _GENTLE_BENDS[0]) & (angles < _GENTLE_BENDS[1])
    bends = np.bincount(np.concatenate([first[is_gentle], second[is_gentle]]), minlength=len(sides))
    return sides[bends >= 2]
