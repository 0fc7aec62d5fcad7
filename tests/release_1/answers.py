"""What a model answers. `python -m tests.release_1.answers MODEL` prints it as JSON."""

import json
import sys

import numpy as np

import xrom

SAMPLES = [[0.3, 0.8], [0.2, 1.0]]
SOLVERS = {
    "auto": {},
    "newton": {"method": "newton"},
    "algorithm 3": {"method": "picard", "hyper_reduction": False},
    "algorithm 4": {"method": "picard"},
    "bicgstab": {"method": "picard", "linear_solver": "bicgstab", "preconditioner": "navier-stokes"},
    "blended": {"method": "picard", "linear_solver": "bicgstab", "preconditioner": "blended"},
}


def described(flows):
    points = [[0.7, 0.2], [1.9, 0.6]]
    return {
        "velocity": flows.velocity_at(points),
        "pressure": flows.pressure_at(points),
        "norms": [np.linalg.norm(flows.velocity()), np.linalg.norm(flows.pressure())],
        "outputs": list(flows.outputs().values()),
        "gradients": list(flows.output_gradients().values()),
        "residual": flows.residual(),
    }


def answers(rom):
    solutions = {name: rom.solve(SAMPLES, 1e-13, **options) for name, options in SOLVERS.items()}
    solutions["full"] = rom.problem.solve(SAMPLES, 1e-13)
    found = {}
    for solver, flows in solutions.items():
        for name, values in described(flows).items():
            found[f"{solver}: {name}"] = np.ravel(values).tolist()
    found["coefficients"] = solutions["auto"].coefficients.ravel().tolist()
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(values)}" for name, values in answers(xrom.load(sys.argv[1])).items())
    print("{\n" + ",\n".join(lines) + "\n}")
