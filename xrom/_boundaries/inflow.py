"""Inlets: the fully developed profile of a given flow rate, and the flow that a velocity loses at its corners."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from .._case.case import Terms
from .._case.conditions import Condition
from .._errors import XromError, warn
from .._expressions.formulas import data_values
from .._expressions.parameters import Parameters
from .._fem.admissible import probe_points
from .._fem.space import Space
from .._mesh.mesh import side_nodes
from .._numerics.links import pieces
from .._types import Array
from .directions import nodal_normals

_MOST_LOSS = 0.01


def developed_profile(space: Space, sides: Array, held: Array) -> Array:
    """Return the velocities (dimension, nodes) of fully developed flow through an inlet, at a unit flow rate."""
    profile = (developed_speeds(space, sides, held)[:, None] * nodal_normals(space, sides)).T
    return profile / -np.vdot(profile, space.flux_weights(sides))


def _duct_equations(space: Space, sides: Array) -> tuple[sparse.csr_array, Array]:
    """Return the matrix of Poisson's equation on an inlet and the load of a unit pressure gradient, on all nodes."""
    trace = space.trace(sides)
    areas = np.linalg.norm(trace.normals, axis=-1)
    slopes = np.einsum("sptd,spdn->sptn", trace.tangents, trace.gradients)
    stiffness = space.assemble(np.einsum("sp,spti,sptj->sij", areas, slopes, slopes), trace.cells)
    shares = np.einsum("sp,spn->sn", areas, trace.values)
    return stiffness, np.bincount(space.mesh.cells[trace.cells].ravel(), shares.ravel(), space.n_nodes)


def developed_speeds(space: Space, sides: Array, held: Array) -> Array:
    """Return the speeds, up to a factor, of a Newtonian fluid in a long duct that is at rest at the `held` nodes.

    The speed solves Poisson's equation on the inlet. Pieces of it share the flow as ducts with one pressure gradient.
    """
    nodes = side_nodes(space.mesh, sides)
    piece = pieces(nodes)
    frictionless = ~np.isin(piece, piece[np.isin(nodes, held).any(axis=1)])
    speed = np.zeros(space.n_nodes)
    if frictionless.all():
        speed[nodes] = 1
    elif frictionless.any():
        raise XromError("Some of its pieces touch a wall and some do not. Give each its own flow rate.")
    else:
        stiffness, load = _duct_equations(space, sides)
        free = np.setdiff1d(nodes, held)
        speed[free] = spsolve(stiffness[free][:, free].tocsc(), load[free])
    return speed


class WallDrag:
    """The flow that moving walls drag through an inlet with no pressure gradient, as in Couette's flow.

    Each component solves Laplace's equation on the inlet. It is linear in the walls' velocities.
    """

    def __init__(self, space: Space, sides: Array, held: Array) -> None:
        nodes = side_nodes(space.mesh, sides)
        self.walls = np.intersect1d(nodes, held)
        self.free = np.setdiff1d(nodes, held)
        self._space = space
        self._sides = sides

    @cached_property
    def shares(self) -> Array:
        """Each free node's share of each wall node's velocity: (walls, free)."""
        rows = _duct_equations(self._space, self._sides)[0][self.free]
        return -splu(rows[:, self.free].tocsc()).solve(rows[:, self.walls].toarray()).T

    def velocities(self, at_walls: Array) -> Array:
        """Return the velocities (..., free) of the nodes `free`, from those (..., walls) of the nodes `walls`."""
        if not at_walls.any():
            return np.zeros((*at_walls.shape[:-1], len(self.free)))
        return at_walls @ self.shares


def warn_of_corner_loss(
    space: Space, parameters: Parameters, inlet: Condition, boundary: Terms, computed: Array
) -> None:
    """Warn if an inlet delivers less than its given velocity promises.

    Its corner nodes belong to the walls, so a plug of speed 1 delivers less than its width.

    The `computed` nodes have velocities that are not in `boundary`. They are taken to be the inlet's own.
    """
    nodes = np.unique(side_nodes(space.mesh, inlet.sides))
    flux = space.flux_weights(inlet.sides)
    points = probe_points(parameters)[::8]
    try:
        velocities = data_values(inlet.value, space.mesh.nodes[nodes], parameters, points, space.dimension)
    except XromError:  # It need not be finite at a corner.
        return
    velocities = np.nan_to_num(velocities, posinf=0, neginf=0)
    meant = np.tensordot(velocities, flux[:, nodes], 2)
    delivered = parameters.evaluate(boundary.coefficients, points) @ (boundary.dense() @ flux.ravel())
    delivered += np.tensordot(velocities, flux[:, nodes] * np.isin(nodes, computed), 2)
    crossing = abs(meant) > 0.1 * np.linalg.norm(velocities, axis=1) @ np.linalg.norm(flux[:, nodes], axis=0)
    losses = 1 - delivered[crossing] / meant[crossing]
    if (abs(losses) > _MOST_LOSS).any():
        loss = losses[abs(losses).argmax()]
        warn(
            f"[boundary] {inlet.name} {'loses' if loss > 0 else 'gains'} {abs(loss):.1%} of its flow at its corners, "
            "which take the neighbouring boundaries' velocity. Give it { flow_rate = ... }, or a profile that agrees "
            "with those, or refine the mesh there."
        )
