"""From a user's description of a flow to a checked, tabulated `Case`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .._boundaries.periodic import periodic_masters
from .._case.case import Ambient, Case
from .._case.conditions import Condition, read_conditions
from .._case.scalars import Scalar, fields_in
from .._case.spec import CaseSpec
from .._case.unknowns import SWIRL
from .._case.unsupported import refuse_unsupported
from .._errors import XromError, at_key, check_choice, check_table
from .._expressions.affine import uniform_text
from .._expressions.formulas import SHEAR_RATE, uses
from .._expressions.parameters import Parameters
from .._fem.admissible import (
    check_coefficients,
    check_formulas,
    check_positive_everywhere,
    check_viscosity,
    probe_points,
)
from .._fem.sizes import check_mesh_fits
from .._fem.space import Space
from .._mesh.mesh import Mesh, cells_in
from .._motion.motion import Motion
from .._motion.stiffening import best_motion
from .._options import LINEAR_SOLVERS
from .._physics.porous import INVERSE_PERMEABILITY
from .._types import Array
from .ambient import with_gauge_pressure
from .boundary import tabulate_boundary
from .coefficients import read_loads, read_resistances, read_viscosity
from .origin import origin_of
from .output_keys import check_expressions, read_outputs
from .porous_keys import read_porous
from .shape_keys import read_shape
from .swirl_keys import check_can_swirl, split_conditions, split_forces, swirl_scalar
from .term_sum import joined
from .transport_keys import read_transported


def discretize(spec: CaseSpec, mesh: Mesh) -> tuple[Case, Space]:
    """Check a flow's description for the whole parameter box, and tabulate it on a mesh."""
    with at_key("[solver]"):
        linear = _linear_solver(check_table("It", spec.tables.get("solver", {})))
    with at_key("[mesh]"):
        check_mesh_fits(mesh, linear)
    case, motion = _tabulate(spec, mesh, best_motion, like=None)
    space = motion.space
    check_coefficients(case)
    check_expressions(case)
    with at_key("[viscosity]"):
        check_viscosity(case, space)
    if not case.moves:
        check_formulas(case, space, probe_points(case.parameters))
    for point, moved in motion.examples:
        check_formulas(case, moved, point[None])
    case = with_gauge_pressure(case, motion)
    with at_key("[outputs]"):
        _ = case.output_levels  # It refuses an expression that grows beyond the limits with those.
    return case, space


def rediscretize(case: Case, spec: CaseSpec, mesh: Mesh, motion_for: Callable[[Motion], Motion]) -> tuple[Case, Motion]:
    """Tabulate the `spec` of a checked case on a finer mesh of the same domain, without checking it again.

    `motion_for` takes the motion of that mesh as a plain elastic body, and returns the one to use.
    """
    stress = "symmetric" if case.symmetric_stress else "laplacian"
    fluid = {**spec.tables["fluid"], "stress": stress}
    same_equations = replace(spec, tables=spec.tables | {"fluid": fluid})
    finer_case, motion = _tabulate(same_equations, mesh, motion_for, like=case)
    return with_gauge_pressure(finer_case, motion), motion


class _Scalars(NamedTuple):
    """A case's scalars, and what is left of its tables for the rest of the flow."""

    by_name: dict[str, Scalar]
    levels: dict[str, str]  # of the transported ones
    conditions: list[Condition]  # without any swirl,
    forces: dict[str, Any]  # as are the entries of [force]


def _scalars(
    spec: CaseSpec,
    tables: dict[str, dict[str, Any]],
    motion: Motion,
    conditions: list[Condition],
    density: str,
    known_levels: dict[str, str] | None,
) -> _Scalars:
    """Read the swirl, the temperature and the species."""
    if not (spec.swirl or tables["heat"] or tables["species"]):
        return _Scalars({}, {}, conditions, tables["force"])
    space = motion.space
    parameters = motion.parameters
    masters = periodic_masters(space, conditions)
    held = list[tuple[Array, str]]()
    if spec.swirl:
        conditions, held = split_conditions(parameters, conditions)
    scalars = read_transported(
        space, parameters, tables, conditions, density=density, masters=masters, levels=known_levels
    )
    levels = {name: scalar.level for name, scalar in scalars.items()}
    if not spec.swirl:
        return _Scalars(scalars, levels, conditions, tables["force"])
    forces, around = split_forces(parameters, tables["force"], tuple(levels))
    swirl = swirl_scalar(space, held, around, density=density, levels=levels, masters=masters)
    return _Scalars({SWIRL: swirl, **scalars}, levels, conditions, forces)


def _tabulate(
    spec: CaseSpec, mesh: Mesh, motion_for: Callable[[Motion], Motion], like: Case | None
) -> tuple[Case, Motion]:
    """Read each of a description's tables on a mesh. A case that it must be `like` gives the outputs and the levels."""
    axisymmetric = spec.axisymmetric
    solid_cells = cells_in(mesh, spec.solid)
    tables = {name: check_table(f"[{name}]", value) for name, value in spec.tables.items()}
    carries = bool(tables["heat"] or tables["species"])
    space = Space(mesh, axisymmetric, solid_cells=solid_cells, carries=carries)
    with at_key("[parameters]"):
        parameters = Parameters.define(tables["parameters"])
    with at_key("[fluid]"):
        density, stress = _fluid(parameters, tables["fluid"])
    opened, conditions = read_conditions(mesh, tables["boundary"], solid_cells, axisymmetric=axisymmetric)
    space = space if opened is mesh else Space(opened, axisymmetric, solid_cells=solid_cells, carries=carries)
    motion = motion_for(Motion(space, parameters, read_shape(space, parameters, tables["shape"], conditions)))

    if spec.swirl:
        check_can_swirl(space, parameters, stress)
    known_levels = None if like is None else {name: like.scalars[name].level for name in like.transported}
    scalars, levels, conditions, forces = _scalars(spec, tables, motion, conditions, density, known_levels)
    viscosity, fluids = read_viscosity(motion, tables["viscosity"], density, levels)
    shear_dependent = any(uses(fluid.texts[0], parameters, SHEAR_RATE) for fluid in fluids)
    if stress is None and (spec.swirl or fields_in(fluids, levels)):
        stress = "symmetric"
    coefficients = read_porous(space, parameters, tables["porous"])
    has_drag = INVERSE_PERMEABILITY in coefficients
    boundary = tabulate_boundary(motion, conditions, stress, shear_dependent, has_drag=has_drag)
    resistances = read_resistances(parameters, conditions, density)
    outputs = read_outputs(motion, tables["outputs"], scalars) if like is None else like.outputs
    has_formulas = fluids or coefficients or resistances or boundary.formulas.velocity or scalars
    affine = all(output.is_affine for output in outputs.values()) and not (
        len(motion.shape.moving_nodes) or has_formulas
    )
    loads = read_loads(space, parameters, forces, conditions, density, levels, affine=affine)
    case = Case(
        mesh=space.mesh,
        parameters=parameters,
        viscosity=viscosity,
        boundary=boundary.velocity,
        force=joined(loads.body_force, loads.pressures),
        body_force_terms=len(loads.body_force.coefficients),
        formulas=replace(
            boundary.formulas,
            viscosity=fluids,
            coefficients=coefficients,
            force=loads.force_formulas,
            pressure=loads.pressure_formulas,
            resistance=resistances,
        ),
        ambient=Ambient.zero(space.dimension),
        shape=boundary.shape,
        fixed_nodes=boundary.fixed_nodes,
        constraints=boundary.constraints,
        enclosed=boundary.enclosed,
        axisymmetric=axisymmetric,
        symmetric_stress=boundary.symmetric_stress,
        density=density,
        outputs=outputs,
        source=spec.description,
        origin=origin_of(tables, parameters, mesh, opened, tuple(levels)),
        solid_regions=spec.solid,
        scalars=scalars,
    )
    return case, motion


def _linear_solver(entries: dict[str, Any]) -> str:
    """Return the linear solver that [solver] chooses."""
    for key in entries:
        check_choice("key", key, ("linear",))
    linear = entries.get("linear", "auto")
    check_choice("linear solver", linear, LINEAR_SOLVERS)
    return str(linear)


def _fluid(parameters: Parameters, entries: dict[str, Any]) -> tuple[str, str | None]:
    """Return the density as an expression, and the form of the stress if [fluid] chooses one."""
    for key in entries:
        refuse_unsupported("key", key)
        if key == "viscosity":
            raise XromError('The viscosity has its own section: [viscosity], with all = "...".')
        check_choice("key", key, ("density", "stress"))
    if "stress" in entries:
        check_choice("stress", entries["stress"], ("laplacian", "symmetric"))
    density = uniform_text(entries.get("density", 1), parameters, "A density")
    check_positive_everywhere(parameters, density, "density")
    return density, entries.get("stress")
