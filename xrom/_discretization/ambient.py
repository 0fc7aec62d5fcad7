"""Finding a case's ambient pressure, and taking it out of the openings' loads.

It is the pressure at the side of an opening where that stays lowest over the box. So adding a constant to every opening
adds it to the ambient pressure, and leaves the equations that are solved as they were.
"""

from dataclasses import replace

import numpy as np

from .._case.case import Ambient, Case, Terms
from .._expressions.expression import substituted
from .._expressions.formulas import formula_values, uses
from .._fem.admissible import probe_points
from .._fem.constraints import FreeSpace
from .._fem.space import Space
from .._mesh.cells import AXES
from .._mesh.mesh import outline, side_nodes
from .._motion.motion import Motion
from .._runtime.threads import slices
from .._types import Array
from .term_sum import TermSum, joined

_ROUNDING = 2e-14  # of a load or a pressure
_DIGITS = 15  # of a pressure that is found from its load. Rounding to these gives back the number that was written.
_MOST_SIDES = 256  # of one opening, among which the lowest pressure is sought


def with_gauge_pressure(case: Case, motion: Motion) -> Case:
    """Return the case with its ambient pressure left out of the unknowns, or the case itself if it has none."""
    if case.ambient.terms:
        return case
    force = case.force
    if case.formulas.pressure:
        terms = _level_of_formulas(case)
    elif len(force.coefficients) > case.body_force_terms:
        terms, force = _level_of_loads(case, motion.space)
    else:
        return case
    if not case.parameters.evaluate(terms, probe_points(case.parameters)).any():
        return case
    return replace(case, force=force, ambient=ambient_with_rims(case, motion, terms))


def _lowest(case: Case, points: Array, pressures: Array) -> int:
    """Return the side whose greatest pressure is least. `pressures` (samples, sides) are over the density."""
    true_pressures = case.densities(points)[:, None] * pressures
    greatest = np.nan_to_num(true_pressures, nan=np.inf).max(axis=0)
    least = greatest.min()
    return int(np.argmax(greatest <= least + _ROUNDING * abs(least)))


def _level_of_formulas(case: Case) -> tuple[str, ...]:
    """Return the ambient pressure of a case whose openings have formulas. It is taken off as they are evaluated."""
    points = probe_points(case.parameters)
    candidates = []
    pressures = []
    for formula in case.formulas.pressure:
        sides = formula.where[:: len(formula.where) // _MOST_SIDES + 1]
        places = case.mesh.nodes[side_nodes(case.mesh, sides)[:, -1]]
        candidates += [(formula.texts[0], place) for place in places]
        pressures.append(formula_values(formula.texts, case.parameters, points, places.T[:, None])[:, 0])
    text, place = candidates[_lowest(case, points, np.hstack(pressures))]
    coordinates = {axis: at for axis, at in zip(AXES, place, strict=False) if uses(text, case.parameters, axis)}
    return (substituted(text, coordinates),)


def _openings(case: Case, space: Space) -> Array:
    """Return the sides on the boundary that fluid may cross, and whose velocity is not given."""
    sides = outline(case.mesh)
    middles = side_nodes(case.mesh, sides)[:, -1]
    normals = space.flux_weights(sides)
    allowed = FreeSpace(space, case.fixed_nodes, case.constraints).project(normals.ravel()).reshape(normals.shape)
    crossing = np.vecdot(allowed.T, normals.T) > 0.75 * np.vecdot(normals.T, normals.T)
    return sides[crossing[middles]]


def _level_of_loads(case: Case, space: Space) -> tuple[tuple[str, ...], Terms]:
    """Return the ambient pressure of an affine case, and the case's loads without that pressure's."""
    sides = _openings(case, space)
    nodes = side_nodes(case.mesh, sides)
    unit_load = -space.flux_weights(sides)
    loads = case.force.dense().reshape(-1, *unit_load.shape)
    first = case.body_force_terms  # of the pressures' terms
    coefficients = case.force.coefficients

    # A side's middle node is on no other side, so the load there gives each term's mean pressure on that side.
    normals = unit_load[:, nodes[:, -1]]
    squares = (normals**2).sum(axis=0)
    pressures = (loads[first:, :, nodes[:, -1]] * normals).sum(axis=1) / squares
    points = probe_points(case.parameters)
    side = _lowest(case, points, case.parameters.evaluate(coefficients[first:], points) @ pressures)
    levels = [float(f"{pressure:.{_DIGITS}g}") for pressure in pressures[:, side]]

    for load, level in zip(loads[first:], levels, strict=True):
        load -= level * unit_load
        if abs(load).max() <= _ROUNDING * abs(level * unit_load).max():  # It was the same on every opening.
            load[...] = 0

    ambient = tuple(f"({level!r})*({text})" for level, text in zip(levels, coefficients[first:], strict=True) if level)
    body_force = _terms(coefficients[:first], loads[:first])
    gauge_pressures = _terms(coefficients[first:], loads[first:])
    return ambient, joined(body_force, gauge_pressures)


def _terms(coefficients: tuple[str, ...], loads: Array) -> Terms:
    """Return `loads` (terms, dimension, nodes) as `Terms`, leaving out those that vanish."""
    total = TermSum(loads.shape[1] * loads.shape[2])
    for coefficient, load in zip(coefficients, loads, strict=True):
        unknowns = np.flatnonzero(load)
        total.add(coefficient, unknowns, load.ravel()[unknowns])
    return total.terms()


def ambient_with_rims(case: Case, motion: Motion, terms: tuple[str, ...]) -> Ambient:
    """Return the ambient pressure whose expressions are `terms`, with the motion of the rims that it pushes on."""
    rims = [rim.nodes.ravel() for rim in case.rims.values()]
    nodes = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *rims]))
    unknowns = motion.space.unknowns(nodes).ravel()
    if np.isin(nodes, case.shape.given_nodes).all():
        of_terms = case.shape.terms.dense()[:, unknowns]
        rows = np.flatnonzero(np.isin(motion.formula_unknowns, unknowns))
        of_formulas = motion.formula_unknowns[rows, None] == unknowns
    else:
        of_terms = motion.terms[:, unknowns]
        rows = np.arange(len(motion.formula_unknowns))
        of_formulas = _influence(motion, unknowns)
    table = np.vstack([of_terms, of_formulas])
    return Ambient(terms, nodes, rows, table.reshape(len(table), case.dimension, len(nodes)))


def _influence(motion: Motion, unknowns: Array) -> Array:
    """Return how far a unit of each of the shape's formula values moves some `unknowns`: (values, unknowns)."""
    count = len(motion.formula_unknowns)
    units = (np.eye(chunk.stop - chunk.start, count, chunk.start) for chunk in slices(count, 64))
    return np.vstack([motion.from_formulas(unit)[:, unknowns] for unit in units])
