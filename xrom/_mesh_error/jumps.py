"""Jumps in the given values, and the outputs that have no limit because of them.

At a jump the gradient grows as one over the distance. So a stress or a flux has no integral over a boundary that meets
it, and no greatest value near it. Nor has its square an integral over a region.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.case import Case
from .._case.outputs import EXTREMES, OF_GRADIENTS, SCALAR_FLOW, STATISTICS, VELOCITY_KINDS, Output
from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._expressions.formulas import uses
from .._fem.space import Space
from .._mesh.mesh import cell_type, side_nodes, sides_in
from .._outputs.statistics import statistic_cells
from .._types import Array
from .finer import Transfer

_JUMP = 0.7  # A smooth value's second difference is at most half of its change.
_NEGLIGIBLE = 0.01  # of the greatest given value


class Jump(NamedTuple):
    """A place at which an unknown's given value jumps."""

    unknown: str
    place: Array


def _near_a_jump(transfer: Transfer, name: str) -> Array:
    """Return whether each fine node is on an edge along which one unknown's given value jumps: (nodes,).

    However short that edge is, the second difference along it is as large as the whole change in the coarse cell.
    """
    data = transfer.fine
    case = data.equations.case
    mesh = case.mesh
    kind = cell_type(mesh)
    parents = transfer.finer.subdivision.parents
    held = case.fixed_nodes if name == VELOCITY else side_nodes(mesh, case.scalars[name].held_sides)
    is_given = np.isin(np.arange(len(mesh.nodes)), held)
    given = data.layout.part(data.at_rest(), name).reshape(-1, len(mesh.nodes)).T
    edge_nodes = [(*ends, kind.corners + number) for number, ends in enumerate(kind.edges)]
    edges = mesh.cells[:, edge_nodes]  # (cells, edges, 3): the two ends, and the middle
    cells, numbers = np.nonzero(is_given[edges].all(axis=2))
    edges = edges[cells, numbers]
    values = given[edges]  # (edges, 3, components)
    second_differences = norm(values[:, 0] + values[:, 1] - 2 * values[:, 2], axis=1)

    lowest = np.full((parents[-1] + 1, given.shape[1]), np.inf)
    highest = -lowest
    np.minimum.at(lowest, parents[cells], values.min(axis=1))
    np.maximum.at(highest, parents[cells], values.max(axis=1))
    changes = norm(highest[parents[cells]] - lowest[parents[cells]], axis=1)
    near = np.zeros(len(mesh.nodes), dtype=bool)
    near[edges[second_differences > _JUMP * changes + _NEGLIGIBLE * abs(given).max()]] = True
    return near


def _gradients_in(case: Case, output: Output) -> tuple[str, ...]:
    """Return the unknowns whose gradients an output reads in such a way that a jump would leave it no limit."""
    velocities = (VELOCITY, SWIRL) if case.swirls else (VELOCITY,)
    if output.kind == SCALAR_FLOW:
        return (output.scalar,)
    if output.kind not in STATISTICS:
        is_stress = output.boundaries and output.kind not in VELOCITY_KINDS
        return (velocities if output.kind == "shear" else (VELOCITY,)) if is_stress else ()
    if output.kind != "value" and uses(output.integrand, case.parameters, *set(OF_GRADIENTS) - {"viscosity"}):
        return velocities
    is_pointed = output.boundaries or output.kind in EXTREMES
    return (VELOCITY,) if is_pointed and uses(output.integrand, case.parameters, PRESSURE) else ()


def _nodes_of(case: Case, space: Space, output: Output) -> Array:
    if output.boundaries:
        return side_nodes(case.mesh, sides_in(case.mesh, output.boundaries)).ravel()
    return case.mesh.cells[statistic_cells(case, space, output)].ravel()


def outputs_at_jumps(transfer: Transfer) -> tuple[Array, Jump | None]:
    """Return whether each raw output meets a jump that leaves it no limit, and one such jump."""
    equations = transfer.fine.equations
    case = equations.case
    near_a_jump = cache(lambda name: _near_a_jump(transfer, name))
    meets_one = np.zeros(len(case.outputs), dtype=bool)
    jump = None
    for number, output in enumerate(case.outputs.values()):
        for name in _gradients_in(case, output):
            nodes = _nodes_of(case, equations.space, output)
            if len(at_jump := nodes[near_a_jump(name)[nodes]]):
                meets_one[number] = True
                jump = Jump(name, equations.space.mesh.nodes[at_jump[0]])
    return meets_one, jump
