"""Everything that derives from the pointwise equations agrees with them, in two dimensions and in three."""

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._fem.assembly import VectorMatrix
from xrom._fem.equations import Linearization

from ..helpers import channel, relative_error, uniform

FACES = ("left", "right", "bottom", "top", "back", "front")


@pytest.fixture
def cube():
    """Of eight curved hexahedra."""
    mesh = xrom.box(cells=(2, 2, 2))
    mesh.nodes[(mesh.nodes == 0.5).all(axis=1)] += 0.01
    return mesh


def test_an_exact_flow_in_three_dimensions(cube):
    """u = (y + 2z, 3z, 0) and p = x - 1/2, whose convection is (3z, 0, 0)."""
    problem = xrom.Problem(
        cube,
        viscosity=0.5,
        boundary={name: {"velocity": ["y + 2*z", "3*z", 0]} for name in FACES},
        force={"all": ["3*z + 1", 0, 0]},
        outputs={
            "drag": {"force": "front", "component": "x"},
            "push": {"force": "right", "component": "x"},
            "flux": {"flux": "top"},
            "v": {"velocity": [0.3, 0.6, 0.2], "component": "y"},
            "p": {"pressure": [0.3, 0.6, 0.2]},
        },
    )
    exact = {"drag": -1, "push": 0.5, "flux": 1.5, "v": 0.6, "p": -0.2}
    assert problem.solve(tol=1e-12).outputs() == pytest.approx(exact, abs=1e-9)


def test_a_reduced_model_in_three_dimensions(cube):
    lid = {"velocity": ["16 * x*(1 - x) * z*(1 - z)", 0, 0]}
    problem = xrom.Problem(
        cube,
        parameters={"nu": [0.05, 1]},
        viscosity="nu",
        boundary=dict.fromkeys(FACES, "no-slip") | {"top": lid},
        outputs={"drag": {"force": "top", "component": "x"}},
    )
    mu = uniform(problem, 5)
    flows = xrom.train(problem, tol=1e-6).solve(mu)
    truth = problem.solve(mu, 1e-11)
    assert relative_error(flows, truth).max() < 1e-6
    assert flows.outputs()["drag"] == pytest.approx(truth.outputs()["drag"], rel=1e-6)


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_the_matrices_are_the_residuals_derivatives(shape):
    equations = unwrap_problem(channel(shape=shape)).equations
    rng = np.random.default_rng(0)
    u, step = rng.standard_normal((2, equations.n_velocity))
    viscosity = {"viscosity": rng.uniform(1, 2, equations.space.volume.shape)}

    def product(*arguments, **options):
        return VectorMatrix.assembled(
            equations.space, equations.cell_matrices(Linearization(*arguments, **options))
        ).apply(step)

    ahead, behind = (equations.momentum(v, viscosity, v) for v in (u + step, u - step))
    assert product(viscosity, u, newton=True) == pytest.approx((ahead - behind) / 2, abs=1e-12)
    assert product(viscosity, u) == pytest.approx(equations.momentum(step, viscosity, u), abs=1e-12)
    assert product(viscosity) == pytest.approx(equations.momentum(step, viscosity), abs=1e-12)
