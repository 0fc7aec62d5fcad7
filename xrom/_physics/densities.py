"""The integrands of the outputs, at points in cells or on sides."""

from collections.abc import Iterable

from .._case.outputs import COMPONENTS, WALL_SHEAR
from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._expressions.expression import evaluate
from .._expressions.formulas import SHEAR_RATE, bindings
from .._numerics.tensors import applied, dot, namespace
from .._types import AnyArray
from . import navier_stokes, swirl
from .case_at_points import CaseAtPoints
from .navier_stokes import VISCOSITY
from .points import Setting, moved, pressure_at, whole_velocity
from .term import Values

VISCOUS_KINDS = ("stretching", "traction", "shear", "swirl stress")  # of density


def density(kind: str, at_points: CaseAtPoints, setting: Setting, flow: Values, test: AnyArray = None) -> AnyArray:
    """Return one `kind` of the flow's own integrands: (samples, points). Some kinds are along the vectors `test`."""
    if kind in VISCOUS_KINDS:
        setting = at_points.with_viscosity(setting, flow)
    setting = setting._replace(parameters=None, places=None)
    return at_points.device.pointwise(_density)(kind, setting, flow, test, at_points.case.symmetric_stress)


def _density(kind: str, setting: Setting, flow: Values, test: AnyArray, symmetric_stress: bool) -> AnyArray:
    normals = setting.normals
    if kind == "energy":
        return sum(dot(flow[name].value, flow[name].value) for name in (VELOCITY, SWIRL) if name in flow) / 2
    if kind == "flux":
        return dot(flow[VELOCITY].value, normals)
    if kind == "pressure":
        return pressure_at(setting, flow[PRESSURE])
    if kind == "normal":
        return dot(test, normals)
    velocity, _ = whole_velocity(setting, flow)
    viscosity = setting.viscosity
    if kind == "stretching":
        return -dot(test, applied(navier_stokes.stretching_flux(viscosity, velocity.gradient), normals))
    if SWIRL in flow:
        normals = swirl.in_three_components(normals)
    symmetric = kind == "shear" or symmetric_stress
    traction = applied(navier_stokes.viscous_flux(viscosity, velocity.gradient, symmetric=symmetric), normals)
    if kind == "swirl stress":
        return traction[2, ...] / setting.inverse_radius
    if kind == "traction":
        return dot(test, traction[: test.shape[0], ...] - pressure_at(setting, flow[PRESSURE]) * setting.normals)
    along_the_wall = traction - dot(traction, normals) * normals
    return namespace(normals).sqrt(dot(along_the_wall, along_the_wall))


def diffusing_in(name: str, at_points: CaseAtPoints, setting: Setting, flow: Values) -> AnyArray:
    """Return what one scalar's own gradient takes in through each unit of area, at points on sides."""
    if name == SWIRL:
        return density("swirl stress", at_points, setting, flow)
    diffusivity = at_points.diffusivities[name].values(setting, at_points.excesses(flow))
    return diffusivity * dot(moved(setting, flow[name]).gradient[0, ...], setting.normals)


def _variable(name: str, at_points: CaseAtPoints, setting: Setting, flow: Values) -> AnyArray:
    """Return one of the variables of a statistic, in the user's units. A field is its excess."""
    case = at_points.case
    if name in COMPONENTS:
        component = COMPONENTS.index(name)
        return flow[VELOCITY].value[component, ...] if component < case.dimension else flow[SWIRL].value[0, ...]
    if name in case.transported:
        return flow[name].value[0, ...]
    if name == SHEAR_RATE:
        return at_points.shear_rate(setting, flow)
    if name == VISCOSITY:
        over_the_density = at_points.with_viscosity(setting, flow).viscosity
    else:
        over_the_density = density("shear" if name == WALL_SHEAR else "pressure", at_points, setting, flow)
    densities = evaluate(case.density, bindings(case.parameters, setting.parameters, setting.places))
    return over_the_density * (float(densities) if isinstance(densities, float) else densities)


def variables(names: Iterable[str], at_points: CaseAtPoints, setting: Setting, flow: Values) -> dict[str, AnyArray]:
    """Return some variables of a statistic (samples, points) by name. The speed's components stand in for it."""
    wanted = list(names)
    if "speed" in wanted:
        wanted += COMPONENTS[: at_points.case.dimension + at_points.case.swirls]
    return {name: _variable(name, at_points, setting, flow) for name in dict.fromkeys(wanted) if name != "speed"}


def expression_of(text: str, at_points: CaseAtPoints, setting: Setting, found: dict[str, AnyArray]) -> AnyArray:
    """Return a statistic's expression at the `setting`'s places, where its `variables` have been `found`."""
    xp = at_points.xp
    components = [found[name] for name in COMPONENTS if name in found]
    if len(components) == at_points.case.dimension + at_points.case.swirls:
        found = found | {"speed": xp.sqrt(sum(part * part for part in components))}
    value = evaluate(text, bindings(at_points.case.parameters, setting.parameters, setting.places, **found))
    if isinstance(value, float):
        value = 0 * setting.places[0, ...] + float(value)
    samples = max(value.shape[0], setting.parameters.shape[1])
    return xp.broadcast_to(value, (samples, setting.places.shape[-1]))
