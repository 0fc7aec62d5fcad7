"""The residual of a batch with no mesh for each sample, and the neighbours that give a snapshot's derivatives."""

import numpy as np
import pytest

from xrom._api.problem import unwrap_problem
from xrom._full_model.indicators import residuals
from xrom._full_model.model import FullTask
from xrom._training.cubature.neighbours import neighbouring, neighbours_of

from ..helpers import uniform
from . import cases

NAMES = [*cases.CASES, "everything"]


@pytest.mark.parametrize("kind", ["quad", "triangle"])
@pytest.mark.parametrize("name", NAMES)
def test_a_batchs_residuals_are_those_of_each_moved_mesh(name, kind):
    problem = cases.problem(name, kind, cells=(4, 3))
    model = unwrap_problem(problem)
    data = model.batch_data(uniform(problem, 3))
    states = np.random.default_rng(0).standard_normal((3, model.case.layout.size))
    expected = np.array([own.at(state).residual(state) for own, state in zip(data, states, strict=True)])
    assert residuals(model, data, states) == pytest.approx(expected, abs=1e-11 * abs(expected).max())


@pytest.mark.parametrize("off", [None, 1e-3, 0.9], ids=["its own matrix", "a near one", "a far one"])
@pytest.mark.parametrize("name", NAMES)
def test_neighbours_are_the_full_flows_a_short_step_away(name, off):
    model = unwrap_problem(cases.problem(name, cells=(6, 3)))
    point = np.array([0.2, 0.05, -0.15])

    def solved(at):
        return model.solve(FullTask(at, 1e-13)).state

    state = solved(point)
    data = model.data(point).at(state)
    nearby = None if off is None else model.saddle_of(data).newton(data, (1 - off) * state)
    neighbours = neighbours_of(model, point, data, state, nearby)
    expected = np.array([solved(near) for near in neighbouring(model.case.parameters, point[None])[0]])
    velocity = model.case.layout.velocity
    changes = np.linalg.norm(velocity(expected - state), axis=1)
    assert np.linalg.norm(velocity(neighbours - expected), axis=1).max() < 1e-3 * changes.max()
