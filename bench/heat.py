"""Heat, species and swirl: the full model against published values, what a temperature costs, and the examples."""

import numpy as np
from scipy.optimize import brentq

import xrom
from tests.heat import cases
from xrom._runtime.threads import slices, thread_map

from .common import print_table, run_parts, seconds
from .demanding import CHECKED_COLUMNS, measured
from .trust import default_model, samples

NAMES = ("cold-plate", "micromixer", "heated-cavity")
SQUARE = {1e3: 1.118, 1e4: 2.24475, 1e5: 4.52164, 1e6: 8.82513, 1e7: 16.523}
DUCTS = {
    "Pipe at a given temperature": (True, {"temperature": 0}, 3.6567935),
    "Pipe with a given flux": (True, {"flux": 1e-4}, 48 / 11),
    "Plates at a given temperature": (False, {"temperature": 0}, 7.5407),
    "Plates with a given flux": (False, {"flux": 1e-4}, 140 / 17),
}


def output(problem, name):
    flow = problem.solve()
    assert flow.converged
    return flow.outputs()[name]


def onset_of_rolls():
    """From the growth rates just below it, as beyond it the answer is the rolls."""
    rayleigh = np.array([1690.0, 1700.0])
    rates = cases.layer([1000, 2000], cells=(12, 12)).solve(rayleigh[:, None]).growth_rate()
    return np.polyfit(rates, rayleigh, 1)[1]


def benchmarks():
    for rayleigh, nusselt in SQUARE.items():
        yield f"Heated square, Ra = {rayleigh:.0e}: Nu", output(cases.heated_square(rayleigh, 32), "hot"), nusselt
    mesh = xrom.rectangle(cells=(48, 48))
    mesh = cases.with_groups(mesh, regions={"block": lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25})
    for ratio, nusselt in ((0.2, 4.623), (5, 4.318)):
        square = cases.heated_square(1e5, mesh=mesh, conductivity={"all": 1, "block": ratio}, solid=["block"])
        yield f"With a block that conducts {ratio} times as well: Nu", output(square, "hot"), nusselt
    for rayleigh, nusselt in ((1e4, 2.0542), (1e5, 4.3371)):
        mesh = xrom.box(cells=(8, 8, 8), grading=[(3, 1 / 3), (2, 0.5), (2, 0.5)])
        cube = cases.heated_square(rayleigh, mesh=mesh, force={"all": [0, f"Ra * {cases.AIR} * temperature", 0]})
        yield f"Heated cube, Ra = {rayleigh:.0e}: Nu", output(cube, "hot"), nusselt
    yield "Heated from below: Ra at the onset", onset_of_rolls(), 1707.762
    for rayleigh, nusselt in ((2000, 1.212), (5000, 2.116), (10000, 2.661)):
        yield f"Rolls, Ra = {rayleigh}: Nu", output(cases.layer(rayleigh, cells=(16, 16)), "Nu"), nusselt
    for name, (round_, condition, nusselt) in DUCTS.items():
        yield f"{name}: Nu", cases.nusselt_of_duct(condition, round_=round_), nusselt
    torque = 4 * np.pi * 10 * (np.pi / 3.16) * 4 / 3
    yield "Rotating cylinders: torque", -output(cases.couette(10), "inner"), torque
    gap = cases.couette([60, 75], (10, 12))
    yield "Taylor vortices: Re at the onset", brentq(lambda spin: gap.solve([spin]).growth_rate(), 60, 75), 68.19
    for found, place in zip(cases.stagnation_points((48, 24)), (0.420, 0.775, 0.955, 1.117), strict=True):
        yield "Vortex breakdown: a stagnation point", found, place


def published():
    found = benchmarks()
    rows = ((name, f"{ours:.6g}", f"{known:.6g}", f"{abs(ours / known - 1):.3%}") for name, ours, known in found)
    print_table("Against published and exact values", ("Flow", "Ours", "Reference", "Off by"), rows)


def _channel(mesh, heat):
    return xrom.Problem(
        mesh,
        parameters={"nu": [0.01, 0.1]},
        viscosity="nu",
        boundary={"left": {"velocity": [1, 0, 0][: mesh.nodes.shape[1]]}, "right": "outflow", "all": "no-slip"},
        heat=heat,
    )


def cost():
    heat = {"conductivity": "nu / 7", "boundary": {"left": {"temperature": 300}, "bottom": {"flux": 1}}}
    meshes = {
        "4,096 quadrilaterals": xrom.rectangle((0, 4), (0, 1), (128, 32)),
        "4,608 triangles": xrom.rectangle((0, 4), (0, 1), (96, 24), "triangle"),
        "1,024 hexahedra": xrom.box((0, 2), cells=(16, 8, 8)),
        "1,500 tetrahedra": xrom.box((0, 2), cells=(10, 5, 5), shape="tet"),
    }
    rows = []
    for name, mesh in meshes.items():
        problems = [_channel(mesh, own) for own in (None, heat)]
        for reynolds in (10, 100):
            times = [[seconds(problem.solve, [1 / reynolds]) for problem in problems] for _ in range(4)]
            without, with_heat = np.median(times[1:], axis=0)
            rows.append((name, reynolds, without, with_heat, f"{with_heat / without - 1:.0%}"))
    print_table("A full solve of a duct's entrance, s", ("Mesh", "Re", "Flow", "With heat", "Added"), rows)


def true_errors(name):
    """Each error is relative to what varies: a field's to its variation, and a temperature's to its rise."""
    rom = default_model(name)
    mu = samples(rom.problem, 24)
    flows = rom.evaluate(mu)
    (field,) = rom.problem.field_names
    truths = thread_map(lambda chunk: rom.problem.solve(mu[chunk]), slices(len(mu), 4))
    velocity = np.concatenate([truth.velocity() for truth in truths])
    exact = np.concatenate([truth.field(field) for truth in truths])
    outputs = np.vstack([np.column_stack(list(truth.outputs().values())) for truth in truths])
    levels = exact.min(axis=1, keepdims=True) * (outputs.min(axis=0) > 250)  # of those that are in kelvin
    in_outputs = abs(np.column_stack(list(flows.outputs().values())) - outputs) / abs(outputs - levels).max(axis=0)
    errors = (
        np.linalg.norm(flows.velocity() - velocity, axis=(1, 2)) / np.linalg.norm(velocity, axis=(1, 2)),
        np.linalg.norm(flows.field(field) - exact, axis=1) / (exact.std(axis=1) * exact.shape[1] ** 0.5),
        in_outputs.max(axis=1),
    )
    return name, f"{flows.ok.sum()} of {len(mu)}", *(f"{own[flows.ok].max():.1e}" for own in errors)


def examples():
    print_table("Checked answers", CHECKED_COLUMNS, map(measured, NAMES))


def accuracy():
    print_table("The worst `ok` errors", ("Case", "`ok`", "Velocity", "Field", "Output"), map(true_errors, NAMES))


if __name__ == "__main__":
    run_parts(__doc__, (published, cost, examples, accuracy))
