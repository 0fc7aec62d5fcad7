"""`evaluate` on every backend, for each kind of model."""

import numpy as np
import pytest

from xrom._api.model import unwrap_answerer

from ..helpers import uniform
from .conftest import KINDS


def members(flows):
    fields = [flows.field(name) for name in flows._flows.model.case.transported]
    return flows.velocity(), flows.pressure(), *(field - field.min() for field in fields), *flows.outputs().values()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_meshs_errors(channel_rom, backend, dtype):
    mu = uniform(channel_rom.problem, 12)
    found = channel_rom.to(**backend, dtype=dtype).evaluate(mu).mesh_error_estimates()
    for name, expected in channel_rom.evaluate(mu).mesh_error_estimates().items():
        assert type(found[name]) is np.ndarray and found[name] == pytest.approx(expected, rel=2e-3, abs=0), name


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", [*KINDS, "shape"])
@pytest.mark.thorough
def test_evaluate(model_of, backend, kind, dtype):
    rom = model_of(kind)
    moved = rom.to(**backend, dtype=dtype)
    mu = uniform(rom.problem, 12)
    tol = rom.tolerance
    flows = moved.evaluate(mu)
    truth = rom.evaluate(mu)
    # A wide patch's iteration ends by another test in the kernel. test_kernels.py compares the two when converged.
    gap = (0.5 if kind == "wide patches" else 0.05) * tol
    assert flows.ok.all() and flows.iterations.min() > 0
    for ours, exact in zip(members(flows), members(truth), strict=True):
        assert type(ours) is np.ndarray and abs(ours - exact).max() <= gap * abs(exact).max()

    # The quick route alone, so that the careful one cannot cover for it.
    answerer = unwrap_answerer(rom)
    ours, exact = (unwrap_answerer(model).reduced.quick_answers(mu, 0).errors for model in (moved, rom))
    assert np.mean(ours.worst(answerer.checker.output_scales) < tol) > 0.7
    for found, expected, scale in zip(ours, exact, (1, answerer.checker.output_scales), strict=True):
        assert found / scale == pytest.approx(expected / scale, abs=0.6 * gap)


@pytest.mark.parametrize("kind", ["affine", "wide patches"])
def test_solve_starts_from_the_patches(model_of, backend, kind):
    rom = model_of(kind)
    mu = uniform(rom.problem, 5)
    for some in (mu, mu[0]):
        flows = rom.to(**backend).solve(some, 1e-12)
        truth = rom.solve(some, 1e-13, method="newton")
        assert flows.velocity() == pytest.approx(truth.velocity(), abs=1e-9)


@pytest.mark.parametrize("kind", ["affine", "shape"])
def test_what_the_quick_route_cannot_vouch_for_gets_the_careful_estimate(model_of, backend, kind):
    rom = model_of(kind)
    mu = uniform(rom.problem, 6)
    limit = float(np.median(rom.evaluate(mu).error_estimate()))
    flows = rom.to(**backend).evaluate(mu, max_error=limit)
    truth = rom.evaluate(mu, max_error=limit)
    assert flows.status.tolist() == truth.status.tolist()
    assert flows.error_estimate() == pytest.approx(truth.error_estimate(), rel=0.05)
    assert len(rom.to(**backend).evaluate(mu[:0]).ok) == 0
