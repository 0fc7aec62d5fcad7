"""A commented case file for a mesh. It runs as it stands, on guessed conditions."""

import numpy as np

from .._mesh.mesh import Mesh, cell_type, cells_in
from .._readers.meshes.roles import Role, Roles
from .guesses import guessed_boundaries, guessed_solids, quoted, toml_key

_AXISYMMETRIC = """\
# axisymmetric = true         # x is the axis, and y the radius
# swirl = true                # with that: each velocity has a third component, around the axis
"""
_OF_A_WEDGE = """\
axisymmetric = true           # as the file says: x is the axis, and y the radius
# swirl = true                # each velocity then has a third component, around the axis
"""
_NO_SOLID = '# solid = ["NAME"]            # regions with no flow\n'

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
{force}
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


def case_template(mesh: Mesh, file: str, roles: Roles) -> str:
    """Return the text of a first case file for a mesh, which lies at the path `file` and gives its groups `roles`."""
    solids = guessed_solids(mesh, roles)
    guesses = guessed_boundaries(mesh, cells_in(mesh, solids), roles)
    fluid_cells = np.setdiff1d(np.arange(len(mesh.cells)), cells_in(mesh, solids))
    plane = mesh.nodes.shape[1] == 2
    parameters = ["nu = [0.1, 1]"]
    outputs = []
    if inlets := guesses.having(Role.INLET):
        depth = ", for each unit of depth" if plane and not roles.axisymmetric else ""
        parameters.append(f"inflow = [0.1, 1]             # the volume rate{depth}")
        outputs.append(f"p_in = {{ pressure = [{', '.join(map(quoted, inlets))}] }}")
    if guesses.having(Role.FAR_FIELD):
        parameters.append("speed = [0.1, 1]              # of the free stream, along x")
    elif guesses.having(Role.MOVING_WALL):
        parameters.append("speed = [0.1, 1]              # of the moving wall")
    if guesses.push:
        parameters.append("push = [0.1, 1]               # the force on each unit of volume, which drives the flow")
    if walls := ", ".join(map(quoted, guesses.having(Role.WALL))):
        outputs += [f'drag = {{ force = [{walls}], component = "x" }}', f"# wall_shear = {{ shear = [{walls}] }}"]
    middle_cell = fluid_cells[len(fluid_cells) // 2]
    in_the_fluid = mesh.nodes[mesh.cells[middle_cell, -1]]
    return _TEMPLATE.format(
        cells=f"{len(mesh.cells):,} {cell_type(mesh).plural}",
        size=" by ".join(f"{length:.4g}" for length in np.ptp(mesh.nodes, axis=0)),
        at=",".join("0.5" for _ in parameters),
        axisymmetric=_OF_A_WEDGE if roles.axisymmetric else _AXISYMMETRIC if plane else "",
        force=f"\n[force]\nall = {guesses.push}\n" if guesses.push else "",
        solid=f"solid = [{', '.join(map(quoted, solids))}]    # no flow\n" if solids else _NO_SOLID,
        conductivity=f"{{ all = 0.6, {', '.join(f'{toml_key(name)} = 400' for name in solids)} }}" if solids else 0.6,
        velocity='["u", "v"]' if plane else '["u", "v", "w"]',
        move='["dx", "dy"]' if plane else '["dx", "dy", "dz"]',
        file=quoted(file),
        parameters="\n".join(parameters),
        regions="".join(f'# {toml_key(name)} = "nu"\n' for name in mesh.regions if name not in ("all", *solids)),
        boundaries="\n".join(guesses.lines),
        outputs="\n".join(outputs),
        point=f"[{', '.join(f'{place:.4g}' for place in in_the_fluid)}]",
    )
