"""Reading [outputs]."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._case.case import Case
from .._case.conditions import on_axis, sides_named
from .._case.outputs import COMPONENTS, MEASURED_KINDS, SCALAR_FLOW, Output
from .._case.results import expression_order, reported
from .._case.scalars import Scalar
from .._case.unknowns import PRESSURE, SWIRL
from .._case.unsupported import refuse_unsupported
from .._errors import XromError, at_key, brief, check_choice, check_table, listing, unknown
from .._expressions.affine import uniform_text
from .._expressions.expression import CONSTANTS, names_in
from .._expressions.parameters import RESULT_COLUMNS, Parameters
from .._fem.admissible import probe_points
from .._fem.probe import as_points, inside, outside_the_mesh
from .._fem.space import Space
from .._mesh.cells import AXES
from .._mesh.mesh import twins
from .._motion.motion import Motion
from .._outputs.sections import oriented
from .statistic_keys import KEYS, StatisticReader, listed


def read_outputs(motion: Motion, entries: dict[str, Any], scalars: Mapping[str, Scalar]) -> dict[str, Output]:
    """Return the outputs that the entries of [outputs] ask for, by name."""
    parameters = motion.parameters
    taken = {name.casefold(): f"the results' column {name}" for name in RESULT_COLUMNS}
    taken |= {name.casefold(): f"the parameter {name}" for name in parameters.names}
    known = [*entries, *parameters.names, *parameters.constants, *CONSTANTS]
    outputs = {}
    for name, entry in entries.items():
        with at_key(f"[outputs] {name}"):
            if not name.strip() or not name.isprintable():
                raise XromError("That name is blank or unprintable. Rename it.")
            if name.casefold() in taken:
                raise XromError(
                    f"The results would have another column of that name: {taken[name.casefold()]}. "
                    "Tables ignore letter case, so rename one of them."
                )
            taken[name.casefold()] = f"the output {name}"
            if isinstance(entry, str):
                outputs[name] = _expression(entry, known)
            else:
                outputs[name] = _of_a_table(motion, check_table("An output", entry), scalars)
    with at_key("[outputs]"):
        expression_order(outputs)
    return outputs


def _expression(text: str, known: list[str]) -> Output:
    for name in sorted(names_in(text)):
        if name not in known:
            raise unknown("name", name, known)
        meanings = known.count(name) - (name in CONSTANTS)  # A user's own name may hide a built-in constant.
        if meanings > 1:
            raise XromError(f"{name} is both an output and a constant. Rename one.")
    return Output("expression", text=text)


def check_expressions(case: Case) -> None:
    """Refuse an output's expression that has no value at some parameters, whatever the flow."""
    if not case.has_expressions:
        return
    points = probe_points(case.parameters)
    rng = np.random.default_rng(0)
    finite = np.zeros((len(points), len(case.outputs)), dtype=bool)
    for size in np.geomspace(1e-12, 1e12, 49):  # Try raw outputs of every size and sign.
        raw = size * rng.normal(0.5, 1, finite.shape)
        with at_key("[outputs]"):
            finite |= np.isfinite(reported(case, points, raw))
    for name, column in zip(case.outputs, finite.T, strict=True):
        if not column.all():
            where = case.parameters.describe(points[column.argmin()]) or "any flow"
            raise XromError(f"[outputs] {name}: It is not finite at {where}. Narrow the parameters' ranges.")


def _of_a_table(motion: Motion, entry: dict[str, Any], scalars: Mapping[str, Scalar]) -> Output:
    """Return the output that a table such as { force = "wall", component = "x" } asks for."""
    reader = StatisticReader(motion.space, motion.parameters, scalars)
    kind = _kind(entry)
    if SWIRL in scalars and kind == "moment":
        return _torque(motion.space, entry)
    if SWIRL in scalars and kind == "velocity" and entry.get("component") == "z":
        kind = "value"
        entry = {"value": COMPONENTS[2], "at": entry["velocity"], "attached": entry.get("attached", False)}
    if kind not in KEYS or entry == {"integral": "kinetic-energy"}:
        output = _measured(motion, kind, entry)
        if output.kind == "pressure" and output.point:
            reader.check_point(output.point, PRESSURE)
        return output
    for key in entry:
        check_choice(f"key of {kind}", key, (kind, *KEYS[kind]))
    if kind in ("heat_flow", "species_flow"):
        return reader.scalar_flow(kind, entry)
    if kind != "value":
        return reader.statistic(kind, entry)
    if "at" not in entry:
        raise XromError(f"A value needs its point, as in at = {[0] * motion.space.dimension}.")
    integrand = reader.integrand(entry["value"], on_boundary=False)
    point = _probe_point(motion, entry["at"], attached=_is_attached(entry))
    reader.check_point(point, integrand)
    return Output("value", point=point, attached=_is_attached(entry), integrand=integrand)


def _is_attached(entry: Mapping[str, Any]) -> bool:
    attached = entry.get("attached", False)
    if not isinstance(attached, bool | np.bool_):
        raise XromError(f"attached must be true or false, not {brief(attached)}.")
    return bool(attached)


def _torque(space: Space, entry: dict[str, Any]) -> Output:
    """Return the moment about the axis of a flow that has swirl."""
    if entry.keys() - {"moment", "component"} or entry.get("component", "x") != "x":
        raise XromError("With swirl a moment is about the axis. Give it only its boundaries.")
    return Output(SCALAR_FLOW, _boundaries(space, "moment", entry["moment"]), scalar=SWIRL)


def _measured(motion: Motion, kind: str, entry: dict[str, Any]) -> Output:
    """Return a force, a moment, a shear, a pressure, a velocity, a flux or the kinetic energy."""
    space = motion.space
    for key in entry:
        check_choice(f"key of {kind}", key, (kind, "component", "about", "attached"))
    target = entry[kind]
    component = _component(space, kind, entry)
    if "about" in entry and kind != "moment":
        raise XromError("Only a moment takes `about`.")
    attached = _is_attached(entry)
    if kind == "velocity" or (kind == "pressure" and not _names_boundaries(target)):
        point = _probe_point(motion, target, attached=attached)
        return Output(kind, point=point, component=component, attached=attached)
    if "attached" in entry:
        raise XromError("Only a velocity or a pressure at a point takes `attached`.")
    if kind == "integral":
        return Output(kind)

    boundaries = _boundaries(space, kind, target)
    if kind != "moment":
        return Output(kind, boundaries, component=component)
    if space.axisymmetric:
        raise XromError("Moments are supported in plane and 3-D flow, and with swirl. This flow exerts none.")
    if "about" not in entry:
        raise XromError(f"A moment needs the point that it is about, as in about = {[0] * space.dimension}.")
    point, center = _center(space, motion.parameters, entry["about"])
    return Output(kind, boundaries, point, component, center=center)


def _kind(entry: dict[str, Any]) -> str:
    """Return the one key of an output's table that says what is measured."""
    every_kind = list(dict.fromkeys([*MEASURED_KINDS, *KEYS]))
    known = [*every_kind, "component", "about", "attached", "over", "weight", "at", "species"]
    for key in entry:
        refuse_unsupported("key", key, known)
        check_choice("key", key, known)
    kinds = [key for key in entry if key in every_kind]
    if len(kinds) != 1:
        raise XromError(f"Give exactly one of {listing(every_kind)}.")
    return kinds[0]


def _names_boundaries(target: Any) -> bool:
    """Return whether an output's `target` is a boundary's name or number, or a list of names, and so is no point."""
    if isinstance(target, list | tuple):
        return all(isinstance(item, str) for item in target)
    return isinstance(target, str | int)


def _probe_point(motion: Motion, target: Any, *, attached: bool) -> tuple[float, ...]:
    """Return a probe's point. One that is not `attached` to the mesh need only be inside some of its shapes."""
    point = _point(motion.space, target)
    shapes = [motion.space] if attached or not motion.examples else [moved for _, moved in motion.examples]
    if not any(inside(shape, np.array([point]))[0] for shape in shapes):
        raise outside_the_mesh(np.array(point))
    return point


def _center(space: Space, parameters: Parameters, about: Any) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """Return the point that a moment is about, in the middle of the box; and its expressions, if it moves."""
    parts = about if isinstance(about, list | tuple) else []
    if not any(isinstance(part, str) or callable(part) for part in parts):
        return _point(space, about), ()
    texts = tuple(uniform_text(part, parameters, "A moment's centre") for part in about)
    points = probe_points(parameters)
    places = parameters.evaluate(texts, points)
    for row in np.flatnonzero(~np.isfinite(places).all(axis=1))[:1]:
        raise XromError(f"The moment's centre is not finite when {parameters.describe(points[row])}.")
    moves = any(names_in(text) & set(parameters.names) for text in texts)
    return _point(space, places[0].tolist()), texts if moves else ()


def _component(space: Space, kind: str, entry: Mapping[str, Any]) -> int:
    """Return the number of an output's component, or 0 if it is a scalar."""
    given = "component" in entry
    if space.dimension == 3:
        if given != (kind in ("force", "moment", "velocity")):
            raise XromError(
                'A force, a moment or a velocity needs component = "x", "y" or "z"; other outputs take none.'
            )
    elif kind == "moment" and entry.get("component") == "z":
        return 0
    elif given != (kind in ("force", "velocity")):
        raise XromError('A force or a velocity needs component = "x" or "y"; other outputs take none.')
    check_choice("component", entry.get("component", "x"), AXES[: space.dimension])
    if space.axisymmetric and kind == "force" and entry["component"] != "x":
        raise XromError('Over a whole revolution the radial forces cancel. Ask for component = "x".')
    return AXES.index(entry.get("component", "x"))


def _point(space: Space, target: Any) -> tuple[float, ...]:
    point = as_points(target, space.dimension)
    if point.ndim != 1:
        raise XromError(f"Give one point [{', '.join(AXES[: space.dimension])}], not {brief(target)}.")
    return tuple(point.tolist())


def _boundaries(space: Space, kind: str, target: Any) -> tuple[str, ...]:
    """Return the names of an output's boundaries, if its `kind` can be measured on each."""
    mesh = space.mesh
    names = listed(target)
    inner = twins(mesh) >= 0
    inner[space.wetted] = False
    for name in names:
        sides = space.in_fluid(sides_named(mesh, name))
        if not len(sides):
            raise XromError(f"{name!r} lies on a solid region, where there is no flow.")
        if kind in ("force", "moment", "shear") and inner[sides].any():
            raise XromError(f"The curve {name!r} runs inside the domain, and is no wall. Give it a condition.")
        if kind in ("pressure", "shear") and space.axisymmetric and on_axis(mesh, sides).all():
            raise XromError(f"{name!r} is the axis, which has no area to take a mean over. Use a point.")
    if kind == "flux":
        oriented(space, names)
    return names
