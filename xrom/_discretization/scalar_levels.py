"""What sets the level of a temperature or a species. If nothing does, the case has no steady answer."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._case.conditions import Condition
from .._errors import XromError, at_key, warn
from .._expressions.expression import names_in, substituted
from .._expressions.formulas import Formula, data_values, formula_values, uses
from .._expressions.levels import of_excesses
from .._expressions.parameters import Parameters
from .._fem.admissible import probe_points
from .._fem.space import Space
from .._mesh.cells import AXES, describe_cell
from .._mesh.mesh import cells_of, side_nodes
from .._numerics.links import pieces
from .._types import Array
from .scalar_conditions import ScalarCondition

_MOST_PLACES = 256  # of one boundary or region
_TRIED_LEVELS = np.concatenate([[0.0], np.geomspace(1e-9, 1e9, 2001)])
_ALONG = 1e-3  # of a boundary's speed. If less than this enters, it is a wall.


class Balance(NamedTuple):
    """All that adds to one field, takes from it or holds it, as the user wrote it."""

    field: str
    section: str  # its table's name
    value_key: str  # by which a boundary gives its value
    cells: Array
    sources: tuple[Formula, ...]
    conditions: list[ScalarCondition]

    @property
    def inflows(self) -> tuple[Formula, ...]:
        """What diffuses in through each unit of area, on the sides that have a flux or a transfer coefficient."""
        formulas = [Formula(condition.sides, (condition.inflow(self.field),)) for condition in self.conditions]
        return tuple(formula for formula in formulas if formula.texts[0])


def _thinned(places: Array) -> Array:
    return places[:: len(places) // _MOST_PLACES + 1]


def _middles(space: Space, sides: Array) -> Array:
    return space.mesh.nodes[side_nodes(space.mesh, _thinned(sides))[:, -1]]


def _lowest(space: Space, parameters: Parameters, candidates: list[tuple[Array, str]]) -> str:
    """Return the lowest of some pairs of sides and an expression, over the box, at its lowest place."""
    points = probe_points(parameters)
    best = (np.inf, "0")
    for sides, text in candidates:
        places = _middles(space, sides)
        means = formula_values((text,), parameters, points, places.T[:, None])[:, 0].mean(axis=0)
        lowest = int(np.nan_to_num(means, nan=np.inf).argmin())
        coordinates = {axis: at for axis, at in zip(AXES, places[lowest], strict=False) if uses(text, parameters, axis)}
        if means[lowest] < best[0]:
            best = (means[lowest], substituted(text, coordinates))
    is_zero = not parameters.evaluate([best[1]], points).any()
    return "0" if is_zero else best[1]


def _balancing(space: Space, parameters: Parameters, balance: Balance, levels: Mapping[str, str]) -> str:
    """Return about the uniform value at which a field gains as much as it loses, in the middle of the box."""
    values = np.tile(parameters.center, (len(_TRIED_LEVELS), 1))
    fields = dict(zip(levels, parameters.evaluate(list(levels.values()), values).T[..., None], strict=True))
    fields[balance.field] = _TRIED_LEVELS[:, None]
    gain = np.zeros(len(values))
    for formula in balance.sources:
        places = _thinned(space.centers[formula.where]).T[:, None]
        found = formula_values(formula.texts, parameters, values, places, **fields)
        gain += found.mean(axis=(1, 2)) * space.volume[:, formula.where].sum()
    for formula in balance.inflows:
        found = formula_values(formula.texts, parameters, values, _middles(space, formula.where).T[:, None], **fields)
        gain += found.mean(axis=(1, 2)) * space.area(formula.where)
    crossings = np.flatnonzero((gain[:-1] > 0) & (gain[1:] <= 0))
    if not len(crossings):
        return "0"
    ends = [crossings[0] + 1, crossings[0]]
    return f"{np.interp(0, gain[ends], _TRIED_LEVELS[ends]):.6g}"


def level_of(space: Space, parameters: Parameters, balance: Balance, levels: Mapping[str, str]) -> str:
    """Return a field's level: its lowest given value, or else ambient one, or else that which balances its sources.

    `levels` has those of all the fields, as far as they are known.
    """
    given = [(one.sides, one.value) for one in balance.conditions if one.value]
    ambient = [(one.sides, one.ambient) for one in balance.conditions if one.ambient]
    ambient = [(sides, text) for sides, text in ambient if not names_in(text) & levels.keys()]
    with at_key(f"[{balance.section}]"), np.errstate(all="ignore"):
        if given or ambient:
            return _lowest(space, parameters, given or ambient)
        return _balancing(space, parameters, balance, levels)


def _transfers(
    space: Space, parameters: Parameters, section: str, condition: ScalarCondition, levels: Mapping[str, str]
) -> Array:
    """Return whether a boundary's transfer coefficient is above zero anywhere, at samples from all over the box."""
    points = probe_points(parameters)
    at_the_levels = {name: np.zeros((1, 1)) for name in levels}
    places = _middles(space, condition.sides).T[:, None]
    found = formula_values((of_excesses(condition.transfer, levels),), parameters, points, places, **at_the_levels)
    for row in np.flatnonzero((found < 0).any(axis=(1, 2)))[:1]:
        when = f" when {parameters.describe(points[row])}" if parameters.names else ""
        raise XromError(f"[{section}.boundary] {condition.name}: The transfer coefficient is negative{when}.")
    return (found.max(axis=(1, 2)) > 0) | bool(names_in(condition.transfer) & levels.keys())


def check_steady(
    space: Space, parameters: Parameters, balance: Balance, levels: Mapping[str, str], masters: Array
) -> None:
    """Refuse a field whose level nothing sets, in any connected part of the domain and anywhere in the box."""
    mesh = space.mesh
    points = probe_points(parameters)
    piece = np.full(space.n_cells, -1)
    piece[balance.cells] = pieces(masters[mesh.cells[balance.cells]])
    is_set = np.zeros((piece.max() + 1, len(points)), dtype=bool)
    for formula in balance.sources:
        is_set[piece[formula.where]] |= balance.field in names_in(formula.texts[0])
    for condition in balance.conditions:
        own = piece[cells_of(mesh, condition.sides)]
        is_set[own] |= bool(condition.value) or balance.field in names_in(condition.flux or "0")
        if condition.transfer:
            is_set[own] |= _transfers(space, parameters, balance.section, condition, levels)
    if is_set.all():
        return
    number, row = np.argwhere(~is_set)[0]
    cell = describe_cell(mesh.nodes, mesh.cells, int(np.argmax(piece == number)))
    where = f" in the part that holds {cell}" if len(is_set) > 1 else ""
    when = f" when {parameters.describe(points[row])}" if is_set[number].any() else ""
    is_fed = balance.sources or any(condition.flux for condition in balance.conditions)
    reason = (
        "What its source or its flux adds has no way out at any definite level" if is_fed else "Nothing sets its level"
    )
    raise XromError(
        f"[{balance.section}]: There is no steady {balance.field}{where}{when}. {reason}. In "
        f"[{balance.section}.boundary], give an inlet or a wall a {balance.value_key}, or a transfer coefficient."
    )


def _is_inlet(space: Space, parameters: Parameters, condition: Condition) -> bool:
    """Return whether a flow's condition lets fluid in, and none out, in the middle of the box."""
    center = parameters.center[None]
    trace = space.trace(_thinned(condition.sides))
    places = trace.points.reshape(-1, space.dimension)
    if condition.kind == "flow_rate":
        return bool(data_values(condition.value, places, parameters, center).min() > 0)
    velocities = data_values(condition.value, places, parameters, center, space.dimension)[0].T
    inwards = -np.vecdot(velocities, trace.directions.reshape(places.shape))
    least = _ALONG * abs(velocities).max()
    return bool(inwards.mean() > least and inwards.min() > -least)


def warn_of_bare_inlets(space: Space, parameters: Parameters, balance: Balance, flow: list[Condition]) -> None:
    """Warn of each inlet at which nothing says what the fluid brings in."""
    covered = np.concatenate([[-1], *(condition.sides for condition in balance.conditions)])
    for inlet in flow:
        is_bare = inlet.kind in ("flow_rate", "velocity") and not np.isin(inlet.sides, covered).any()
        if is_bare and _is_inlet(space, parameters, inlet):
            warn(
                f"[{balance.section}.boundary] has no entry for the inlet {inlet.name!r}, so the fluid enters with "
                f"whatever {balance.field} diffuses back to there. You may want {{ {balance.value_key} = ... }}."
            )
