"""From a user's description of a flow to a checked, tabulated `Case`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._case.affine import split, uniform_text
from .._case.case import Case, Terms
from .._case.cells import describe_cell
from .._case.conditions import read_conditions
from .._case.mesh import Mesh
from .._case.parameters import Parameters
from .._case.unsupported import refuse_unsupported
from .._case.usage import warn_of_unused
from .._errors import XromError, at_key, check_choice, check_table, listing, unknown, warn
from .._types import Array
from .admissible import check_coefficients, check_density, check_viscosity
from .boundary import tabulate_boundary
from .output_keys import check_expressions, read_outputs
from .space import Space
from .term_sum import TermSum, joined


def define_case(mesh: Mesh, sections: Mapping[str, Any], source: str, *, axisymmetric: bool) -> tuple[Case, Space]:
    """`sections` holds the tables of a case file but the mesh."""
    space = Space(mesh, axisymmetric)
    tables = {name: check_table(f"[{name}]", value) for name, value in sections.items()}
    with at_key("[parameters]"):
        parameters = Parameters.define(tables["parameters"])
    with at_key("[fluid]"):
        density, stress = _fluid(parameters, tables["fluid"])
    opened, conditions = read_conditions(mesh, tables["boundary"], axisymmetric=axisymmetric)
    space = space if opened is mesh else Space(opened, axisymmetric)
    boundary = tabulate_boundary(space, parameters, conditions, density, stress)
    body_force = _force(space, parameters, tables["force"], density)
    case = Case(
        mesh=space.mesh,
        parameters=parameters,
        viscosity=_viscosity(space, parameters, tables["viscosity"], density),
        boundary=boundary.velocity,
        force=joined(body_force, boundary.load),
        body_force_terms=len(body_force.coefficients),
        fixed_nodes=boundary.fixed_nodes,
        constraints=boundary.constraints,
        enclosed=boundary.enclosed,
        axisymmetric=axisymmetric,
        symmetric_stress=boundary.symmetric_stress,
        density=density,
        outputs=read_outputs(space, parameters, tables["outputs"]),
        source=source,
    )
    check_coefficients(case)
    check_expressions(case)
    with at_key("[viscosity]"):
        check_viscosity(case, space)
    warn_of_unused(parameters, tables)
    return case, space


def _fluid(parameters: Parameters, entries: dict[str, Any]) -> tuple[str, str | None]:
    """The density as an expression, and the form of the stress if one is chosen."""
    for key in entries:
        refuse_unsupported("key", key)
        if key == "viscosity":
            raise XromError('The viscosity has its own section: [viscosity], with all = "...".')
        check_choice("key", key, ("density", "stress"))
    if "stress" in entries:
        check_choice("stress", entries["stress"], ("laplacian", "symmetric"))
    density = uniform_text(entries.get("density", 1), parameters, "A density")
    check_density(parameters, density)
    return density, entries.get("stress")


def _regions(mesh: Mesh, section: str, entries: dict[str, Any]) -> dict[str, Array]:
    """The cells of each entry. `all` takes those that no named region does."""
    names, owner = list(entries), np.full(len(mesh.cells), -1)
    with at_key(f"[{section}]"):
        for number, name in enumerate(names):
            if name == "all":
                continue
            if name not in mesh.regions:
                raise unknown("region", name, [*mesh.regions, "all"])
            if (other := owner[mesh.regions[name]].max(initial=-1)) >= 0:
                raise XromError(f"The regions {names[other]!r} and {name!r} overlap. Give each cell one value.")
            owner[mesh.regions[name]] = number
    if "all" in entries:
        owner[owner < 0] = names.index("all")
    return {name: np.flatnonzero(owner == number) for number, name in enumerate(names)}


def _viscosity(space: Space, parameters: Parameters, entries: dict[str, Any], density: str) -> Terms:
    total, covered = TermSum(space.volume.size, density), np.zeros(space.n_cells, dtype=bool)
    numbers = np.arange(space.volume.size).reshape(space.volume.shape)
    for name, cells in _regions(space.mesh, "viscosity", entries).items():
        covered[cells] = True
        with at_key(f"[viscosity] {name}"):
            points = space.points[:, :, cells].reshape(space.dimension, -1).T
            for coefficient, shape in split(entries[name], points, parameters).items():
                total.add(coefficient, numbers[:, cells], shape)
    if not covered.all():
        bare = [repr(name) for name, cells in space.mesh.regions.items() if not covered[cells].all()]
        cell = describe_cell(space.mesh.nodes, space.mesh.cells, int(covered.argmin()))
        where = f"The region {listing(bare)}" if bare else f"The {cell},"
        raise XromError(f"[viscosity]: {where} has no viscosity. Give it one, or give `all` one.")
    return total.terms()


def _force(space: Space, parameters: Parameters, entries: dict[str, Any], density: str) -> Terms:
    total = TermSum(space.dimension * space.n_nodes, density)
    for name, cells in _regions(space.mesh, "force", entries).items():
        if not len(cells):
            warn(f"[force] {name} applies nowhere, as it has no cells of its own.")
            continue
        unknowns = space.unknowns(space.connectivity[:, cells])
        with at_key(f"[force] {name}"):
            points = space.points[:, :, cells].reshape(space.dimension, -1).T
            for coefficient, shape in split(entries[name], points, parameters, space.dimension).items():
                weighted = shape.reshape(space.dimension, -1, len(cells)) * space.volume[:, cells]
                total.add(coefficient, unknowns, space.values.T @ weighted)
    return total.terms()
