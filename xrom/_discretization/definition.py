"""From a user's description of a flow to a checked, tabulated `Case`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._case.case import Ambient, Case, Output
from .._case.conditions import read_conditions
from .._case.spec import CaseSpec
from .._case.unsupported import refuse_unsupported
from .._errors import XromError, at_key, check_choice, check_table
from .._expressions.affine import uniform_text
from .._expressions.formulas import SHEAR_RATE, uses
from .._expressions.parameters import Parameters
from .._fem.admissible import check_coefficients, check_density, check_formulas, check_viscosity, probe_points
from .._fem.pattern import check_mesh_fits
from .._fem.space import Space
from .._mesh.mesh import Mesh
from .._motion.motion import Motion
from .._motion.stiffening import best_motion
from .._physics.porous import INVERSE_PERMEABILITY
from .ambient import with_gauge_pressure
from .boundary import tabulate_boundary
from .coefficients import read_loads, read_resistances, read_viscosity
from .origin import origin_of
from .output_keys import check_expressions, read_outputs
from .porous_keys import read_porous
from .shape_keys import read_shape
from .term_sum import joined


def discretize(spec: CaseSpec, mesh: Mesh) -> tuple[Case, Space]:
    """Check a flow's description for the whole parameter box, and tabulate it on a mesh."""
    with at_key("[mesh]"):
        check_mesh_fits(mesh)
    case, motion = _tabulate(spec, mesh, best_motion, outputs=None)
    space = motion.space
    check_coefficients(case)
    check_expressions(case)
    with at_key("[viscosity]"):
        check_viscosity(case, space)
    if not case.moves:
        check_formulas(case, space, probe_points(case.parameters))
    for point, moved in motion.examples:
        check_formulas(case, moved, point[None])
    return with_gauge_pressure(case, motion), space


def rediscretize(case: Case, spec: CaseSpec, mesh: Mesh, motion_for: Callable[[Motion], Motion]) -> tuple[Case, Motion]:
    """Tabulate the `spec` of a checked case on a finer mesh of the same domain, without checking it again.

    `motion_for` takes the motion of that mesh as a plain elastic body, and returns the one to use.
    """
    stress = "symmetric" if case.symmetric_stress else "laplacian"
    fluid = {**spec.tables["fluid"], "stress": stress}
    same_equations = replace(spec, tables=spec.tables | {"fluid": fluid})
    finer_case, motion = _tabulate(same_equations, mesh, motion_for, case.outputs)
    return with_gauge_pressure(finer_case, motion), motion


def _tabulate(
    spec: CaseSpec, mesh: Mesh, motion_for: Callable[[Motion], Motion], outputs: dict[str, Output] | None
) -> tuple[Case, Motion]:
    """Read each of a description's tables on a mesh. [outputs] is read only if no `outputs` are given."""
    axisymmetric = spec.axisymmetric
    space = Space(mesh, axisymmetric)
    tables = {name: check_table(f"[{name}]", value) for name, value in spec.tables.items()}
    with at_key("[parameters]"):
        parameters = Parameters.define(tables["parameters"])
    with at_key("[fluid]"):
        density, stress = _fluid(parameters, tables["fluid"])
    opened, conditions = read_conditions(mesh, tables["boundary"], axisymmetric=axisymmetric)
    space = space if opened is mesh else Space(opened, axisymmetric)
    motion = motion_for(Motion(space, parameters, read_shape(space, parameters, tables["shape"], conditions)))
    viscosity, fluids = read_viscosity(motion, tables["viscosity"], density)
    shear_dependent = any(uses(fluid.texts[0], parameters, SHEAR_RATE) for fluid in fluids)
    coefficients = read_porous(space, parameters, tables["porous"])
    has_drag = INVERSE_PERMEABILITY in coefficients
    boundary = tabulate_boundary(motion, conditions, stress, shear_dependent, has_drag=has_drag)
    resistances = read_resistances(parameters, conditions, density)
    if outputs is None:
        outputs = read_outputs(motion, tables["outputs"])
    anything_moves = len(motion.shape.moving_nodes) or any(output.center for output in outputs.values())
    affine = not (anything_moves or fluids or coefficients or resistances or boundary.formulas.velocity)
    loads = read_loads(space, parameters, tables["force"], conditions, density, affine)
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
        origin=origin_of(tables, parameters, mesh, opened),
    )
    return case, motion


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
    check_density(parameters, density)
    return density, entries.get("stress")
