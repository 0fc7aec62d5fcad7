"""Recover the cavity's four viscosities from noisy velocity probes: python examples/calibrate.py [n]"""

import sys

import numpy as np

import xrom

NOISE = 2e-4
TRUTH = np.array([0.03, 0.08, 0.05, 0.12])

cells = int(sys.argv[1]) // 2 if len(sys.argv) > 1 else 16
quadrants = {"nu1": (-1, 1), "nu2": (1, 1), "nu3": (-1, -1), "nu4": (1, -1)}
grid = np.linspace(-0.7, 0.7, 4)
problem = xrom.Problem(
    xrom.rectangle((-1, 1), (-1, 1), (cells, cells)),
    parameters={name: [0.02, 0.2] for name in quadrants},
    viscosity=lambda x, y, **nu: sum(nu[name] * ((a * x > 0) & (b * y > 0)) for name, (a, b) in quadrants.items()),
    boundary={"top": {"velocity": ["1 - x^4", 0]}, "left": "no-slip", "right": "no-slip", "bottom": "no-slip"},
    outputs={f"{c}({x:.2f}, {y:.2f})": {"velocity": [x, y], "component": c} for x in grid for y in grid for c in "xy"},
)
rom = xrom.train(problem)

# The measurements come from the full model, so the reduced model's own error is part of the test.
rng = np.random.default_rng(0)
measured = {name: [rng.normal(exact, NOISE)] for name, exact in problem.solve(TRUTH).outputs().items()}

fit = xrom.calibrate(rom, measured, sigma=dict.fromkeys(measured, NOISE))
for name, true in zip(problem.parameter_names, TRUTH, strict=True):
    print(f"{name} = {fit.best[name]:.4f} +- {fit.deviation[name]:.4f} (true {true})")
print(f"chi-square {fit.chi_square:.1f} on {fit.degrees_of_freedom} degrees of freedom")
