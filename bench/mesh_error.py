"""The estimates of the mesh's error against the true errors, and what refining reaches.

The truth is an exact solution, a published value, or a solve on a far finer mesh. Run the parts that you name:

    python -m bench.mesh_error full reduced refining cost examples
"""

import argparse
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

import xrom
from tests.helpers import FAULTS, ROOT, mixed
from tests.mesh_error import flows
from tests.meshes.made import mesh_of
from xrom._api.problem import unwrap_problem, wrap_problem
from xrom._case.cavity import cavity_sections
from xrom._case.loading import case_arguments
from xrom._discretization.definition import discretize
from xrom._discretization.origin import given_mesh
from xrom._full_model.kinds import full_model
from xrom._refinement.children import evenly
from xrom._refinement.subdivision import Subdivision
from xrom._training import ending

from .common import cached, machine, print_table, seconds, timed

MANIFOLD = FAULTS / "manifold" / "mapped.toml"
LEAST_ERROR = 1e-5  # Smaller relative errors are left out.
SCHAFER_TUREK = {"drag": 5.57953523384, "lift": 0.010618948146, "dp": 0.11752016697}  # Nabh (1998)
CYLINDER = """
h = 0.1;
Point(1) = {0, 0, 0, h}; Point(2) = {2.2, 0, 0, h}; Point(3) = {2.2, 0.41, 0, h}; Point(4) = {0, 0.41, 0, h};
Point(5) = {0.2, 0.2, 0}; Point(6) = {0.25, 0.2, 0, h/8}; Point(7) = {0.15, 0.2, 0, h/8};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 6};
Curve Loop(1) = {1:4}; Curve Loop(2) = {5, 6}; Plane Surface(1) = {1, 2};
Physical Curve("inlet") = {4}; Physical Curve("outlet") = {2}; Physical Curve("cylinder") = {5, 6};
Physical Surface("fluid") = {1};
"""


def schafer_turek():
    """Their case 2D-1, on a coarse mesh."""
    with tempfile.TemporaryDirectory() as folder:
        mesh = mesh_of(Path(folder), CYLINDER)
    outputs = {
        "fx": {"force": "cylinder", "component": "x"},
        "fy": {"force": "cylinder", "component": "y"},
        "front": {"pressure": [0.15, 0.2]},
        "back": {"pressure": [0.25, 0.2]},
        "drag": "500 * fx",
        "lift": "500 * fy",
        "dp": "front - back",
    }
    boundary = {"inlet": {"velocity": ["1.2 * y * (0.41 - y) / 0.41^2", 0]}, "outlet": "outflow", "all": "no-slip"}
    return xrom.Problem(mesh, viscosity=0.001, boundary=boundary, outputs=outputs), SCHAFER_TUREK


def at_one_point(arguments, **values):
    return xrom.Problem(**arguments | {"parameters": arguments["parameters"] | values})


def example(name):
    return case_arguments(ROOT / "examples" / name / "case.toml")


def coarse_nozzle():
    return example("nozzle") | {"mesh": xrom.read_mesh(FAULTS / "coarse-nozzle.msh", scale=1e-3)}


def halved(problem):
    """The problem with every edge halved."""
    model = unwrap_problem(problem)
    mesh = given_mesh(model.case)
    return wrap_problem(full_model(*discretize(model.spec, Subdivision(mesh, evenly(mesh)).fine)))


def far_finer_outputs(name, problem, mu=(), most_cells=5000):
    """The outputs on a mesh that is refined where it matters, and then halved everywhere."""

    def compute():
        finest = halved(xrom.refine(problem, 3e-6, max_cells=most_cells))
        return {output: values.tolist() for output, values in finest.solve(mu).outputs().items()}

    return {output: np.array(values) for output, values in cached(f"truth of {name}", compute).items()}


def flows_with_truths():
    yield "Kovasznay, quadrilaterals", flows.kovasznay("quad", (12, 16))
    yield "Kovasznay, triangles", flows.kovasznay("triangle", (12, 16))
    yield "Power law, widened channel", flows.power_law(axisymmetric=False)
    yield "Power law, widened pipe", flows.power_law(axisymmetric=True)
    yield "Square duct, hexahedra", flows.duct("hex", (2, 4, 4))
    yield "Square duct, tetrahedra", flows.duct("tet", (3, 4, 4))
    yield "Schäfer and Turek's cylinder", schafer_turek()
    others = {
        "Cavity": at_one_point(cavity_sections(32, 2), nu1=0.01, nu2=0.1, nu3=0.3, nu4=0.01),
        "Contraction, quadrilaterals (corner)": flows.contraction("quad", 4),
        "Pipe's contraction, triangles (corner)": flows.contraction(
            "triangle",
            4,
            axisymmetric=True,
            outputs={"dp": {"pressure": "inlet"}, "u": {"velocity": [1.1, 0.1], "component": "x"}},
        ),
        "Nozzle (corners)": at_one_point(coarse_nozzle(), Q=3e-6, mu=0.003, rho=1170),
        "Stenosis": at_one_point(example("stenosis"), Q=1e-6, depth=0.5, length=0.004, n=0.3),
    }
    others["Manifold (corners)"] = at_one_point(case_arguments(MANIFOLD), Q=2e-4, w2=1e-3, w3=1e-3)
    for name, problem in others.items():
        yield name, (problem, far_finer_outputs(name, problem))


def print_ratios(ratios, most):
    ratios = np.array(ratios)
    least = 0.5 if most == 3 else 0.3
    within = np.mean((ratios >= least) & (ratios <= most))
    print(f"\n{len(ratios)} ratios, from {min(ratios):.2f} to {max(ratios):.1f}; {within:.0%} from {least} to {most}")


def full():
    rows = []
    ratios = []
    for name, (problem, truth) in flows_with_truths():
        flow = problem.solve()
        estimates = flow.mesh_error_estimates()
        errors = {output: abs(flow.outputs()[output] - value) for output, value in truth.items()}
        own = {key: estimates[key] / error for key, error in errors.items() if error > LEAST_ERROR * abs(truth[key])}
        ratios += own.values()
        largest = max(error / abs(truth[key]) for key, error in errors.items())
        rows.append(
            [name, len(problem.cell_centers), largest, ", ".join(f"{k} {ratio:.2f}" for k, ratio in own.items())]
        )
    print_table("Full solves", ["Flow", "Cells", "Largest true error", "Estimate / true error"], rows)
    print_ratios(ratios, most=3)


def train_and_time_the_survey(problem):
    """The model, and the share of its training that the survey took."""
    survey = ending.with_mesh_survey
    times = []

    def timed_survey(*arguments):
        elapsed, result = timed(survey, *arguments)
        times.append(elapsed)
        return result

    ending.with_mesh_survey = timed_survey
    try:
        rom = xrom.train(problem)
    finally:
        ending.with_mesh_survey = survey
    return rom, sum(times) / rom.info()["training_seconds"]


def reduced():
    problems = {"Cavity, m=4": xrom.cavity(32, 2), "Nozzle": xrom.Problem(**coarse_nozzle())}
    problems["Step"] = xrom.Problem(**example("step"))
    rows = []
    everything = []
    for name, problem in problems.items():
        rom, share = train_and_time_the_survey(problem)
        mu = mixed(problem, 18)
        answers = rom.evaluate(mu)
        on_the_mesh = problem.solve(mu).outputs()
        truth = far_finer_outputs(f"{name}, over its box", problem, mu, most_cells=2 * len(problem.cell_centers) + 500)
        ratios = []
        for output, estimates in answers.mesh_error_estimates().items():
            errors = abs(on_the_mesh[output] - truth[output])
            ratios += list((estimates / errors)[errors > LEAST_ERROR * abs(truth[output]).max()])
        within = np.mean((np.array(ratios) >= 0.3) & (np.array(ratios) <= 5))
        samples = rom.info()["mesh_error"]["samples"]
        rows.append([name, samples, f"{share:.0%}", f"{within:.0%}", min(ratios), np.median(ratios), max(ratios)])
        everything += ratios
    header = ["Case", "Surveyed samples", "Of the training", "From 0.3 to 5", "Least ratio", "Median", "Greatest"]
    print_table("Reduced answers", header, rows)
    print_ratios(everything, most=5)


def worst_error(problem, point, truth):
    outputs = problem.solve(point).outputs()
    return max(abs(outputs[name] / value - 1) for name, value in truth.items())


def refining():
    tasks = {"Schäfer and Turek's cylinder": (*schafer_turek(), ())}
    tasks["Manifold"] = (xrom.load_case(MANIFOLD), {"dp": 7.332}, (2e-4, 1e-3, 1e-3))
    rows = []
    for name, (problem, truth, point) in tasks.items():
        elapsed, finer = timed(xrom.refine, problem)
        rows.append([name, "as given", len(problem.nodes), worst_error(problem, point, truth), ""])
        rows.append([name, "refined", len(finer.nodes), worst_error(finer, point, truth), elapsed])
        even = problem
        for halvings in (1, 2, 3):
            even = halved(even)
            rows.append([name, f"halved {halvings} times", len(even.nodes), worst_error(even, point, truth), ""])
    print_table("Refining", ["Flow", "Mesh", "Nodes", "Largest true error", "Seconds"], rows)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def cube():
    boundary = {"top": {"velocity": ["16 * x*(1 - x) * z*(1 - z)", 0, 0]}, "all": "no-slip"}
    outputs = {"drag": {"force": "top", "component": "x"}}
    return xrom.Problem(xrom.box(cells=(12, 12, 12)), viscosity=0.01, boundary=boundary, outputs=outputs)


def cost():
    makers = {name: lambda name=name: xrom.Problem(**example(name)) for name in ("cylinder", "ellipse", "nozzle")}
    makers["cube, 12 cells a side"] = cube
    rows = []
    for name, make in makers.items():
        point = make().bounds.mean(axis=1)
        make().solve(point)  # The solver is loaded.
        problem = make()
        first_solve, flow = timed(problem.solve, point)
        first = seconds(flow.mesh_error_estimates)
        solve, flow = timed(problem.solve, point)
        again = seconds(flow.mesh_error_estimates)
        problem = make()
        of_a_solve = peak_bytes(lambda problem=problem, point=point: problem.solve(point))
        of_an_estimate = peak_bytes(problem.solve(point).mesh_error_estimates)
        rows.append([name, solve, first / first_solve, again / solve, of_an_estimate / of_a_solve])
    header = ["Case", "Full solve, s", "First estimate / first solve", "Later ones", "Memory / a solve's"]
    print_table("The cost of an estimate", header, rows)


def examples():
    rows = []
    for file in sorted((ROOT / "examples").glob("*/case.toml")):
        problem = xrom.load_case(file)
        solved = problem.solve(mixed(problem, 3 if problem.nodes.shape[1] == 3 else 12))
        errors = solved.mesh_error_estimates()
        largest = {name: errors[name].max() / abs(values).max() for name, values in solved.outputs().items()}
        worst = max(largest, key=largest.get)
        rows.append([file.parent.name, len(problem.cell_centers), worst, largest[worst]])
    print_table("The examples", ["Example", "Cells", "Worst output", "Its estimate, over its largest value"], rows)


def main():
    parts = {part.__name__: part for part in (full, reduced, refining, cost, examples)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore", xrom.XromWarning)
    print(machine())
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
