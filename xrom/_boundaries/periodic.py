"""Pairing the nodes of periodic boundaries."""

import numpy as np

from .._case.conditions import Condition
from .._errors import XromError, at_key
from .._fem.space import Space
from .._mesh.cells import describe_point
from .._mesh.mesh import Mesh, side_nodes
from .._numerics.links import linked
from .._types import Array

_MATCH = 1e-4  # of the shortest side


def periodic_masters(space: Space, conditions: list[Condition]) -> Array:
    """Return, for each node, the first of all the nodes that are its periodic images, or else itself."""
    pairs = [np.zeros((2, 0), dtype=np.int64)]
    for condition in conditions:
        if condition.kind == "periodic":
            with at_key(f"[boundary] {condition.name}"):
                pairs.append(periodic_images(space.mesh, condition.sides, condition.value, space.axisymmetric))
    nodes, images = np.hstack(pairs)
    label = linked(nodes, images, space.n_nodes)
    _, first_with_label = np.unique(label, return_index=True)
    return first_with_label[label]


def periodic_images(mesh: Mesh, sides: Array, partner: str, axisymmetric: bool) -> Array:
    """Return the nodes of some `sides`, and their images on the boundary `partner`: (2, nodes)."""
    from scipy.spatial import KDTree

    own = np.unique(side_nodes(mesh, sides))
    theirs = np.unique(side_nodes(mesh, mesh.boundaries[partner]))
    shift = mesh.nodes[theirs].mean(axis=0) - mesh.nodes[own].mean(axis=0)
    side_extents = np.ptp(mesh.nodes[side_nodes(mesh, sides)], axis=1)
    allowed = _MATCH * np.linalg.norm(side_extents, axis=1).min()
    gaps, nearest = KDTree(mesh.nodes[theirs]).query(mesh.nodes[own] + shift)
    if len(own) != len(theirs) or gaps.max() > allowed:
        raise XromError(
            f"No translation takes its {len(own)} nodes onto the {len(theirs)} of {partner!r}: the one at "
            f"{describe_point(mesh.nodes[own[gaps.argmax()]])} has no image. Mesh the two alike "
            "(Gmsh: Periodic Curve). Periodicity by a rotation is not supported."
        )
    if axisymmetric and abs(shift[1]) > allowed:
        raise XromError("An axisymmetric flow can be periodic only along its axis.")
    return np.array([own, theirs[nearest]])
