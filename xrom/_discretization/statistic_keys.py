"""Reading the outputs of any expression of the fields, and the flows of heat and of species."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._case.conditions import on_axis, sides_named
from .._case.outputs import SCALAR_FLOW, WALL_SHEAR, Output, output_variables
from .._case.scalars import Scalar
from .._case.solids import is_interface
from .._case.unknowns import SWIRL, TEMPERATURE
from .._errors import XromError, check_choice, unknown
from .._expressions.formulas import as_texts, uses
from .._expressions.parameters import Parameters
from .._fem.probe import locate
from .._fem.space import Space
from .._mesh.cells import describe_point
from .._mesh.mesh import cells_in, sides_in, twins
from .._outputs.sections import oriented
from .._outputs.statistics import needs_fluid

KEYS = {
    "max": ("over",),
    "min": ("over",),
    "mean": ("over", "weight"),
    "integral": ("over", "weight"),
    "value": ("at", "attached"),
    "heat_flow": (),
    "species_flow": ("species",),
}
"""The key that names each of these outputs, and the others that go with it."""


def listed(target: Any) -> tuple[str, ...]:
    """Return one name, or a list of them, as a tuple."""
    names = tuple(map(str, target if isinstance(target, list | tuple) else [target]))
    if not names:
        raise XromError("Name at least one boundary.")
    return names


class StatisticReader:
    """The reader of one case's statistics and flows of scalars."""

    def __init__(self, space: Space, parameters: Parameters, scalars: Mapping[str, Scalar]) -> None:
        self._space = space
        self._parameters = parameters
        self._scalars = scalars
        self._transported = [name for name in scalars if name != SWIRL]

    def integrand(self, value: Any, *, on_boundary: bool) -> str:
        """Return a statistic's expression, checked."""
        dimension = self._space.dimension
        variables = [*output_variables(dimension, SWIRL in self._scalars), *self._transported]
        (text,) = as_texts(value, self._parameters, dimension, variables=variables)
        if uses(text, self._parameters, WALL_SHEAR) and not on_boundary:
            raise XromError(f'{WALL_SHEAR} exists only on a boundary. Name one, as in over = "wall".')
        return text

    def _needs_fluid(self, integrand: str) -> bool:
        return needs_fluid(integrand, self._parameters, self._transported)

    def check_point(self, point: tuple[float, ...], integrand: str) -> None:
        """Refuse a probe of the flow or of a species that lies inside a solid."""
        _, cells, _ = locate(self._space, np.array([point]))
        if len(cells) and self._needs_fluid(integrand) and not self._space.is_fluid[cells].any():
            where = describe_point(np.array(point))
            raise XromError(f"The point {where} is inside a solid region, which has only a temperature.")

    def _places(self, over: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return the regions and the boundaries that `over` names. One of the two is empty."""
        mesh = self._space.mesh
        if over is None or (over == "all" and "all" not in mesh.regions):
            return (), ()
        names = listed(over)
        for name in names:
            if name not in mesh.regions and name not in mesh.boundaries:
                raise unknown("region or boundary", name, [*mesh.regions, *mesh.boundaries])
        if all(name in mesh.regions for name in names):
            return names, ()
        if not all(name in mesh.boundaries for name in names):
            raise XromError("`over` names both regions and boundaries. Give one kind or the other.")
        for name in names:
            sides_named(mesh, name)
        return (), names

    def statistic(self, key: str, entry: Mapping[str, Any]) -> Output:
        """Return the output that a table with the `key` max, min, mean or integral asks for."""
        space = self._space
        mesh = space.mesh
        regions, boundaries = self._places(entry.get("over"))
        integrand = self.integrand(entry[key], on_boundary=bool(boundaries))
        by_flow = "weight" in entry
        if by_flow:
            check_choice("weight", entry["weight"], ("flow",))
            if not boundaries:
                raise XromError('The flow weighs only what crosses a boundary. Name one, as in over = "outlet".')
            oriented(space, boundaries)
        if regions or boundaries:
            in_fluid = space.is_fluid[cells_in(mesh, regions)].any() if regions else self._is_wet(boundaries)
            if regions and not len(cells_in(mesh, regions)):
                raise XromError("`over` names a region that has no cells.")
            if (by_flow or self._needs_fluid(integrand)) and not in_fluid:
                raise XromError("`over` names only solid regions or their boundaries, which have only a temperature.")
        has_no_area = space.axisymmetric and boundaries and on_axis(mesh, sides_in(mesh, boundaries)).all()
        if has_no_area and key in ("mean", "integral"):
            raise XromError("`over` names the axis, which has no area. Ask for a max, a min or a value there.")
        kind = "total" if key == "integral" else key
        return Output(kind, boundaries, integrand=integrand, regions=regions, by_flow=by_flow)

    def _is_wet(self, boundaries: tuple[str, ...]) -> bool:
        return len(self._space.in_fluid(sides_in(self._space.mesh, boundaries))) > 0

    def _flowing_scalar(self, key: str, entry: Mapping[str, Any]) -> str:
        if key == "heat_flow":
            if TEMPERATURE not in self._scalars:
                raise XromError("The case has no temperature. Add [heat], or leave this output out.")
            return TEMPERATURE
        species = [name for name in self._transported if name != TEMPERATURE]
        if not species:
            raise XromError("The case has no species. Add one, such as [species.dye], or leave this output out.")
        if "species" not in entry and len(species) > 1:
            raise XromError(f'Say which species, as in species = "{species[0]}".')
        check_choice("species", entry.get("species", species[0]), species)
        return str(entry.get("species", species[0]))

    def scalar_flow(self, key: str, entry: Mapping[str, Any]) -> Output:
        """Return the output that a table with the `key` heat_flow or species_flow asks for."""
        mesh = self._space.mesh
        name = self._flowing_scalar(key, entry)
        scalar = self._scalars[name]
        with_a_condition = np.concatenate([scalar.held_sides, *(formula.where for formula in scalar.inflow)])
        solid_cells = np.flatnonzero(~self._space.is_fluid)
        boundaries = listed(entry[key])
        for boundary in boundaries:
            sides = np.setdiff1d(sides_named(mesh, boundary), with_a_condition)
            if ((twins(mesh)[sides] >= 0) & ~is_interface(mesh, sides, solid_cells)).any():
                raise XromError(f"The curve {boundary!r} runs inside the domain, so nothing enters there.")
            if name != TEMPERATURE and not self._is_wet((boundary,)):
                raise XromError(f"{boundary!r} lies on a solid region, and a species exists only in the fluid.")
        return Output(SCALAR_FLOW, boundaries, scalar=name)
