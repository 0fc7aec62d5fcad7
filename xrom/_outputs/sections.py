"""The direction in which a flux counts."""

import numpy as np

from .._errors import XromError, listing
from .._fem.space import Space
from .._mesh.cutting import faces
from .._mesh.mesh import sides_in, twins
from .._types import Array


def oriented(space: Space, names: tuple[str, ...]) -> Array:
    """Return the sides of some boundaries, chosen so that their outward normals point the way that a flux counts.

    On the boundary that is out of the domain. Across a section it is along the axis that the section faces most, and
    out of a closed one.
    """
    sides = sides_in(space.mesh, names)
    inner = twins(space.mesh)[sides] >= 0
    pairs = faces(space.mesh, sides[inner]) if inner.any() else []
    if pairs is None:
        raise XromError(f"The section {listing(names)} branches, so its flux has no direction. Name each branch.")
    forward = [one if _faces_forward(space, one) else other for one, other in pairs]
    return np.concatenate([sides[~inner], *forward])


def _faces_forward(space: Space, sides: Array) -> bool:
    trace = space.trace(sides)
    net = trace.plain_normals.sum(axis=(0, 1))
    if abs(net).max() < 1e-9 * abs(trace.plain_normals).sum():
        return bool(np.vdot(trace.points, trace.plain_normals) > 0)
    main_axis = np.argmax(abs(net) > 0.999 * abs(net).max())  # the first, if two tie
    return bool(net[main_axis] > 0)
