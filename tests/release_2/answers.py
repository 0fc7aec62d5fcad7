"""What a model answers. `python -m tests.release_2.answers MODEL` prints it as JSON."""

import json
import sys

import numpy as np

import xrom

POINTS = [[0.7, 0.4], [1.9, 0.6]]


def samples(problem):
    low, high = problem.bounds.T
    return low + np.array([[0.3], [0.85]]) * (high - low)


def described(flows):
    return {
        "nodes": np.linalg.norm(flows.nodes(), axis=1),
        "velocity": flows.velocity_at(POINTS),
        "pressure": flows.pressure_at(POINTS),
        "norms": [np.linalg.norm(flows.velocity()), np.linalg.norm(flows.pressure())],
        "outputs": list(flows.outputs().values()),
        "gradients": list(flows.output_gradients().values()),
        "ok": flows.ok.astype(float),
    }


def answers(rom):
    mu = samples(rom.problem)
    solutions = {
        "solve": rom.solve(mu, 1e-13),
        "newton": rom.solve(mu, 1e-13, method="newton"),
        "no hyper-reduction": rom.solve(mu, 1e-13, hyper_reduction=False),
        "evaluate": rom.evaluate(mu),
        "full": rom.problem.solve(mu, 1e-12),
    }
    found = {"coefficients": solutions["solve"].coefficients.ravel().tolist()}
    for solver, flows in solutions.items():
        for name, values in described(flows).items():
            found[f"{solver}: {name}"] = np.ravel(values).tolist()
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(values)}" for name, values in answers(xrom.load(sys.argv[1])).items())
    print("{\n" + ",\n".join(lines) + "\n}")
