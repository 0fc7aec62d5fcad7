"""Checks that a case's swirl, temperature and species make physical sense."""

import numpy as np

from .._case.case import Case
from .._case.unknowns import SWIRL, TEMPERATURE
from .._errors import brief
from .._expressions.formulas import Formula, formula_values
from .._mesh.cells import describe_point
from .._mesh.mesh import side_nodes
from .._types import Array
from .space import Space

_MOST_PLACES = 1024  # of one formula


def _first_bad(case: Case, formula: Formula, places: Array, points: Array, *, positive: bool) -> str | None:
    """Return the words for a place and a sample at which a formula is not finite, or not `positive` if it must be."""
    parameters = case.parameters
    some = places[:: len(places) // _MOST_PLACES + 1]
    found = formula_values(formula.texts, parameters, points, some.T[:, None], **case.at_the_levels)[:, 0]
    for row, place in np.argwhere(~(np.isfinite(found) & ((found > 0) | (not positive))))[:1]:
        when = f" when {parameters.describe(points[row])}" if parameters.names else ""
        return f"at {describe_point(some[place])}{when}"
    return None


def scalar_fault(case: Case, space: Space, points: Array) -> str | None:
    """Return what is wrong with any scalar's data at the samples `points`, with each field at its level."""
    mesh = space.mesh
    for name, scalar in case.scalars.items():
        section = {SWIRL: "boundary", TEMPERATURE: "heat"}.get(name, f"species.{name}")
        for formula in scalar.diffusivity:
            if where := _first_bad(case, formula, space.centers[formula.where], points, positive=True):
                word = "conductivity" if name == TEMPERATURE else "diffusivity"
                return f"[{section}]: The {word} must be positive and finite, but is not {where}."
        others = [
            *(("source", formula, space.centers[formula.where]) for formula in scalar.source),
            *(("flux", formula, mesh.nodes[side_nodes(mesh, formula.where)[:, -1]]) for formula in scalar.inflow),
            *(("given value", formula, mesh.nodes[formula.where]) for formula in scalar.given),
        ]
        for word, formula, places in others:
            if where := _first_bad(case, formula, places, points, positive=False):
                return f"[{section}]: The {name}'s {word}, {brief(formula.texts[0])}, is not finite {where}."
    return None
