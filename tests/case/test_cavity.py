import numpy as np
import pytest

import xrom
from xrom._case.cavity import cavity_sections


def test_sizes_and_names(cavity):
    assert cavity.parameter_names == ["nu1", "nu2", "nu3", "nu4"]
    assert cavity.bounds.tolist() == [[0.01, 1]] * 4
    assert (cavity.nodes.shape, cavity.cell_centers.shape) == ((17**2, 2), (64, 2))


def test_each_element_has_the_block_of_its_centre():
    mesh = cavity_sections(16, 3)["mesh"]
    for number in range(9):
        x, y = mesh.nodes[mesh.cells[mesh.regions[f"block{number + 1}"], -1]].T
        assert (np.floor(1.5 * (1 - y)) * 3 + np.floor(1.5 * (x + 1)) == number).all()
    assert sum(map(len, mesh.regions.values())) == 64


@pytest.mark.parametrize(
    ("n", "blocks", "message"),
    [(33, 2, "even"), (0, 2, "from 4 to 1,024"), (10**9, 2, "from 4"), (16.5, 2, "whole"), (8, 5, "from 1 to 4")],
)
def test_bad_sizes(n, blocks, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.cavity(n, blocks)


@pytest.mark.parametrize(
    ("mu", "message"),
    [
        ([0.5] * 3, "Expected 4 parameters"),
        (np.ones((2, 2, 4)), "shape"),
        ([0.5, -0.1, 0.5, 0.5], r"nu2 = -0.1 is outside its range \[0.01, 1\]"),
        ([[0.5] * 4, [0.5, 0.5, np.nan, 0.5]], "Sample 1: nu3 = nan is not a finite"),
        ([[0.5] * 4, [0.5]], "equal length"),
        (["a"] * 4, "real numbers"),
        ([0.5j] * 4, "real numbers"),
        ({"nu1": 0.5}, "No value for nu2, nu3, nu4"),
        ({"nu_1": 0.5}, "Did you mean 'nu1'"),
        ({"nu1": [0.5] * 2, "nu2": [0.5] * 3, "nu3": 1, "nu4": 1}, "different numbers"),
    ],
)
def test_bad_parameters(cavity, rom, mu, message):
    for model in (cavity, rom):
        with pytest.raises(xrom.XromError, match=message):
            model.solve(mu)


def test_extrapolation_is_explicit_and_keeps_the_viscosity_positive(cavity, rom):
    outside = [1.2, 0.5, 0.5, 0.5]
    assert rom.solve(outside, extrapolate=True).velocity() == pytest.approx(
        cavity.solve(outside, extrapolate=True).velocity(), abs=1e-3
    )
    assert rom.solve(np.exp(np.log([0.01] * 4)) * (1 - 1e-15)).converged
    for model in (cavity, rom):
        with pytest.raises(xrom.XromError, match=r"viscosity must be positive.*block1"):
            model.solve([-0.2, 0.5, 0.5, 0.5], extrapolate=True)
