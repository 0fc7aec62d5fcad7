"""Everything that derives from the pointwise equations agrees with them, in two dimensions and in three."""

import numpy as np
import pytest
import skfem

import xrom
from xrom._case import cells
from xrom._fem.assembly import VectorMatrix
from xrom._public.problem import unwrap_problem

from ..helpers import channel, relative_error, uniform

FACES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1), "back": (2, 0), "front": (2, 1)}


@pytest.fixture
def cube(monkeypatch):
    """A cube of eight curved hexahedra. One more row in the table of cells is all that the core needs for it."""
    places = skfem.ElementHex2().doflocs
    sides = []
    for axis, end in FACES.values():
        on_face = np.flatnonzero(places[:, axis] == end)
        corners = sorted(on_face[:4], key=lambda node: np.arctan2(*np.delete(places[node], axis) - 0.5))
        sides.append((*map(int, corners), *map(int, on_face[4:])))
    hexahedron = cells.CellType(
        plural="hexahedra",
        dimension=3,
        corners=8,
        nodes=27,
        sides=tuple(sides),
        side_corners=4,
        quadrature_points=27,
        element="ElementHex2",
        vtk=("hexahedron", 8),
    )
    monkeypatch.setitem(cells.CELL_TYPES, 27, hexahedron)
    origins = np.array(list(np.ndindex(2, 2, 2)))
    nodes, numbers = np.unique((origins[:, None] + places).reshape(-1, 3) / 2, axis=0, return_inverse=True)
    inner = (nodes == 0.5).all(axis=1)
    nodes[inner] += 0.01
    boundaries = {
        name: 6 * np.flatnonzero(origins[:, axis] == end) + side
        for side, (name, (axis, end)) in enumerate(FACES.items())
    }
    return xrom.Mesh(nodes, numbers.reshape(8, 27), {}, boundaries)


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
    flows, truth = xrom.train(problem, tol=1e-6).solve(mu), problem.solve(mu, 1e-11)
    assert relative_error(flows, truth).max() < 1e-6
    assert flows.outputs()["drag"] == pytest.approx(truth.outputs()["drag"], rel=1e-6)


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_the_matrices_are_the_residuals_derivatives(shape):
    equations, rng = unwrap_problem(channel(shape=shape)).equations, np.random.default_rng(0)
    u, step = rng.standard_normal((2, equations.n_velocity))
    viscosity = rng.uniform(1, 2, equations.space.volume.shape)

    def product(*arguments, **options):
        return VectorMatrix.assembled(equations.space, equations.cell_matrices(*arguments, **options)).apply(step)

    ahead, behind = (equations.momentum(v, viscosity, v) for v in (u + step, u - step))
    assert product(viscosity, u, newton=True) == pytest.approx((ahead - behind) / 2, abs=1e-12)
    assert product(viscosity, u) == pytest.approx(equations.momentum(step, viscosity, u), abs=1e-12)
    assert product(viscosity) == pytest.approx(equations.momentum(step, viscosity), abs=1e-12)
