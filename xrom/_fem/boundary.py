"""Tabulating the boundary conditions."""

from typing import NamedTuple

import numpy as np

from .._case.affine import split, uniform_text
from .._case.case import Constraints, Terms
from .._case.conditions import HELD, Condition
from .._case.mesh import side_nodes
from .._case.parameters import Parameters
from .._errors import XromError, at_key, warn
from .._types import Array
from . import guides
from .admissible import check_balance, probe_points
from .inflow import developed_profile, warn_of_corner_loss
from .periodic import periodic_masters
from .space import Space
from .term_sum import TermSum


class Boundary(NamedTuple):
    velocity: Terms
    load: Terms  # of the given pressures
    fixed_nodes: Array
    constraints: Constraints
    enclosed: bool
    symmetric_stress: bool


def _sides(conditions: list[Condition], *kinds: str) -> Array:
    parts = [condition.sides for condition in conditions if condition.kind in kinds]
    return np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *parts]))


def tabulate_boundary(
    space: Space, parameters: Parameters, conditions: list[Condition], density: str, stress: str | None
) -> Boundary:
    """At a shared node no-slip beats a velocity, that a flow rate, that slip, and that a pressure."""
    if all(condition.kind == "pressure" for condition in conditions):
        raise XromError("[boundary]: Every boundary is an outflow. Give one no-slip or a velocity.")
    masters = periodic_masters(space, conditions)
    held = [condition for kind in HELD for condition in conditions if condition.kind == kind]
    winner, source = _winners(space, held, masters)
    slip = guides.slip(space, _sides(conditions, "slip"), masters)
    fixed = np.union1d(np.flatnonzero(winner >= 0), slip.corners)
    symmetric = _is_symmetric(stress, slip.curved)
    projectors = np.zeros((space.n_nodes, space.dimension, space.dimension))
    openings = _guided_openings(space, parameters, conditions, symmetric)
    projectors[openings.nodes] = openings.projectors
    projectors[slip.guides.nodes] = slip.guides.projectors
    guided = np.setdiff1d(np.flatnonzero(projectors.any(axis=(1, 2))), fixed)
    images = np.setdiff1d(np.flatnonzero(masters != np.arange(space.n_nodes)), fixed)
    constraints = Constraints(guided, projectors[guided], images, masters[images])
    _check_held(space, fixed, constraints, symmetric)
    enclosed = not len(_sides(conditions, "pressure"))
    velocity = _velocities(space, parameters, held, winner, source)
    if enclosed:
        with at_key("[boundary]"):
            check_balance(space, parameters, held)
    for condition in held:
        if condition.kind == "velocity":
            warn_of_corner_loss(space, parameters, condition, velocity)
    return Boundary(
        velocity, _pressure_loads(space, parameters, conditions, density), fixed, constraints, enclosed, symmetric
    )


def _is_symmetric(stress: str | None, curved_slip: bool) -> bool:
    if curved_slip and stress == "laplacian":
        warn(
            'With stress = "laplacian", a curved slip boundary is not free of shear stress. '
            'Leave that key out of [fluid], or make it "symmetric".'
        )
    return curved_slip if stress is None else stress == "symmetric"


def _guided_openings(
    space: Space, parameters: Parameters, conditions: list[Condition], symmetric: bool
) -> guides.Guides:
    """Flow crosses some openings at right angles.

    Fluid that may enter at any angle has no steady state beyond modest Reynolds numbers. And free of the symmetric
    stress's shear, a developed flow would flare at the end of its duct.
    """
    chosen = [condition for condition in conditions if condition.kind == "pressure"]
    if chosen and not symmetric:
        means = np.array([_mean_pressure(space, parameters, condition) for condition in chosen])
        higher = (means - means.min(axis=0) > 1e-12 * abs(means)).any(axis=1)
        chosen = [condition for condition, inlet in zip(chosen, higher, strict=True) if inlet]
    sides = _sides(chosen, "pressure")
    others = np.setdiff1d(_sides(conditions, "velocity", "flow_rate", "periodic", "pressure"), sides)
    return guides.straight_openings(space, sides, side_nodes(space.mesh, others))


def _mean_pressure(space: Space, parameters: Parameters, opening: Condition) -> Array:
    """At points all over the box."""
    with at_key(f"[boundary] {opening.name}"):
        shapes = split(opening.value, space.trace(opening.sides).points.reshape(-1, space.dimension), parameters)
    return parameters.evaluate(list(shapes), probe_points(parameters)) @ [shape.mean() for shape in shapes.values()]


def _winners(space: Space, held: list[Condition], masters: Array) -> tuple[Array, Array]:
    """Which condition gives each node its velocity, or -1, and at which node. A periodic image may lend its own."""
    winner, source = np.full(space.n_nodes, -1), np.arange(space.n_nodes)
    for number, condition in enumerate(held):
        winner[side_nodes(space.mesh, condition.sides)] = number
    best = np.zeros_like(source)
    by_rank = np.argsort(winner, kind="stable")
    best[masters[by_rank]] = by_rank
    source[winner < 0] = best[masters[winner < 0]]
    return winner[source], source


def _velocities(space: Space, parameters: Parameters, held: list[Condition], winner: Array, source: Array) -> Terms:
    total, mesh = TermSum(space.dimension * space.n_nodes), space.mesh
    for number, condition in enumerate(held):
        if condition.kind == "velocity":
            nodes = np.flatnonzero(winner == number)
            with at_key(f"[boundary] {condition.name}"):
                for coefficient, shape in split(
                    condition.value, mesh.nodes[source[nodes]], parameters, space.dimension
                ).items():
                    total.add(coefficient, space.unknowns(nodes), shape)
    given = total.terms()
    for number, condition in enumerate(held):
        if condition.kind == "flow_rate":
            nodes, others = np.flatnonzero(winner == number), _sides(held[:number] + held[number + 1 :], *HELD)
            with at_key(f"[boundary] {condition.name}"):
                profile = developed_profile(space, condition.sides, side_nodes(mesh, others))[:, source[nodes]]
                total.add(uniform_text(condition.value, parameters, "A flow rate"), space.unknowns(nodes), profile)
            # A moving wall at its end carries some fluid in too.
            outflows = given.dense() @ space.flux_weights(condition.sides).ravel()
            for coefficient, outflow in zip(given.coefficients, outflows, strict=True):
                total.add(coefficient, space.unknowns(nodes), outflow * profile)
    return total.terms()


def _pressure_loads(space: Space, parameters: Parameters, conditions: list[Condition], density: str) -> Terms:
    total, done = TermSum(space.dimension * space.n_nodes, density), np.zeros(0, dtype=np.int64)
    for condition in conditions:
        sides = np.setdiff1d(condition.sides, done)  # Two that agree may overlap.
        if condition.kind != "pressure" or not len(sides):
            continue
        done, trace = np.union1d(done, sides), space.trace(sides)
        with at_key(f"[boundary] {condition.name}"):
            for coefficient, shape in split(
                condition.value, trace.points.reshape(-1, space.dimension), parameters
            ).items():
                load = -np.einsum("sp,spd,spn->dsn", shape.reshape(len(sides), -1), trace.normals, trace.values)
                total.add(coefficient, space.unknowns(space.mesh.cells[trace.cells]), load)
    return total.terms()


def _check_held(space: Space, fixed: Array, constraints: Constraints, symmetric: bool) -> None:
    """The conditions must stop every motion that viscosity does not resist."""
    offsets = space.mesh.nodes - space.mesh.nodes.mean(axis=0)
    motions = [np.broadcast_to(axis, offsets.shape) for axis in np.eye(space.dimension)]
    if symmetric and space.dimension == 2 and not space.axisymmetric:
        motions.append(offsets[:, ::-1] * [-1, 1] / abs(offsets).max())
    each, guided = np.stack(motions, axis=-1), constraints.guided_nodes
    breaches = [
        each[fixed],
        each[guided] - constraints.projectors @ each[guided],
        each[constraints.images] - each[constraints.masters],
    ]
    table = np.concatenate(breaches).reshape(-1, len(motions))
    if np.linalg.eigvalsh(table.T @ table)[0] < (1e-12 if len(fixed) > 1 else 1e-6 * len(table)):
        raise XromError(
            "[boundary]: Nothing holds the fluid back: it could slide or spin as a whole at any speed. "
            "Give some boundary no-slip or a velocity."
        )
