"""Reading the viscosity, the force and the given pressures: as affine terms where they split, or else as formulas."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._case.case import Terms
from .._case.conditions import Condition
from .._errors import XromError, at_key, listing, unknown, warn
from .._expressions.affine import split, uniform_text
from .._expressions.expression import NoSplitError, substituted
from .._expressions.formulas import SHEAR_RATE, Formula, as_texts, data_values, over, uses
from .._expressions.levels import of_excesses
from .._expressions.parameters import Parameters
from .._expressions.usage import mentions
from .._fem.admissible import bad_resistance, probe_points
from .._fem.space import Space
from .._mesh.cells import AXES, describe_cell
from .._mesh.mesh import Mesh
from .._motion.motion import Motion
from .._types import Array
from .term_sum import TermSum


class Loads(NamedTuple):
    """The body force and the openings' pressures, either all as terms or all as formulas.

    They are never mixed, as cubature must treat a load just as it treats the pressure that holds it.
    """

    body_force: Terms
    pressures: Terms
    force_formulas: tuple[Formula, ...] = ()
    pressure_formulas: tuple[Formula, ...] = ()


def _depends_on(value: Any, parameters: Parameters, *variables: str) -> bool:
    mentioned = mentions(value, list(variables)) & set(variables)
    return any(uses(name, parameters, *variables) for name in mentioned)


def tabulated(
    value: Any, points: Array, parameters: Parameters, components: int, moving: bool
) -> dict[str, Array] | None:
    """Return user data's affine split, or None if they have none or depend on where the `moving` points are."""
    if moving and _depends_on(value, parameters, *AXES):
        return None
    try:
        return split(value, points, parameters, components)
    except NoSplitError:
        return None


def cells_by_region(mesh: Mesh, section: str, entries: Mapping[str, Any], among: Array) -> dict[str, Array]:
    """Return the cells of each entry of a table by region. `all` takes those that no named region does.

    The table holds only `among` some cells. The others are solid.
    """
    names = list(entries)
    owner = np.full(len(mesh.cells), -1)
    with at_key(f"[{section}]"):
        for number, name in enumerate(names):
            if name == "all":
                continue
            if name not in mesh.regions:
                raise unknown("region", name, [*mesh.regions, "all"])
            if len(mesh.regions[name]) and not np.isin(mesh.regions[name], among).any():
                raise XromError(f"The region {name!r} is solid, and has only a temperature. Leave it out.")
            if (other := owner[mesh.regions[name]].max(initial=-1)) >= 0:
                raise XromError(f"The regions {names[other]!r} and {name!r} overlap. Give each cell one value.")
            owner[mesh.regions[name]] = number
    if "all" in entries:
        owner[owner < 0] = names.index("all")
    return {name: among[owner[among] == number] for number, name in enumerate(names)}


def _is_law(value: Any, parameters: Parameters, dimension: int, variables: tuple[str, ...]) -> bool:
    """Return whether a viscosity depends on any of some `variables`, such as the shear rate."""
    if not _depends_on(value, parameters, *variables):
        return False
    try:
        return uses(as_texts(value, parameters, dimension, variables=variables)[0], parameters, *variables)
    except XromError:
        if mentions(value, []) & set(variables):
            raise
        return False  # A function of **names that needs its coordinates as arrays.


def _in_solids(space: Space, parameters: Parameters, text: str, cell: int, levels: Mapping[str, str]) -> Formula:
    """Return a viscosity for the solids, where it has no effect: that of one `cell` of the fluid."""
    numbers = {**dict(zip(AXES, space.centers[cell], strict=False)), SHEAR_RATE: 1.0, **dict.fromkeys(levels, 0.0)}
    numbers = {name: number for name, number in numbers.items() if uses(text, parameters, name)}
    return Formula(np.flatnonzero(~space.is_fluid), (substituted(text, numbers),))


def read_viscosity(
    motion: Motion, entries: dict[str, Any], density: str, levels: Mapping[str, str]
) -> tuple[Terms, tuple[Formula, ...]]:
    """Return the viscosity over the `density`: the terms of the entries that split, and formulas for the rest.

    `levels` has those of the transported fields, which it may use.
    """
    space = motion.space
    parameters = motion.parameters
    variables = (SHEAR_RATE, *levels)

    def written(value: Any) -> tuple[str, ...]:
        (text,) = as_texts(value, parameters, space.dimension, variables=variables)
        return over((of_excesses(text, levels),), density)

    total = TermSum(space.volume.size, density)
    formulas = []
    covered = ~space.is_fluid
    numbers = np.arange(space.volume.size).reshape(space.volume.shape)
    regions = cells_by_region(space.mesh, "viscosity", entries, space.fluid_cells)
    for name, cells in regions.items():
        covered[cells] = True
        value = entries[name]
        points = space.points[:, :, cells].reshape(space.dimension, -1).T
        moving = motion.moves_any(space.mesh.cells[cells])
        with at_key(f"[viscosity] {name}"):
            is_law = _is_law(value, parameters, space.dimension, variables)
            shapes = None if is_law else tabulated(value, points, parameters, 1, moving)
            if shapes is None and len(cells):
                formulas.append(Formula(cells, written(value)))
            for coefficient, shape in (shapes or {}).items():
                total.add(coefficient, numbers[:, cells], shape)
    if not covered.all():
        bare = [repr(name) for name, cells in space.mesh.regions.items() if not covered[cells].all()]
        cell = describe_cell(space.mesh.nodes, space.mesh.cells, int(covered.argmin()))
        where = f"The region {listing(bare)}" if bare else f"The {cell},"
        raise XromError(f"[viscosity]: {where} has no viscosity. Give it one, or give `all` one.")
    if not space.is_fluid.all():
        name = max(regions, key=lambda name: len(regions[name]))
        with at_key(f"[viscosity] {name}"):
            formulas.append(_in_solids(space, parameters, written(entries[name])[0], regions[name][0], levels))
    return total.terms(), tuple(formulas)


def read_loads(
    space: Space,
    parameters: Parameters,
    entries: dict[str, Any],
    conditions: list[Condition],
    density: str,
    levels: Mapping[str, str],
    *,
    affine: bool,
) -> Loads:
    """Return the body force and the openings' pressures. They are terms if they split and the rest is `affine`.

    `levels` has those of the transported fields, which the force may use.
    """
    regions = {}
    openings = []
    done = np.zeros(0, dtype=np.int64)
    for name, cells in cells_by_region(space.mesh, "force", entries, space.fluid_cells).items():
        if len(cells):
            regions[name] = cells
        else:
            warn(f"[force] {name} applies nowhere, as it has no cells of its own.")
    for condition in conditions:
        sides = np.setdiff1d(condition.sides, done)  # Two that agree may overlap.
        if condition.kind == "pressure" and len(sides):
            openings.append(condition._replace(sides=sides))
            done = np.union1d(done, sides)
    if affine:
        with suppress(NoSplitError):
            return Loads(
                _force(space, parameters, entries, regions, density), _pressures(space, parameters, openings, density)
            )

    d = space.dimension
    forces = []
    pressures = []
    for name, cells in regions.items():
        with at_key(f"[force] {name}"):
            texts = as_texts(entries[name], parameters, d, d, variables=list(levels))
            forces.append(Formula(cells, over(tuple(of_excesses(text, levels) for text in texts), density)))
    for opening in openings:
        with at_key(f"[boundary] {opening.name}"):
            pressures.append(Formula(opening.sides, over(as_texts(opening.value, parameters, d), density)))
    none = TermSum(d * space.n_nodes).terms()
    return Loads(none, none, tuple(forces), tuple(pressures))


def _force(
    space: Space, parameters: Parameters, entries: dict[str, Any], regions: dict[str, Array], density: str
) -> Terms:
    """Return the body force's load as terms. One that does not split is a `NoSplitError`."""
    total = TermSum(space.dimension * space.n_nodes, density)
    for name, cells in regions.items():
        unknowns = space.unknowns(space.connectivity[:, cells])
        with at_key(f"[force] {name}"):
            points = space.points[:, :, cells].reshape(space.dimension, -1).T
            for coefficient, shape in split(entries[name], points, parameters, space.dimension).items():
                weighted = shape.reshape(space.dimension, -1, len(cells)) * space.volume[:, cells]
                total.add(coefficient, unknowns, space.values.T @ weighted)
    return total.terms()


def _pressures(space: Space, parameters: Parameters, openings: list[Condition], density: str) -> Terms:
    total = TermSum(space.dimension * space.n_nodes, density)
    for name, _, value, sides, _ in openings:
        trace = space.trace(sides)
        with at_key(f"[boundary] {name}"):
            for coefficient, shape in split(value, trace.points.reshape(-1, space.dimension), parameters).items():
                load = -np.einsum("sp,spd,spn->dsn", shape.reshape(len(sides), -1), trace.normals, trace.values)
                total.add(coefficient, space.unknowns(space.mesh.cells[trace.cells]), load)
    return total.terms()


def read_resistances(parameters: Parameters, conditions: list[Condition], density: str) -> tuple[Formula, ...]:
    """Return the resistance of each opening that has one, over the `density`."""
    formulas = []
    for opening in conditions:
        if opening.resistance is not None:
            with at_key(f"[boundary] {opening.name}"):
                text = uniform_text(opening.resistance, parameters, "A resistance")
                if fault := bad_resistance(parameters, [text], probe_points(parameters)):
                    raise XromError(fault)
            formulas.append(Formula(opening.sides, over((text,), density)))
    return tuple(formulas)


def mean_pressure(space: Space, parameters: Parameters, opening: Condition) -> Array:
    """Return an opening's mean pressure at each of some samples from all over the box."""
    places = space.trace(opening.sides).points.reshape(-1, space.dimension)
    with at_key(f"[boundary] {opening.name}"):
        return data_values(opening.value, places, parameters, probe_points(parameters)).mean(axis=(1, 2))
