"""Reading [porous]: the permeability and the inertial coefficient of each porous region."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import XromError, at_key, brief, check_choice, warn
from .._expressions.formulas import Formula, as_texts, formula_values, over
from .._expressions.parameters import Parameters
from .._fem.admissible import probe_points
from .._fem.space import Space
from .._physics.porous import INERTIAL_COEFFICIENT, INVERSE_PERMEABILITY
from .._types import Array
from .coefficients import cells_by_region

_LEAST_DARCY_NUMBER = 1e-10  # the permeability over the square of the domain's width, beside open fluid
_MOST_PLACES = 1024  # of one region, at which its values are checked here


def read_porous(space: Space, parameters: Parameters, entries: dict[str, Any]) -> dict[str, tuple[Formula, ...]]:
    """Return the formulas of the porous drag's coefficients, by name. One that no region has is left out."""
    formulas: dict[str, list[Formula]] = {INVERSE_PERMEABILITY: [], INERTIAL_COEFFICIENT: []}
    regions = cells_by_region(space.mesh, "porous", entries, space.fluid_cells)
    fills_the_domain = sum(map(len, regions.values())) == len(space.fluid_cells)
    least_permeability = 0.0 if fills_the_domain else _LEAST_DARCY_NUMBER * space.width**2
    for name, cells in regions.items():
        with at_key(f"[porous] {name}"):
            texts = {key: as_texts(value, parameters, space.dimension) for key, value in _keys(entries[name]).items()}
            if not len(cells):
                warn(f"[porous] {name} applies nowhere, as it has no cells of its own.")
                continue
            places = space.centers[cells[:: len(cells) // _MOST_PLACES + 1]]
            if "permeability" in texts:
                _check_permeability(texts["permeability"], parameters, places, least_permeability)
                formulas[INVERSE_PERMEABILITY].append(Formula(cells, over(("1.0",), *texts["permeability"])))
            if "inertial" in texts:
                formulas[INERTIAL_COEFFICIENT].append(Formula(cells, texts["inertial"]))
    return {name: tuple(found) for name, found in formulas.items() if found}


def _keys(entry: Any) -> Mapping[str, Any]:
    """Return one region's entry, if it is a table of the right keys."""
    if not isinstance(entry, Mapping) or not entry:
        raise XromError(f'Write {{ permeability = "K" }}, and inertial = "C" too if it has one; not {brief(entry)}.')
    for key in entry:
        if key == "porosity":
            raise XromError("The velocity here is the superficial one, so no porosity is needed. Leave it out.")
        check_choice("key", key, ("permeability", "inertial"))
    return entry


def _check_permeability(texts: tuple[str, ...], parameters: Parameters, places: Array, least: float) -> None:
    """Refuse a permeability that is not above the `least`, at some `places` (n, dimension) and anywhere in the box."""
    points = probe_points(parameters)
    lowest = formula_values(texts, parameters, points, places.T[:, None]).min(axis=(1, 2))
    if (lowest > least).all():
        return
    row = int(np.argmin(lowest))
    when = f" when {parameters.describe(points[row])}" if parameters.names else ""
    if not lowest[row] > 0:
        raise XromError(f"The permeability must be positive, but is {lowest[row]:.3g}{when}.")
    raise XromError(
        f"The permeability is {lowest[row]:.3g}{when}. Beside the open fluid of this mesh it must be above "
        f"{least:.2g}, or rounding would swamp the flow. Check its units, mesh only the porous part, or make it a wall."
    )
