"""What diffuses in through a boundary, taken from the residual as a force is. So the flows through all of them balance.

The cells' residual against a test is the integral over the boundary of that test times the inflow. The test is 1 on the
boundary's nodes at which the scalar is held, and at a node that another held boundary shares it has its own part. What
that leaves out, or takes in too much, is integrated directly: as the condition gives it, or else from the gradient.
"""

import numpy as np

from .._case.case import Case
from .._case.conditions import on_axis
from .._case.outputs import Output
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._mesh.mesh import cells_of, outline, side_nodes, sides_in
from .._types import Array
from .integrals import BALANCE, DIFFUSION, INFLOW, Integral

_ROUNDING = 1e-12


def _test(case: Case, output: Output, own: Array, held: Array) -> Array:
    """Return each node's share (nodes,) of the `held` sides there that are among the output's `own`."""
    mesh = case.mesh
    constraints = case.scalars[output.scalar].constraints
    masters = np.arange(len(mesh.nodes))
    masters[constraints.images] = constraints.masters

    def sides_at_each_node(sides: Array) -> Array:
        return np.bincount(masters[side_nodes(mesh, sides)].ravel(), minlength=len(masters))[masters]

    return sides_at_each_node(np.intersect1d(own, held)) / sides_at_each_node(held).clip(1)


def _direct(
    case: Case, space: Space, output: Output, kind: str, sides: Array, own: Array, test: Array
) -> list[Integral]:
    """Return the integral over some `sides` of what the residual against the `test` misses of the output's `own`."""
    sides = sides[~on_axis(case.mesh, sides)] if case.axisymmetric else sides
    missed: Array = np.isin(sides, own)[:, None] - test[side_nodes(case.mesh, sides)]
    sides = sides[abs(missed).max(axis=1, initial=0) > _ROUNDING]
    if not len(sides):
        return []
    quadrature = Quadrature.on_sides(space, sides)
    at_points = quadrature.field(quadrature.nodal(test[None])).value[0, 0]
    assert quadrature.points.sides is not None
    factors = np.isin(quadrature.points.sides, own) - at_points
    return [Integral(case, output, kind, quadrature.weighted(slice(None), factors))]


def _into(case: Case, space: Space, output: Output, own: Array, cells: Array, held: Array) -> list[Integral]:
    """Return the integrals of what enters some `cells` through the sides `own`. The `held` sides have no given rate."""
    mesh = case.mesh
    scalar = case.scalars[output.scalar]
    test = _test(case, output, own, held)
    given = np.concatenate([own[:0], *(formula.where for formula in scalar.inflow)])
    given = np.setdiff1d(given[np.isin(cells_of(mesh, given), cells)], held)
    tied = np.union1d(scalar.constraints.images, scalar.constraints.masters)
    periodic = own[np.isin(side_nodes(mesh, own)[:, -1], tied)]
    integrals = [
        *_direct(case, space, output, DIFFUSION, held, own, test),
        *_direct(case, space, output, DIFFUSION, periodic, own, 0 * test),
        *_direct(case, space, output, INFLOW, given, own, test),
    ]
    tested = cells[test[mesh.cells[cells]].any(axis=1)]
    if len(tested):
        quadrature = Quadrature.in_cells(space, tested, stabilized=output.scalar in case.transported)
        integrals.append(Integral(case, output, BALANCE, quadrature, test=test))
    return integrals


def scalar_flow_integrals(case: Case, space: Space, output: Output) -> list[Integral]:
    """Return the integrals whose sum diffuses in through an output's boundaries. From a solid, it enters the fluid."""
    scalar = case.scalars[output.scalar]
    sides = sides_in(case.mesh, output.boundaries)
    sides = sides[np.isin(cells_of(case.mesh, sides), scalar.cells)]
    if len(scalar.cells) == len(space.fluid_cells):
        return _into(case, space, output, sides, scalar.cells, scalar.held_sides)
    interface = np.setdiff1d(space.wetted, outline(case.mesh))
    around_the_fluid = np.union1d(space.in_fluid(scalar.held_sides), interface)
    return [
        *_into(case, space, output, np.setdiff1d(sides, interface), scalar.cells, scalar.held_sides),
        *_into(case, space, output, np.intersect1d(sides, interface), space.fluid_cells, around_the_fluid),
    ]
