"""Reading [heat] and [species]."""

import keyword
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._case.conditions import Condition, sides_of_kind
from .._case.outputs import output_variables
from .._case.scalars import MAX_SPECIES, Scalar
from .._case.unknowns import SWIRL, TEMPERATURE, VELOCITY
from .._errors import XromError, at_key, brief, check_choice, check_table, listing
from .._expressions.affine import uniform_text
from .._expressions.expression import CONSTANTS, FUNCTIONS
from .._expressions.formulas import Formula, as_texts, over
from .._expressions.levels import of_excesses
from .._expressions.parameters import Parameters
from .._fem.admissible import check_positive_everywhere
from .._fem.space import Space
from .._mesh.cells import AXES, describe_cell
from .._types import Array
from .coefficients import cells_by_region
from .scalar_conditions import ScalarCondition, fixed_and_tied, given_at_nodes, read_scalar_conditions
from .scalar_levels import Balance, check_steady, level_of, warn_of_bare_inlets

_RESERVED = (
    *(*AXES, *CONSTANTS, *FUNCTIONS, *output_variables(3, swirls=False), VELOCITY, SWIRL, TEMPERATURE),
    *("vorticity", "wall_shear_stress", "solid", "nodes", "cell_centers", "parameters", "parameter_names", "converged"),
)


class _Words(NamedTuple):
    """What one kind of table calls things."""

    diffusivity: str
    value: str
    other_keys: tuple[str, ...] = ()


_OF_HEAT = _Words("conductivity", TEMPERATURE, ("specific_heat",))
_OF_A_SPECIES = _Words("diffusivity", "value")


class _Table(NamedTuple):
    """One field's table, read and checked. Its expressions are as the user wrote them."""

    capacity: str
    diffusivity: tuple[Formula, ...]
    balance: Balance


def transported_names(parameters: Parameters, tables: Mapping[str, Mapping[str, Any]]) -> tuple[str, ...]:
    """Return the names of a case's temperature and species, or refuse one that cannot be used."""
    species = tables["species"]
    if len(species) > MAX_SPECIES:
        raise XromError(f"[species]: There are {len(species)} species; the limit is {MAX_SPECIES}.")
    for name, table in species.items():
        if not isinstance(table, Mapping):
            raise XromError(f"[species] {name}: Give each species a table of its own, such as [species.dye].")
        if not (name.isidentifier() and unicodedata.is_normalized("NFKC", name)):
            raise XromError(f"[species]: {brief(name)} cannot name a species. Use letters, digits and underscores.")
        if keyword.iskeyword(name) or name in _RESERVED:
            raise XromError(f"[species]: The name {name!r} is reserved. Give the species another.")
    names = (*([TEMPERATURE] if tables["heat"] else []), *species)
    for name in names:
        if name in parameters.names or name in parameters.constants:
            raise XromError(f"[parameters] {name}: That is also the name of a field of this case. Rename one of them.")
    return names


class _Reader:
    """The reader of one case's transported fields."""

    def __init__(
        self, space: Space, parameters: Parameters, flow: list[Condition], density: str, fields: tuple[str, ...]
    ) -> None:
        self._space = space
        self._parameters = parameters
        self._flow = flow
        self._density = density
        self._fields = fields

    def _by_region(self, section: str, key: str, value: Any, cells: Array) -> tuple[Formula, ...]:
        """Return the formulas of a key that has one expression, or one for each region."""
        space = self._space
        entries = check_table(key, value) if isinstance(value, Mapping) else {"all": value}
        formulas = []
        for name, own in cells_by_region(space.mesh, section, entries, cells).items():
            with at_key(f"[{section}] {key}" + ("" if name == "all" else f", {name}")):
                texts = as_texts(entries[name], self._parameters, space.dimension, variables=self._fields)
            formulas.append(Formula(own, texts))
        return tuple(formula for formula in formulas if len(formula.where))

    def _diffusivity(self, section: str, key: str, table: Mapping[str, Any], cells: Array) -> tuple[Formula, ...]:
        """Return the formulas of the conductivity or the diffusivity, which must cover the `cells`."""
        mesh = self._space.mesh
        if key not in table:
            raise XromError(f'[{section}]: There is no {key}. Add one, as {key} = "...".')
        formulas = self._by_region(section, key, table[key], cells)
        bare = np.setdiff1d(cells, np.concatenate([cells[:0], *(formula.where for formula in formulas)]))
        if len(bare):
            names = [repr(name) for name, own in mesh.regions.items() if np.isin(own, bare).any()]
            cell = describe_cell(mesh.nodes, mesh.cells, int(bare[0]))
            where = f"The region {listing(names)}" if names else f"The {cell},"
            raise XromError(f"[{section}]: {where} has no {key}. Give it one, or give `all` one.")
        return formulas

    def _capacity(self, table: Mapping[str, Any]) -> str:
        with at_key("[heat] specific_heat"):
            specific_heat = uniform_text(table.get("specific_heat", 1), self._parameters, "A specific heat")
            check_positive_everywhere(self._parameters, specific_heat, "specific heat")
        return " * ".join(f"({text})" for text in (self._density, specific_heat) if text != "1") or "1"

    def table(self, name: str, table: Mapping[str, Any]) -> _Table:
        """Return one field's table."""
        is_heat = name == TEMPERATURE
        words = _OF_HEAT if is_heat else _OF_A_SPECIES
        section = "heat" if is_heat else f"species.{name}"
        cells = np.arange(self._space.n_cells) if is_heat else self._space.fluid_cells
        with at_key(f"[{section}]"):
            for key in table:
                check_choice("key", key, (words.diffusivity, *words.other_keys, "source", "boundary"))
        conditions = read_scalar_conditions(
            self._space,
            self._parameters,
            f"{section}.boundary",
            check_table(f"[{section}.boundary]", table.get("boundary", {})),
            value_key=words.value,
            cells=cells,
            flow=self._flow,
            fields=self._fields,
        )
        sources = self._by_region(section, "source", table.get("source", {}), cells)
        return _Table(
            capacity=self._capacity(table) if is_heat else "1",
            diffusivity=self._diffusivity(section, words.diffusivity, table, cells),
            balance=Balance(name, section, words.value, cells, sources, conditions),
        )


def _excess(condition: ScalarCondition, level: str) -> str:
    if condition.value == level:
        return "0"
    return condition.value if level == "0" else f"({condition.value}) - ({level})"


def _scalar(space: Space, table: _Table, levels: Mapping[str, str], masters: Array) -> Scalar:
    """Return a field's data in terms of the excesses, with its equation divided by its capacity."""
    balance = table.balance
    level = levels[balance.field]

    def divided(formulas: tuple[Formula, ...]) -> tuple[Formula, ...]:
        texts = [over((of_excesses(formula.texts[0], levels),), table.capacity) for formula in formulas]
        return tuple(Formula(formula.where, own) for formula, own in zip(formulas, texts, strict=True))

    held = [(condition.sides, _excess(condition, level)) for condition in balance.conditions if condition.value]
    given = given_at_nodes(space, held, masters, in_solids=len(balance.cells) > len(space.fluid_cells))
    fixed_nodes, constraints = fixed_and_tied(space, balance.cells, [formula.where for formula in given], masters)
    with at_key(f"[{balance.section}]"):
        return Scalar(
            level=level,
            capacity=table.capacity,
            cells=balance.cells,
            diffusivity=divided(table.diffusivity),
            source=divided(balance.sources),
            inflow=divided(balance.inflows),
            given=given,
            held_sides=np.concatenate([sides_of_kind([]), *(sides for sides, _ in held)]),
            fixed_nodes=fixed_nodes,
            constraints=constraints,
        )


def read_transported(
    space: Space,
    parameters: Parameters,
    tables: Mapping[str, Mapping[str, Any]],
    flow: list[Condition],
    *,
    density: str,
    masters: Array,
    levels: Mapping[str, str] | None,
) -> dict[str, Scalar]:
    """Return a case's temperature and species, by name. Their `levels` are chosen here, unless they are given."""
    fields = transported_names(parameters, tables)
    reader = _Reader(space, parameters, flow, density, fields)
    read = {
        name: reader.table(name, tables["heat"] if name == TEMPERATURE else tables["species"][name]) for name in fields
    }
    if levels is None:
        levels = dict.fromkeys(fields, "0")
        for name, table in read.items():
            levels = {**levels, name: level_of(space, parameters, table.balance, levels)}
        for table in read.values():
            check_steady(space, parameters, table.balance, levels, masters)
            warn_of_bare_inlets(space, parameters, table.balance, flow)
    return {name: _scalar(space, table, levels, masters) for name, table in read.items()}
