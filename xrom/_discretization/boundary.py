"""Tabulating the boundary conditions."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._boundaries import directions
from .._boundaries.directions import AllowedDirections, Slip
from .._boundaries.inflow import warn_of_corner_loss
from .._boundaries.periodic import periodic_masters
from .._case.case import Formulas, Shape, Terms
from .._case.conditions import Condition, on_axis, sides_of_kind
from .._case.constraints import Constraints
from .._errors import XromError, at_key, warn
from .._expressions.formulas import data_values
from .._expressions.parameters import Parameters
from .._fem.admissible import check_balance, probe_points
from .._fem.space import Space
from .._mesh.mesh import side_nodes
from .._motion.motion import Motion
from .._numerics.links import pieces
from .._numerics.tensors import turning
from .._types import Array
from .coefficients import mean_pressure
from .given_velocities import Givers, given_velocities

_TURNED = 1e-11
_ALONG = 1e-6  # of a wall's speed: the most that may cross it


class Boundary(NamedTuple):
    """A case's boundary conditions, tabulated on its mesh."""

    velocity: Terms
    formulas: Formulas  # the other velocities
    shape: Shape  # with its turning boundaries
    fixed_nodes: Array
    constraints: Constraints
    enclosed: bool
    symmetric_stress: bool


def tabulate_boundary(
    motion: Motion, conditions: list[Condition], stress: str | None, shear_dependent: bool, *, has_drag: bool
) -> Boundary:
    """Return the boundary conditions as given velocities and constraints at the nodes.

    Where conditions share a node, the order of precedence is no-slip, a velocity, a flow rate, slip and a pressure.
    Unless something inside `has_drag`, the conditions must hold the fluid back.
    """
    space = motion.space
    if not has_drag and all(condition.kind == "pressure" for condition in conditions):
        raise XromError("[boundary]: Every boundary is an outflow. Give one no-slip or a velocity.")
    masters = _periodic_masters(motion, conditions)
    shapes = [space, *(moved for _, moved in motion.examples)]

    # The nodes whose velocity is given.
    givers = Givers.of(space, conditions, masters)
    slip_sides = sides_of_kind(conditions, "slip")
    slips = [directions.slip(shape, slip_sides, masters) for shape in shapes]
    fixed = np.union1d(np.flatnonzero(givers.numbers >= 0), slips[0].corners)
    fixed = np.union1d(fixed, space.mesh.cells[~space.is_fluid])

    # The nodes that may move only in some directions, or only as their periodic masters do.
    if stress is None and shear_dependent:
        stress = "symmetric"
    symmetric = _is_symmetric(stress, curved_slip=any(slip.curved for slip in slips))
    opening_sides, left_out = _confined_openings(space, motion.parameters, conditions, symmetric)
    openings = [directions.straight_openings(shape, opening_sides, left_out) for shape in shapes]
    projectors = _projectors(space, slips, openings)
    confined = np.setdiff1d(np.flatnonzero(projectors[0].any(axis=(1, 2))), fixed)
    images = np.setdiff1d(np.flatnonzero(masters != np.arange(space.n_nodes)), fixed)
    constraints = Constraints(confined, projectors[0, confined], images, masters[images])
    if not has_drag:
        _check_held(space, fixed, constraints, symmetric)
    turns = abs(projectors - projectors[0])[:, confined].max(axis=(0, 2, 3))

    velocity, formulas = given_velocities(motion, givers, shear_dependent)
    enclosed = not len(sides_of_kind(conditions, "pressure"))
    if enclosed:
        _check_balance(motion, givers.conditions)
    _warn_of_corner_losses(motion, givers.conditions, velocity, formulas)
    return Boundary(
        velocity=velocity,
        formulas=formulas,
        shape=_with_turning(motion, confined[turns > _TURNED], confined, slip_sides, opening_sides),
        fixed_nodes=fixed,
        constraints=constraints,
        enclosed=enclosed,
        symmetric_stress=symmetric,
    )


def _periodic_masters(motion: Motion, conditions: list[Condition]) -> Array:
    """Return the node whose velocity each node has. A shape whose mesh is no longer periodic is refused."""
    masters = periodic_masters(motion.space, conditions)
    for point, moved in motion.examples:
        with at_key(f"[shape]: When {motion.parameters.describe(point)}, the mesh is no longer periodic"):
            periodic_masters(moved, conditions)
    return masters


def _projectors(space: Space, slips: list[Slip], openings: list[AllowedDirections]) -> Array:
    """Return each shape's projectors (shapes, nodes, dimension, dimension), which are zero at nodes that are free.

    An opening confines only the nodes at which it is straight on every shape.
    """
    straight = reduce(np.intersect1d, [opening.nodes for opening in openings])
    projectors = np.zeros((len(slips), space.n_nodes, space.dimension, space.dimension))
    for own, opening, slip in zip(projectors, openings, slips, strict=True):
        own[straight] = opening.projectors[np.isin(opening.nodes, straight)]
        own[slip.allowed.nodes] = slip.allowed.projectors
    return projectors


def _check_balance(motion: Motion, held: list[Condition]) -> None:
    """Refuse a closed domain whose inflow and outflow differ: on each example of its shape, or all over the box."""
    with at_key("[boundary]"):
        if not motion.examples:
            check_balance(motion.space, motion.parameters, held, probe_points(motion.parameters))
        for point, moved in motion.examples:
            check_balance(moved, motion.parameters, held, point[None])


def _warn_of_corner_losses(motion: Motion, held: list[Condition], velocity: Terms, formulas: Formulas) -> None:
    """Warn of each inlet that stays put, and loses flow where the walls beside it hold its corners still."""
    by_formula = np.concatenate([[-1], *(formula.where for formula in formulas.velocity)])
    for condition in held:
        if condition.kind == "velocity" and not motion.moves_any(side_nodes(motion.space.mesh, condition.sides)):
            warn_of_corner_loss(motion.space, motion.parameters, condition, velocity, by_formula)


def _with_turning(motion: Motion, turned: Array, confined: Array, slip_sides: Array, opening_sides: Array) -> Shape:
    """Return the shape, with the nodes whose allowed directions turn as it moves.

    A few examples may miss where a wall bends, so all of it counts as turning if any of it does.
    """
    if not len(turned):
        return motion.shape
    mesh = motion.space.mesh
    kept = []
    walls = slip_sides[~on_axis(mesh, slip_sides)] if motion.space.axisymmetric else slip_sides  # The axis cannot turn.
    for sides in (walls, opening_sides):
        nodes = side_nodes(mesh, sides)
        piece = pieces(nodes)
        kept.append(sides[np.isin(piece, piece[np.isin(nodes[:, -1], turned)])])
    nodes = np.intersect1d(confined, side_nodes(mesh, kept[0]))
    across = np.setdiff1d(np.intersect1d(confined, side_nodes(mesh, kept[1])), side_nodes(mesh, slip_sides))
    return replace(motion.shape, turning_nodes=np.union1d(nodes, across), slip_sides=kept[0], opening_sides=kept[1])


def _is_symmetric(stress: str | None, curved_slip: bool) -> bool:
    if curved_slip and stress == "laplacian":
        warn(
            'With stress = "laplacian", a curved slip boundary is not free of shear stress. '
            'Leave that key out of [fluid], or make it "symmetric".'
        )
    return curved_slip if stress is None else stress == "symmetric"


def _confined_openings(
    space: Space, parameters: Parameters, conditions: list[Condition], symmetric: bool
) -> tuple[Array, Array]:
    """Return the sides that the flow must cross at right angles if they are straight, and nodes to leave out.

    Fluid that may enter at any angle has no steady state beyond modest Reynolds numbers. And free of the symmetric
    stress's shear, a developed flow would flare at the end of its duct.
    """
    chosen = [condition for condition in conditions if condition.kind == "pressure"]
    if chosen and not symmetric:
        means = np.array([mean_pressure(space, parameters, condition) for condition in chosen])
        higher = (means - means.min(axis=0) > 1e-12 * abs(means)).any(axis=1)
        chosen = [condition for condition, inlet in zip(chosen, higher, strict=True) if inlet]
    sides = sides_of_kind(chosen, "pressure")
    no_walls = [condition for condition in conditions if not (len(sides) and _is_belt(space, parameters, condition))]
    others = np.setdiff1d(sides_of_kind(no_walls, "velocity", "flow_rate", "periodic", "pressure"), sides)
    return sides, side_nodes(space.mesh, others)


def _is_belt(space: Space, parameters: Parameters, condition: Condition) -> bool:
    """Return whether a condition is a velocity along its boundary, which makes that a wall that moves."""
    if condition.kind != "velocity":
        return False
    sides = condition.sides[:: len(condition.sides) // 256 + 1]
    middles = side_nodes(space.mesh, sides)[:, -1]
    with at_key(f"[boundary] {condition.name}"):
        given = data_values(
            condition.value, space.mesh.nodes[middles], parameters, probe_points(parameters), space.dimension
        )
    across = (given * directions.nodal_normals(space, sides)[middles].T).sum(axis=1)
    return bool(abs(across).max() <= _ALONG * abs(given).max())


def _check_held(space: Space, fixed: Array, constraints: Constraints, symmetric: bool) -> None:
    """Refuse conditions that leave the fluid free to move in a way that viscosity does not resist."""
    offsets = space.mesh.nodes - space.mesh.nodes.mean(axis=0)
    motions = [np.broadcast_to(axis, offsets.shape) for axis in np.eye(space.dimension)]
    if symmetric and not space.axisymmetric:
        axes = range(3 if space.dimension == 3 else 1)
        motions += [turning(offsets.T, axis).T / abs(offsets).max() for axis in axes]
    each = np.stack(motions, axis=-1)
    confined = constraints.confined_nodes
    breaches = [
        each[fixed],
        each[confined] - constraints.projectors @ each[confined],
        each[constraints.images] - each[constraints.masters],
    ]
    table = np.concatenate(breaches).reshape(-1, len(motions))
    least_breach = np.linalg.eigvalsh(table.T @ table)[0]  # squared, of any mix of those motions
    negligible = 1e-12 if len(fixed) > 1 else 1e-6 * len(table)
    if least_breach < negligible:
        raise XromError(
            "[boundary]: Nothing holds the fluid back: it could slide or spin as a whole at any speed. "
            "Give some boundary no-slip or a velocity."
        )
