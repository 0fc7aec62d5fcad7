"""Tabulating the boundary conditions."""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._boundaries import directions
from .._boundaries.inflow import WallDrag, developed_profile, warn_of_corner_loss
from .._boundaries.periodic import periodic_masters
from .._case.case import Constraints, Formulas, Inlet, Shape, Terms
from .._case.conditions import HELD, Condition, on_axis
from .._errors import XromError, at_key, warn
from .._expressions.affine import uniform_text
from .._expressions.formulas import Formula, as_texts, data_values
from .._expressions.parameters import Parameters
from .._fem.admissible import check_balance, probe_points
from .._fem.space import Space
from .._mesh.mesh import side_nodes
from .._motion.motion import Motion
from .._numerics.links import pieces
from .._numerics.tensors import turning
from .._types import Array
from .coefficients import mean_pressure, tabulated
from .term_sum import TermSum

_TURNED = 1e-11
_ALONG = 1e-6  # of a wall's speed: the most that may cross it


class Boundary(NamedTuple):
    velocity: Terms
    formulas: Formulas  # the other velocities
    shape: Shape  # with its turning boundaries
    fixed_nodes: Array
    constraints: Constraints
    enclosed: bool
    symmetric_stress: bool


def _sides(conditions: list[Condition], *kinds: str) -> Array:
    parts = [condition.sides for condition in conditions if condition.kind in kinds]
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))


def tabulate_boundary(
    motion: Motion, conditions: list[Condition], stress: str | None, shear_dependent: bool, *, has_drag: bool
) -> Boundary:
    """Return the boundary conditions as given velocities and constraints at the nodes.

    Where conditions share a node, the order of precedence is no-slip, a velocity, a flow rate, slip and a pressure.
    Unless something inside `has_drag`, the conditions must hold the fluid back.
    """
    space = motion.space
    parameters = motion.parameters
    if not has_drag and all(condition.kind == "pressure" for condition in conditions):
        raise XromError("[boundary]: Every boundary is an outflow. Give one no-slip or a velocity.")
    masters = periodic_masters(space, conditions)
    shapes = [space, *(moved for _, moved in motion.examples)]
    for point, moved in motion.examples:
        with at_key(f"[shape]: When {parameters.describe(point)}, the mesh is no longer periodic"):
            periodic_masters(moved, conditions)
    held = [condition for kind in HELD for condition in conditions if condition.kind == kind]
    winner, source = _winners(space, held, masters)
    slip_sides = _sides(conditions, "slip")
    slips = [directions.slip(one, slip_sides, masters) for one in shapes]
    fixed = np.union1d(np.flatnonzero(winner >= 0), slips[0].corners)
    if stress is None and shear_dependent:
        stress = "symmetric"
    symmetric = _is_symmetric(stress, any(slip.curved for slip in slips))

    opening_sides, others = _confined_openings(space, parameters, conditions, symmetric)
    openings = [directions.straight_openings(one, opening_sides, others) for one in shapes]
    straight = reduce(np.intersect1d, [opening.nodes for opening in openings])
    projectors = np.zeros((len(shapes), space.n_nodes, space.dimension, space.dimension))
    for own, opening, slip in zip(projectors, openings, slips, strict=True):
        own[straight] = opening.projectors[np.isin(opening.nodes, straight)]
        own[slip.allowed.nodes] = slip.allowed.projectors
    confined = np.setdiff1d(np.flatnonzero(projectors[0].any(axis=(1, 2))), fixed)
    images = np.setdiff1d(np.flatnonzero(masters != np.arange(space.n_nodes)), fixed)
    constraints = Constraints(confined, projectors[0, confined], images, masters[images])
    if not has_drag:
        _check_held(space, fixed, constraints, symmetric)
    turned = confined[abs(projectors - projectors[0])[:, confined].max(axis=(0, 2, 3)) > _TURNED]

    enclosed = not len(_sides(conditions, "pressure"))
    velocity, formulas = _velocities(motion, held, winner, source, shear_dependent)
    if enclosed:
        examples = [(point[None], moved) for point, moved in motion.examples] or [(probe_points(parameters), space)]
        with at_key("[boundary]"):
            for points, moved in examples:
                check_balance(moved, parameters, held, points)
    for condition in held:
        if condition.kind == "velocity" and not _moves(motion, side_nodes(space.mesh, condition.sides)):
            computed = np.concatenate([[-1], *(formula.where for formula in formulas.velocity)])
            warn_of_corner_loss(space, parameters, condition, velocity, computed)
    return Boundary(
        velocity=velocity,
        formulas=formulas,
        shape=_with_turning(motion, turned, confined, slip_sides, opening_sides),
        fixed_nodes=fixed,
        constraints=constraints,
        enclosed=enclosed,
        symmetric_stress=symmetric,
    )


def _moves(motion: Motion, nodes: Array) -> bool:
    return bool(np.isin(nodes, motion.shape.moving_nodes).any())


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
    sides = _sides(chosen, "pressure")
    no_walls = [condition for condition in conditions if not (len(sides) and _is_belt(space, parameters, condition))]
    others = np.setdiff1d(_sides(no_walls, "velocity", "flow_rate", "periodic", "pressure"), sides)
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


def _winners(space: Space, held: list[Condition], masters: Array) -> tuple[Array, Array]:
    """Return which condition gives each node its velocity, or -1; and at which node, which may be a periodic image."""
    winner = np.full(space.n_nodes, -1)
    source = np.arange(space.n_nodes)
    for number, condition in enumerate(held):
        winner[side_nodes(space.mesh, condition.sides)] = number
    best = np.zeros_like(source)
    by_rank = np.argsort(winner, kind="stable")
    best[masters[by_rank]] = by_rank
    source[winner < 0] = best[masters[winner < 0]]
    return winner[source], source


def _velocities(
    motion: Motion, held: list[Condition], winner: Array, source: Array, shear_dependent: bool
) -> tuple[Terms, Formulas]:
    space = motion.space
    parameters = motion.parameters
    mesh = motion.space.mesh
    total = TermSum(space.dimension * space.n_nodes)
    formulas = []
    inlets = []
    for number, condition in enumerate(held):
        if condition.kind == "velocity":
            nodes = np.flatnonzero(winner == number)
            with at_key(f"[boundary] {condition.name}"):
                shapes = tabulated(
                    condition.value,
                    mesh.nodes[source[nodes]],
                    parameters,
                    space.dimension,
                    _moves(motion, source[nodes]),
                )
                if shapes is None:
                    formulas.append(
                        Formula(nodes, as_texts(condition.value, parameters, space.dimension, space.dimension))
                    )
                for coefficient, shape in (shapes or {}).items():
                    total.add(coefficient, space.unknowns(nodes), shape)
    given = total.terms()
    for number, condition in enumerate(held):
        if condition.kind == "flow_rate":
            nodes = np.flatnonzero(winner == number)
            others = _sides(held[:number] + held[number + 1 :], *HELD)
            own = side_nodes(mesh, condition.sides)
            at_rest = np.unique(side_nodes(mesh, others))
            with at_key(f"[boundary] {condition.name}"):
                profile = developed_profile(space, condition.sides, at_rest)[:, source[nodes]]
                rate = uniform_text(condition.value, parameters, "A flow rate")
            if shear_dependent or _moves(motion, own) or any(np.isin(own, one.where).any() for one in formulas):
                inlets.append(Inlet(rate, condition.sides, nodes, np.intersect1d(at_rest, own)))
                continue
            total.add(rate, space.unknowns(nodes), profile)
            # Moving walls drag some fluid in, and the pressure gradient drives only the rest.
            drag = WallDrag(space, condition.sides, at_rest)
            flux = space.flux_weights(condition.sides)
            for coefficient, dragged in zip(given.coefficients, given.dense().reshape(-1, *flux.shape), strict=True):
                dragged[:, drag.free] = drag.velocities(dragged[:, drag.walls])
                total.add(
                    coefficient, space.unknowns(nodes), dragged[:, source[nodes]] + np.vdot(dragged, flux) * profile
                )
    if not formulas and not inlets:
        return total.terms(), Formulas()
    return total.terms(), Formulas(velocity=tuple(formulas), inlets=tuple(inlets), sources=source)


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
    if np.linalg.eigvalsh(table.T @ table)[0] < (1e-12 if len(fixed) > 1 else 1e-6 * len(table)):
        raise XromError(
            "[boundary]: Nothing holds the fluid back: it could slide or spin as a whole at any speed. "
            "Give some boundary no-slip or a velocity."
        )
