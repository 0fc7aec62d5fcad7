"""Newton's matrix, its factors and the outputs' gradients, against finite differences."""

import numpy as np
import pytest

from xrom._api.problem import unwrap_problem

from ..fem.test_porous import assert_gradients_match_differences
from . import cases

PROBLEMS = {
    "cold plate": cases.cold_plate,
    "cold plate, triangles": lambda: cases.cold_plate(kind="triangle"),
    "reactor": cases.reactor,
    "reactor, passive": lambda: cases.reactor(viscosity=0.1),
    "rotating lid": cases.rotating_lid,
    "rotating lid, warm": lambda: cases.rotating_lid(
        viscosity="0.05 * (1 + shear_rate^2)^-0.1 * exp(-0.3 * temperature)",
        force={"all": ["0.3 * temperature", 0, "0.1 * y * temperature"]},
        porous={"all": {"permeability": 0.5, "inertial": 1}},
        heat={"conductivity": 0.01, "boundary": {"left": {"temperature": 1}, "right": {"temperature": 2}}},
    ),
    "heated square": lambda: cases.heated_square([1e3, 1e4], cells=6),
}


@pytest.fixture(params=PROBLEMS, scope="module")
def problem(request):
    return PROBLEMS[request.param]()


@pytest.mark.parametrize("inertia", [1, 0.4])
def test_newtons_matrix_is_the_residuals_derivative(problem, inertia):
    model = unwrap_problem(problem)
    point = problem.bounds @ [0.3, 0.7]
    state = problem.solve(point)._flows.state(0)
    data = model.data(point).at(state)
    layout = data.layout
    rng = np.random.default_rng(0)
    change = data.conformed(state * (1 + rng.normal(size=len(state)))) - data.conformed(state)
    change = data.equations.normalized(change)
    difference = (data.residual(state + 1e-7 * change, inertia) - data.residual(state - 1e-7 * change, inertia)) / 2e-7
    linearization = data.linearization(state, inertia)
    assert (
        layout.norms(data.residual_slope(linearization, change) - difference) < 1e-5 * layout.norms(difference)
    ).all()

    factor = model.saddle_of(data).factor(linearization)
    found = data.equations.normalized(factor.solve(difference))
    assert (layout.norms(found - change) < 1e-3 * layout.norms(change)).all()
    measure = rng.normal(size=len(state))
    layout.pressure(measure)[...] = 0
    assert factor.solve(measure, adjoint=True) @ difference == pytest.approx(measure @ found, rel=1e-5)


def test_the_outputs_slopes(problem):
    model = unwrap_problem(problem)
    point = problem.bounds @ [0.3, 0.7]
    state = problem.solve(point)._flows.state(0)
    change = state * np.random.default_rng(0).normal(size=len(state))
    ahead, behind = model.raw_outputs(np.array([point, point]), state + np.outer([1e-7, -1e-7], change))
    assert model.output_slopes(point, model.data(point), state) @ change == pytest.approx(
        (ahead - behind) / 2e-7, rel=1e-4
    )


def test_the_outputs_gradients(problem):
    assert_gradients_match_differences(problem, problem.bounds @ [0.3, 0.7], tol=1e-4)
