"""A commented case file for a mesh. It runs as it stands, on conditions guessed from the boundaries' names."""

import json
import re

import numpy as np

from .._mesh.mesh import Mesh, cell_type, cells_in, cells_of, outline, side_nodes, twins
from .._types import Array

_INLET = '{ flow_rate = "inflow" }'
_OUTLET = '"outflow"'
_SLIP = '"symmetry"'
_WALL = '"no-slip"'
_FREE_STREAM = '{ velocity = ["speed", 0] }'
_GUESSES = {
    _FREE_STREAM: r"far.?(field|away|boundary)|(\b|_)far(\b|_)|free.?stream|infinity|(\b|_)inf(\b|_)",
    _INLET: r"inlet|inflow|(\b|_)in(\b|_)|entr",
    _OUTLET: r"outlet|outflow|(\b|_)out(\b|_)|exit",
    _SLIP: r"sym|axis|(?<!no.)(?<!no)slip",
}

_AXISYMMETRIC = """\
# axisymmetric = true         # x is the axis, and y the radius
# swirl = true                # with that: each velocity has a third component, around the axis
"""
_NO_SOLID = '# solid = ["NAME"]            # regions with no flow\n'
_SOLID = r"solid|copper|alumin|steel|silicon(?!e)"

_TEMPLATE = """\
# A case for a mesh of {cells}, {size} in its own units.
# The conditions and the numbers are guesses. Correct them, and then try: xrom full THIS-FILE --at {at} -o flow.png

[mesh]
file = {file}
# scale = 1e-3                # if the file is in millimetres and all else in metres
{axisymmetric}{solid}
[parameters]                  # a range, or one value for a constant
{parameters}

# [fluid]
# density = 1000              # Then [viscosity] is the dynamic viscosity, and the pressure the true one.

[viscosity]                   # by region; `all` covers the rest
all = "nu"
{regions}
[boundary]
# "no-slip", "slip", "symmetry", "outflow", {{ velocity = {velocity} }}, {{ flow_rate = "Q" }}, {{ pressure = "p" }},
# or {{ periodic = "the other boundary" }}
{boundaries}

# [shape]                     # how boundaries move; the interior follows
# NAME = {{ move = {move} }}

# [heat]                      # a temperature. [force] and [viscosity] may then use `temperature`
# specific_heat = 4180
# conductivity = {conductivity}
# source = 0

# [heat.boundary]             # one with no entry conducts nothing
# NAME = {{ temperature = 300 }}    # or {{ flux = "q" }}, or {{ transfer = 10, ambient = 293 }}

# [species.dye]
# diffusivity = 1e-9
# boundary = {{ NAME = {{ value = 1 }} }}

[outputs]
energy = {{ integral = "kinetic-energy" }}
{outputs}
# probe = {{ velocity = {point}, component = "x" }}
# fastest = {{ max = "speed" }}    # or min, mean or integral, of any expression of the fields
"""


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _guessed(mesh: Mesh, outer: dict[str, Array]) -> dict[str, str]:
    """Return a condition for each `outer` boundary, from its name. If names tell nothing, flow goes left to right."""
    conditions = {
        name: next((condition for condition, words in _GUESSES.items() if re.search(words, name.lower())), _WALL)
        for name in outer
    }
    if _FREE_STREAM in conditions.values():  # An inlet is then a part of the stream, which needs no outlet.
        return {name: _FREE_STREAM if guess == _INLET else guess for name, guess in conditions.items()}
    x = mesh.nodes[:, 0]
    for condition, end in ((_INLET, x.min()), (_OUTLET, x.max())):
        for name, sides in outer.items():
            at_the_end = (abs(x[side_nodes(mesh, sides)] - end) <= 1e-6 * np.ptp(x)).all()
            if at_the_end and conditions[name] == _WALL and condition not in conditions.values():
                conditions[name] = condition
    return conditions


def _guessed_solids(mesh: Mesh) -> tuple[str, ...]:
    """Return the regions whose names say that they are solid, unless that would leave no fluid."""
    names = tuple(name for name in mesh.regions if re.search(_SOLID, name.lower()))
    return names if len(cells_in(mesh, names)) < len(mesh.cells) else ()


def _boundary_lines(mesh: Mesh, solid_cells: Array) -> tuple[list[str], dict[str, str]]:
    """Return the lines of [boundary], and the condition that they give each boundary."""
    inner = twins(mesh) >= 0
    outer = {name: sides for name, sides in mesh.boundaries.items() if len(sides) and not inner[sides].all()}
    on_solid = {name: np.isin(cells_of(mesh, sides), solid_cells) for name, sides in outer.items()}
    lines = {
        name: f"# {_key(name)} lies on a solid, and takes no condition here." for name in outer if on_solid[name].all()
    }
    outer = {name: sides for name, sides in outer.items() if name not in lines}
    guesses = _guessed(mesh, outer)
    guesses |= {name: _WALL for name in outer if on_solid[name].any() and guesses[name] != _SLIP}
    if _OUTLET not in guesses.values():
        guesses = {name: _WALL if guess == _INLET else guess for name, guess in guesses.items()}
    given = dict[str, str]()
    for name in sorted(outer, key=lambda name: (guesses[name] == _WALL, len(outer[name]))):
        shared = [other for other in given if np.isin(outer[name], outer[other]).any()]
        clashes = [other for other in shared if not given[other] == guesses[name] != _INLET]
        if clashes or (inner[outer[name]].any() and guesses[name] != _WALL):
            why = f"It shares edges with {_key(clashes[0])}." if clashes else "It runs partly inside the domain."
            lines[name] = f"# {_key(name)} = {guesses[name]}    # {why}"
        else:
            lines[name] = f"{_key(name)} = {guesses[name]}"
            given[name] = guesses[name]
    for name, sides in mesh.boundaries.items():
        if name not in lines:
            why = "inside the domain: a wall if it has a condition, or else a section"
            lines[name] = f"# {_key(name)} = {_WALL}    # It runs {why if len(sides) else 'off the cells'}."
    result = [lines[name] for name in mesh.boundaries]
    covered = np.concatenate([[-1], *(outer[name] for name in given)])
    if (
        "all" not in mesh.boundaries
        and not (np.isin(outline(mesh), covered) | np.isin(cells_of(mesh, outline(mesh)), solid_cells)).all()
    ):
        result.append(f"all = {_WALL}    # every part of the boundary that is not named above")
        given["all"] = _WALL
    return result, given


def case_template(mesh: Mesh, file: str) -> str:
    """Return the text of a first case file for a mesh, which lies at the path `file`."""
    solids = _guessed_solids(mesh)
    boundaries, given = _boundary_lines(mesh, cells_in(mesh, solids))
    fluid_cells = np.setdiff1d(np.arange(len(mesh.cells)), cells_in(mesh, solids))
    plane = mesh.nodes.shape[1] == 2
    parameters = ["nu = [0.1, 1]"]
    outputs = []
    if _INLET in given.values():
        depth = ", for each unit of depth" if plane else ""
        parameters.append(f"inflow = [0.1, 1]             # the volume rate{depth}")
        inlets = ", ".join(_quoted(name) for name, condition in given.items() if condition == _INLET)
        outputs.append(f"p_in = {{ pressure = [{inlets}] }}")
    if _FREE_STREAM in given.values():
        parameters.append("speed = [0.1, 1]              # of the free stream, along x")
    if _FREE_STREAM in given.values() and not plane:
        boundaries = [line.replace(_FREE_STREAM, '{ velocity = ["speed", 0, 0] }') for line in boundaries]
    if walls := ", ".join(_quoted(name) for name, condition in given.items() if condition == _WALL):
        outputs += [f'drag = {{ force = [{walls}], component = "x" }}', f"# wall_shear = {{ shear = [{walls}] }}"]
    middle_cell = fluid_cells[len(fluid_cells) // 2]
    in_the_fluid = mesh.nodes[mesh.cells[middle_cell, -1]]
    return _TEMPLATE.format(
        cells=f"{len(mesh.cells):,} {cell_type(mesh).plural}",
        size=" by ".join(f"{length:.4g}" for length in np.ptp(mesh.nodes, axis=0)),
        at=",".join("0.5" for _ in parameters),
        axisymmetric=_AXISYMMETRIC if plane else "",
        solid=f"solid = [{', '.join(map(_quoted, solids))}]    # no flow\n" if solids else _NO_SOLID,
        conductivity=f"{{ all = 0.6, {', '.join(f'{_key(name)} = 400' for name in solids)} }}" if solids else 0.6,
        velocity='["u", "v"]' if plane else '["u", "v", "w"]',
        move='["dx", "dy"]' if plane else '["dx", "dy", "dz"]',
        file=_quoted(file),
        parameters="\n".join(parameters),
        regions="".join(f'# {_key(name)} = "nu"\n' for name in mesh.regions if name not in ("all", *solids)),
        boundaries="\n".join(boundaries),
        outputs="\n".join(outputs),
        point=f"[{', '.join(f'{place:.4g}' for place in in_the_fluid)}]",
    )
