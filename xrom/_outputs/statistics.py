"""The outputs of any expression of the fields: what they read, and at which points.

An extreme is taken over the nodes, as each cell has them. A mean or an integral has the cells' or the sides'
quadrature.
"""

from collections.abc import Iterable

import numpy as np

from .._case.case import Case
from .._case.conditions import on_axis
from .._case.outputs import EXTREMES, OF_GRADIENTS, Output, output_variables
from .._case.unknowns import PRESSURE, TEMPERATURE
from .._expressions.formulas import uses
from .._expressions.parameters import Parameters
from .._fem.probe import locate
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._mesh.cutting import both_faces
from .._mesh.mesh import cell_type, cells_in, cells_of, sides_in, twins
from .._types import Array
from .sections import oriented

# How far a point is moved towards its cell's centre. On the axis the hoop strain is a limit, which needs a step.
_FOR_GRADIENTS = 1e-7
_FOR_VALUES = 1e-13


def variables_in(integrand: str, parameters: Parameters, transported: Iterable[str]) -> tuple[str, ...]:
    """Return the flow's variables and the fields that an expression uses."""
    names = (*output_variables(3, swirls=False), *transported)
    return tuple(name for name in names if uses(integrand, parameters, name))


def needs_fluid(integrand: str, parameters: Parameters, transported: Iterable[str]) -> bool:
    """Return whether an expression uses anything that does not exist in a solid."""
    return any(name != TEMPERATURE for name in variables_in(integrand, parameters, transported))


def _uses_any(case: Case, output: Output, *variables: str) -> bool:
    return uses(output.integrand, case.parameters, *variables)


def _is_in_the_fluid(case: Case, output: Output) -> bool:
    return output.by_flow or needs_fluid(output.integrand, case.parameters, case.transported)


def statistic_cells(case: Case, space: Space, output: Output) -> Array:
    """Return the cells of a statistic that is taken over regions, or everywhere."""
    cells = cells_in(space.mesh, output.regions) if output.regions else np.arange(space.n_cells)
    return cells[space.is_fluid[cells]] if _is_in_the_fluid(case, output) else cells


def _inside(case: Case, space: Space, output: Output, reference: Array) -> Array:
    """Return some `reference` coordinates (dimension, points), moved a little towards the cell's centre."""
    share = _FOR_GRADIENTS if _uses_any(case, output, *OF_GRADIENTS) else _FOR_VALUES
    return reference + share * (space.element.nodes[:, -1:] - reference)


def at_nodes_of(case: Case, space: Space, output: Output, cells: Array) -> Quadrature:
    """Return every node of each of some `cells`, cell by cell."""
    reference = np.tile(space.element.nodes, len(cells))
    return Quadrature.at(space, np.repeat(cells, len(space.connectivity)), _inside(case, space, output, reference))


def _candidates(case: Case, space: Space, output: Output) -> Quadrature:
    """Return the nodes among which an extreme is sought. Where its expression is continuous, each comes once."""
    mesh = space.mesh
    sides = None
    if output.boundaries:
        sides = both_faces(mesh, sides_in(mesh, output.boundaries))
        sides = space.in_fluid(sides) if _is_in_the_fluid(case, output) else sides
        of_sides = np.array(cell_type(mesh).sides)
        local = of_sides[sides % len(of_sides)].ravel()
        sides = np.repeat(sides, of_sides.shape[1])
        cells = cells_of(mesh, sides)
    else:
        own = statistic_cells(case, space, output)
        local = np.tile(np.arange(len(space.connectivity)), len(own))
        cells = np.repeat(own, len(space.connectivity))
    kept = np.arange(len(cells))
    if not _uses_any(case, output, PRESSURE, *OF_GRADIENTS):
        _, kept = np.unique(mesh.cells[cells, local], return_index=True)
    reference = _inside(case, space, output, space.element.nodes[:, local[kept]])
    return Quadrature.at(space, cells[kept], reference, None if sides is None else sides[kept])


def _on_boundaries(case: Case, space: Space, output: Output) -> Quadrature:
    """Return the points of a mean or an integral over boundaries. On a section, each face counts half."""
    mesh = space.mesh
    sides = (
        oriented(space, output.boundaries) if output.by_flow else both_faces(mesh, sides_in(mesh, output.boundaries))
    )
    sides = space.in_fluid(sides) if _is_in_the_fluid(case, output) else sides
    sides = sides[~on_axis(mesh, sides)] if case.axisymmetric else sides
    quadrature = Quadrature.on_sides(space, sides)
    has_both_faces = np.isin(twins(mesh)[quadrature.points.sides], sides)
    return quadrature.weighted(slice(None), np.where(has_both_faces, 0.5, 1))


def statistic_points(case: Case, space: Space, output: Output) -> Quadrature:
    """Return the points of a statistic. That of a value has one in each cell that touches it, on the unmoved mesh."""
    if output.kind == "value":
        _, cells, values = locate(space, np.array([output.point]))
        return Quadrature.at(space, cells, _inside(case, space, output, space.element.nodes @ values.T))
    if output.kind in EXTREMES:
        return _candidates(case, space, output)
    if output.boundaries:
        return _on_boundaries(case, space, output)
    return Quadrature.in_cells(space, statistic_cells(case, space, output))
