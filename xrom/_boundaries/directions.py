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
    plain, flux = (np.take_along_axis(trace.values.mT @ n, own, axis=1) for n in (trace.plain_normals, trace.normals))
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
    count = np.bincount(nodes.ravel(), minlength=space.n_nodes)
    mean = np.zeros((space.n_nodes, d))
    flux = np.zeros((space.n_nodes, d))
    outer = np.zeros((space.n_nodes, d, d))
    for total, parts in ((mean, directions), (flux, fluxes), (outer, _outer(directions))):
        np.add.at(total, nodes, parts)
    confined = np.flatnonzero(count[masters])
    own = masters[confined]
    count = count[own]
    mean = mean[own]
    flux = flux[own]
    outer = outer[own]
    sizes, axes = np.linalg.eigh(outer)
    smooth = norm(mean, axis=1) >= _SMOOTH * count
    parallel = sizes[:, -2] < _STRAIGHT**2 / 2
    normals = np.where(smooth[:, None], _unit(flux), axes[:, :, -1])  # The faces of a plate's tip are opposite.
    corner = ~smooth & ~parallel
    projectors = np.eye(d) - _outer(normals)
    bends = ~corner & ~parallel
    if space.axisymmetric:
        axis = on_axis(space.mesh, sides)
        corner |= np.isin(own, np.intersect1d(nodes[axis], nodes[~axis]))
        bends &= ~corner
    if d == 3:
        beyond = beyond_an_edge(nodes, directions, space.n_nodes)
        creased = (np.bincount(nodes[beyond], minlength=space.n_nodes)[own] > 0) & ~parallel
        along, is_edge = _edges(nodes, directions, fluxes, beyond, space.n_nodes)
        corner = creased & ~is_edge[own]
        bends = ~creased & ~parallel
        projectors = np.where(parallel[:, None, None], projectors, np.eye(d) - _outer(_unit(flux)))
        projectors[creased] = _outer(along[own[creased]])
    bent = norm(directions - directions[:, :1], axis=-1).max(initial=0) > _STRAIGHT
    allowed = AllowedDirections(confined[~corner], projectors[~corner])
    return Slip(allowed, confined[corner], curved=bool(bent or bends.any()))


def beyond_an_edge(nodes: Array, directions: Array, count: int) -> Array:
    """Return whether each of the `directions` at `nodes` is more than a corner's angle from its node's first."""
    first = np.zeros((count, directions.shape[-1]))
    flat_directions = directions.reshape(-1, directions.shape[-1])
    first[nodes.ravel()[::-1]] = flat_directions[
        ::-1
    ]  # Written backwards, the first of each node's is the one that stays.
    return np.vecdot(first[nodes], directions) < _CORNER


def _edges(nodes: Array, directions: Array, fluxes: Array, beyond: Array, count: int) -> tuple[Array, Array]:
    """Return each node's direction along the edge between two walls, and whether it has no more than two walls."""
    walls = np.zeros((count, 2, 3))
    np.add.at(walls, (nodes, beyond.astype(int)), fluxes)
    third = beyond_an_edge(nodes[beyond], directions[beyond], count)
    return _unit(np.cross(walls[:, 0], walls[:, 1])), np.bincount(nodes[beyond][third], minlength=count) == 0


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
