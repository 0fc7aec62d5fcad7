"""From a user's description of a flow to a checked, tabulated `Case`."""

from dataclasses import replace
from typing import Any

from .._case.case import Ambient, Case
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
    axisymmetric = spec.axisymmetric
    with at_key("[mesh]"):
        check_mesh_fits(mesh)
    space = Space(mesh, axisymmetric)
    tables = {name: check_table(f"[{name}]", value) for name, value in spec.tables.items()}
    with at_key("[parameters]"):
        parameters = Parameters.define(tables["parameters"])
    with at_key("[fluid]"):
        density, stress = _fluid(parameters, tables["fluid"])
    opened, conditions = read_conditions(mesh, tables["boundary"], axisymmetric=axisymmetric)
    space = space if opened is mesh else Space(opened, axisymmetric)
    motion = best_motion(Motion(space, parameters, read_shape(space, parameters, tables["shape"], conditions)))
    viscosity, fluids = read_viscosity(motion, tables["viscosity"], density)
    shear_dependent = any(uses(fluid.texts[0], parameters, SHEAR_RATE) for fluid in fluids)
    coefficients = read_porous(space, parameters, tables["porous"])
    has_drag = INVERSE_PERMEABILITY in coefficients
    boundary = tabulate_boundary(motion, conditions, stress, shear_dependent, has_drag=has_drag)
    resistances = read_resistances(parameters, conditions, density)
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
    check_coefficients(case)
    check_expressions(case)
    with at_key("[viscosity]"):
        check_viscosity(case, space)
    if not case.moves:
        check_formulas(case, space, probe_points(parameters))
    for point, moved in motion.examples:
        check_formulas(case, moved, point[None])
    return with_gauge_pressure(case, motion), space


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
