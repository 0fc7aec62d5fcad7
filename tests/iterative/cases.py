"""Small flows that both linear solvers can solve. Between them they have every kind of cell, condition and fluid."""

from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

import xrom
from tests.heat import cases as heat
from tests.shapes import cases as shapes

SWIRLING_INLET = ["36 * y*(1 - y) * z*(1 - z) * (1 + 0.8*sin(6*y))", 0, 0]


def cube(cells, reynolds, shape="hex", grading=1, **changes):
    """The lid-driven cube. Its lid is at y = 1, and moves along x."""
    mesh = xrom.box(cells=(cells,) * 3, shape=shape, grading=[(grading, 1 / grading)] * 3)
    boundary = {"top": {"velocity": [1, 0, 0]}, "all": "no-slip"}
    return xrom.Problem(mesh, viscosity=1 / reynolds, boundary=boundary, **changes)


def duct(cells=(5, 4, 4), shape="hex", stretch=1, turned=False, **changes):
    mesh = xrom.box((0, 4), cells=cells, shape=shape, grading=[1, (stretch, 1 / stretch), (stretch, 1 / stretch)])
    mesh = heat.with_groups(mesh, regions={"plug": lambda x, y, z: abs(x - 2) < 0.5})
    if turned:
        mesh = replace(
            mesh,
            nodes=mesh.nodes
            @ np.linalg.qr(np.random.default_rng(0).random((3, 3)) + 2 * np.eye(3))[0]
            * -1
            * [1, 1, -1],
        )
    boundary = {"left": {"velocity": SWIRLING_INLET}, "right": "outflow", "all": "no-slip"}
    return xrom.Problem(mesh, **{"viscosity": 0.05, "boundary": boundary} | changes)


def channel(**changes):
    boundary = {"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"}
    mesh = heat.with_groups(shapes.mesh(), regions={"plug": lambda x, y: abs(x - 1) < 0.3})
    return xrom.Problem(mesh, **{"viscosity": 0.05, "boundary": boundary} | changes)


def microchannel():
    """Water in SI units, under gravity and one atmosphere."""
    return xrom.Problem(
        xrom.box((0, 4e-4), (0, 1e-4), (0, 5e-5), cells=(5, 3, 3)),
        viscosity=1e-3,
        fluid={"density": 998},
        force={"all": [0, "-9.81 * 998", 0]},
        boundary={"left": {"flow_rate": 1e-10}, "right": {"pressure": 101325}, "all": "no-slip"},
    )


def dye(diffusivity):
    return {"dye": {"diffusivity": diffusivity, "boundary": {"left": {"value": "tanh(10 * (y - 0.5))"}}}}


_OPEN = {"left": {"flow_rate": 1}, "right": "outflow"}
CASES = {
    "cube of hexahedra": partial(cube, 4, 50),
    "cube of tetrahedra": partial(cube, 3, 30, "tet"),
    "stretched hexahedra": partial(duct, (4, 6, 6), stretch=100),
    "stretched tetrahedra": partial(duct, (3, 4, 4), "tet", stretch=20),
    "planes of symmetry": partial(duct, boundary=_OPEN | {"top": "slip", "back": "slip", "all": "no-slip"}),
    "oblique slip": partial(duct, turned=True, boundary=_OPEN | {"top": "slip", "all": "no-slip"}),
    "porous plug": partial(duct, porous={"plug": {"permeability": 1e-4, "inertial": 50}}),
    "porous between slip walls": partial(
        channel,
        porous={"all": {"permeability": 0.01}},
        boundary={"left": {"pressure": 9}, "right": "outflow", "all": "slip"},
    ),
    "resistance": partial(
        channel, boundary={"left": {"pressure": 90}, "right": {"pressure": 0, "resistance": 100}, "all": "no-slip"}
    ),
    "power law": partial(duct, (4, 3, 3), viscosity="0.1 * shear_rate^-0.5"),
    "Bingham": partial(channel, viscosity="0.05 + 0.3 * (1 - exp(-100 * shear_rate)) / shear_rate"),
    "viscous region": partial(channel, viscosity={"all": 0.05, "plug": 50}),
    "microchannel": microchannel,
    "at rest": partial(channel, boundary={"all": "no-slip"}, force={"all": [0, -10]}),
    **{f"shape: {name}": partial(shapes.problem, name) for name in (*shapes.CASES, "everything")},
    "shape: triangles": partial(shapes.problem, "slip", "triangle"),
    "cold plate": heat.cold_plate,
    "heated square": partial(heat.heated_square, 1e5, 8),
    "rolls": partial(heat.layer, 3000),
    "reactor": heat.reactor,
    "rotating lid": heat.rotating_lid,
    "warm duct": heat.warm_duct,
    "dye at a high Péclet number": partial(duct, species=dye(1e-4)),
}


def with_solver(build, linear):
    """The problem that `build` makes, with a table [solver] added."""
    with mock.patch.object(xrom, "Problem", partial(xrom.Problem, solver={"linear": linear})):
        return build()


def sample(problem):
    return problem.bounds @ [0.2, 0.8]


def differences(build, tol=1e-10):
    """The relative difference between the solvers in each field, and the iterative solver's flow."""
    problems = [with_solver(build, linear) for linear in ("direct", "iterative")]
    flows = [problem.solve(sample(problem), tol) for problem in problems]
    assert all(flow.converged for flow in flows)
    fields = {name: [flow.field(name) for flow in flows] for name in problems[0].field_names}
    fields["pressure"] = [flow.pressure() for flow in flows]
    found = {name: abs(ours - theirs).max() / np.ptp(theirs) for name, (theirs, ours) in fields.items()}
    theirs, ours = (flow.velocity() for flow in flows)
    found["velocity"] = abs(ours - theirs).max() / max(abs(theirs).max(), 1e-6)
    return found, flows[1]
