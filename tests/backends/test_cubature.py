"""A cubature model on every backend."""

import numpy as np
import pytest

from ..helpers import uniform


def members(flows):
    return flows.velocity(), flows.pressure(), *flows.outputs().values()


@pytest.mark.parametrize(("dtype", "bound"), [("float64", 1e-9), ("float32", 1e-3)])
@pytest.mark.parametrize("solver", [{}, {"method": "newton"}, {"hyper_reduction": False}], ids=str)
def test_solve(shape_rom, backend, solver, dtype, bound):
    mu = uniform(shape_rom.problem, 3)
    truth = shape_rom.solve(mu, 1e-13, method="newton", hyper_reduction=solver.get("hyper_reduction", True))
    flows = shape_rom.to(**backend, dtype=dtype).solve(mu, 1e-12, **solver)
    for ours, exact in zip(members(flows), members(truth), strict=True):
        assert type(ours) is np.ndarray and abs(ours - exact).max() <= bound * abs(exact).max()
    if not solver:
        assert flows.output_gradients()["drag"] == pytest.approx(truth.output_gradients()["drag"], rel=1e3 * bound)
