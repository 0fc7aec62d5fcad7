"""Nodes whose velocity is confined to some directions: along a slip wall, or straight across an opening."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.conditions import on_axis
from .._errors import XromError
from .._fem.space import Space
from .._mesh.cells import describe_point
from .._mesh.mesh import cell_type, side_nodes
from .._numerics.links import pieces
from .._types import Array

_CORNER, _SMOOTH = np.cos(np.radians([50, 50 / 2]))  # Where a wall turns by more than 50 degrees, it has a corner.
_STRAIGHT = 1e-3  # radians


class AllowedDirections(NamedTuple):
    """Some confined nodes, and the directions in which each may move."""

    nodes: Array
    projectors: Array  # (nodes, dimension, dimension): onto the directions that are allowed


class Slip(NamedTuple):
    """What slip walls allow at their nodes."""

    allowed: AllowedDirections
    corners: Array  # nodes at which no direction is along the wall
    curved: bool


def _unit(vectors: Array) -> Array:
    return vectors / (norm(vectors, axis=-1, keepdims=True) + np.finfo(float).tiny)


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def side_normals(space: Space, sides: Array) -> tuple[Array, Array]:
    """Return each side's unit normal and the flux of a velocity, at its nodes. Each is (sides, nodes, dimension)."""
    trace = space.trace(sides)
    local = np.array(cell_type(space.mesh).sides)
    own = local[sides % len(local)][..., None]
    plain = np.take_along_axis(trace.values.mT @ trace.plain_normals, own, axis=1)
    flux = np.take_along_axis(trace.values.mT @ trace.normals, own, axis=1)
    return _unit(plain), flux + 1e-9 * space.girths.max() * plain  # On the axis the flux vanishes.


def nodal_normals(space: Space, sides: Array) -> Array:
    """Return outward unit vectors at the nodes of these `sides`, and zero elsewhere: (nodes, dimension)."""
    total = np.zeros((space.n_nodes, space.dimension))
    np.add.at(total, side_nodes(space.mesh, sides), side_normals(space, sides)[0])
    return _unit(total)


def slip(space: Space, sides: Array, masters: Array) -> Slip:
    """Return the directions in which the fluid may move at the nodes of slip walls.

    A node's normal is that of its flux, so no fluid leaks through a curved wall (Engelman, Sani and Gresho, 1982).

    In 3-D the fluid runs along an edge between two walls. Periodic nodes take the directions of their `masters`.
    """
    d = space.dimension
    nodes = masters[side_nodes(space.mesh, sides)]
    directions, fluxes = side_normals(space, sides)
    confined = np.flatnonzero(np.isin(masters, nodes))
    own = masters[confined]

    def total(at_side_nodes: Array) -> Array:
        """Return the sums, at each confined node, of what the sides that meet there have."""
        sums = np.zeros((space.n_nodes, *at_side_nodes.shape[2:]))
        np.add.at(sums, nodes, at_side_nodes)
        return sums[own]

    # The sides at a node are smooth if their normals nearly agree, and parallel if those lie on one line.
    flux_normals = _unit(total(fluxes))
    spreads, axes = np.linalg.eigh(total(_outer(directions)))
    smooth = norm(total(directions), axis=1) >= _SMOOTH * total(np.ones(nodes.shape))
    parallel = spreads[:, -2] < _STRAIGHT**2 / 2
    normals = np.where(smooth[:, None], flux_normals, axes[:, :, -1])  # The faces of a plate's tip are opposite.

    if d == 2:
        corner = ~smooth & ~parallel
        if space.axisymmetric:  # Where a wall meets the axis, the fluid is at rest.
            axis = on_axis(space.mesh, sides)
            corner |= np.isin(own, np.intersect1d(nodes[axis], nodes[~axis]))
        bends = ~corner & ~parallel
        projectors = np.eye(d) - _outer(normals)
    else:
        beyond = beyond_an_edge(nodes, directions, space.n_nodes)
        creased = (total(beyond) > 0) & ~parallel
        along, is_edge = _edges(nodes, directions, fluxes, beyond, space.n_nodes)
        corner = creased & ~is_edge[own]
        bends = ~creased & ~parallel
        projectors = np.eye(d) - _outer(np.where(parallel[:, None], normals, flux_normals))
        projectors[creased] = _outer(along[own[creased]])

    has_a_bent_side = norm(directions - directions[:, :1], axis=-1).max(initial=0) > _STRAIGHT
    allowed = AllowedDirections(confined[~corner], projectors[~corner])
    return Slip(allowed, confined[corner], curved=bool(has_a_bent_side or bends.any()))


def beyond_an_edge(nodes: Array, directions: Array, count: int) -> Array:
    """Return whether each of the `directions` at `nodes` is more than a corner's angle from its node's first."""
    distinct, places = np.unique(nodes, return_index=True)
    first = np.zeros((count, directions.shape[-1]))
    first[distinct] = directions.reshape(-1, directions.shape[-1])[places]
    return np.vecdot(first[nodes], directions) < _CORNER


def _edges(nodes: Array, directions: Array, fluxes: Array, beyond: Array, count: int) -> tuple[Array, Array]:
    """Return each node's direction along the edge between two walls, and whether it has no more than two walls."""
    walls = np.zeros((count, 2, 3))
    np.add.at(walls, (nodes, beyond.astype(int)), fluxes)
    third = beyond_an_edge(nodes[beyond], directions[beyond], count)
    on_a_third_wall = np.bincount(nodes[beyond][third], minlength=count) > 0
    return _unit(np.cross(walls[:, 0], walls[:, 1])), ~on_a_third_wall


def slide(space: Space, sides: Array) -> Slip:
    """Return the directions in which a mesh's nodes may slide along these `sides`.

    They slide only in directions in which the boundary is straight, or it would lose its shape.
    """
    nodes = side_nodes(space.mesh, sides)
    directions = side_normals(space, sides)[0]
    bends = norm(directions - directions[:, :1], axis=-1).max(axis=1, initial=0)
    if (bends > _STRAIGHT).any():
        raise XromError(
            f"[shape]: The boundary at {describe_point(space.mesh.nodes[nodes[bends.argmax(), -1]])} is curved, and "
            "only straight ones can slide. Give it a move, or leave it out."
        )
    outer = np.zeros((space.n_nodes, space.dimension, space.dimension))
    np.add.at(outer, nodes, _outer(directions))
    sliding = np.unique(nodes)
    sizes, axes = np.linalg.eigh(outer[sliding])
    along = axes * (sizes < _STRAIGHT**2 / 2)[:, None, :]
    corner = ~along.any(axis=(1, 2))
    return Slip(AllowedDirections(sliding[~corner], (along @ along.mT)[~corner]), sliding[corner], curved=False)


def straight_openings(space: Space, sides: Array, excluded: Array) -> AllowedDirections:
    """Return the normal direction on each straight piece of the `sides` that touches none of the `excluded` nodes."""
    nodes = side_nodes(space.mesh, sides)
    directions = side_normals(space, sides)[0]
    normals = np.zeros((space.n_nodes, space.dimension))
    piece = pieces(nodes)
    for number in np.unique(piece):
        own = directions[piece == number]
        normal = _unit(own.sum(axis=(0, 1)))
        is_straight = norm(own - normal, axis=-1).max() < _STRAIGHT
        if is_straight and not np.isin(nodes[piece == number], excluded).any():
            normals[nodes[piece == number]] = normal
    confined = np.flatnonzero(normals.any(axis=1))
    return AllowedDirections(confined, _outer(normals[confined]))
