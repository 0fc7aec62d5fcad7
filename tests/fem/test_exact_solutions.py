import numpy as np
import pytest

import xrom
from xrom._mesh.mesh import cell_type, outline, side_nodes

from ..helpers import relative_error

SIDES = ("left", "right", "bottom", "top")


def distorted(cells, shape, x, y):
    """A rectangle whose inner vertices are moved at random, so that no cell is a parallelogram."""
    square = xrom.rectangle(x, y, (cells, cells), shape)
    corners = cell_type(square).corners
    shift = np.random.default_rng(0).uniform(-0.2, 0.2, square.nodes.shape) * np.ptp([x, y], axis=1) / cells
    shift[side_nodes(square, outline(square))] = 0
    edges = {name: side_nodes(square, sides)[:, :2] for name, sides in square.boundaries.items()}
    return xrom.Mesh.from_arrays(square.nodes + shift, square.cells[:, :corners], edges)


def orders(shape, x, y, velocity, pressure, **sections):
    """The rates of the L2 errors, by a midpoint rule that knows nothing of the mesh."""
    middle = (np.arange(97) + 0.5) / 97
    points = np.stack(np.meshgrid(x[0] + np.ptp(x) * middle, y[0] + np.ptp(y) * middle), axis=-1)
    errors = []
    for cells in (12, 24):
        boundary = {side: {"velocity": velocity} for side in SIDES}
        flow = xrom.Problem(distorted(cells, shape, x, y), boundary=boundary, **sections).solve(tol=1e-11)
        exact = pressure(*points.T).T
        u = flow.velocity_at(points) - np.transpose(velocity(*points.T))
        errors.append([np.linalg.norm(u), np.std(flow.pressure_at(points) - exact)])
        assert abs(flow.pressure_at(points).mean()) < 1e-2 * exact.std()
    return np.log2(np.divide(*errors))


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_kovasznay_flow(shape):
    rate = 10 - np.sqrt(100 + 4 * np.pi**2)

    def velocity(x, y):
        decay = np.exp(rate * x)
        return 1 - decay * np.cos(2 * np.pi * y), rate / (2 * np.pi) * decay * np.sin(2 * np.pi * y)

    found = orders(shape, (-0.5, 1), (-0.5, 0.5), velocity, lambda x, y: -np.exp(2 * rate * x) / 2, viscosity=1 / 20)
    assert found[0] > 2.8 and found[1] > 1.8


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_varying_viscosity_and_body_force(shape):
    def velocity(x, y):
        return np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)

    def force(x, y):
        """u . grad u + grad p - div(nu grad u), for nu = (1 + x y) / 10 and p = sin(x + y)."""
        u, v = velocity(x, y)
        nu = (1 + x * y) / 10
        cc = np.cos(x) * np.cos(y)
        ss = np.sin(x) * np.sin(y)
        return (
            u * cc - v * ss + np.cos(x + y) + 2 * nu * u - (y * cc - x * ss) / 10,
            u * ss - v * cc + np.cos(x + y) + 2 * nu * v - (y * ss - x * cc) / 10,
        )

    sections = {"viscosity": "(1 + x*y) / 10", "force": {"all": force}}
    found = orders(shape, (0, 2), (0, 1.5), velocity, lambda x, y: np.sin(x + y), **sections)
    assert found[0] > 2.8 and found[1] > 1.8


def poiseuille(shape, length, speed, viscosity):
    return xrom.Problem(
        distorted(4, shape, (0, 3 * length), (0, length)),
        parameters={"nu": [viscosity / 2, 2 * viscosity], "L": length, "U": speed},
        viscosity="nu",
        boundary={
            "left": {"velocity": ["4*U*y/L*(1 - y/L)", 0]},
            "top": "no-slip",
            "bottom": "no-slip",
            "right": "outflow",
        },
        outputs={
            "drag": {"force": "top", "component": "x"},
            "lift": {"force": "top", "component": "y"},
            "inlet": {"force": "left", "component": "x"},
            "p": {"pressure": [length, length / 3]},
            "u": {"velocity": [length, length / 4], "component": "x"},
            "flux": {"flux": "left"},
            "energy": {"integral": "kinetic-energy"},
        },
    )


@pytest.mark.parametrize("shape", ["quad", "triangle"])
@pytest.mark.parametrize(("length", "speed", "nu"), [(1, 1, 0.1), (1e-4, 1e-3, 1e-6), (1e3, 10, 1e3)])
def test_poiseuille_outputs_are_exact_in_any_units(shape, length, speed, nu):
    problem = poiseuille(shape, length, speed, nu)
    stress = nu * speed
    exact = {"drag": 12 * stress, "lift": 36 * stress, "inlet": -24 * stress, "p": 16 * stress / length}
    exact |= {"u": 0.75 * speed, "flux": -2 / 3 * speed * length, "energy": 0.8 * (speed * length) ** 2}
    assert problem.solve([nu]).outputs() == pytest.approx(exact, rel=1e-6, abs=0)
    # The lift is the whole flow here, which leaves a reduced model nothing to learn.
    rom = xrom.train(problem)
    assert rom.n_snapshots == 1
    assert rom.solve([nu]).outputs() == pytest.approx(exact, rel=1e-6, abs=0)


def test_a_flow_in_tiny_units_is_as_accurate_as_any():
    def flow(speed):
        boundary = dict.fromkeys(SIDES, "no-slip") | {"top": {"velocity": [f"{speed} * 4*x*(1 - x)", 0]}}
        return xrom.Problem(xrom.rectangle(cells=(6, 6)), viscosity=speed / 100, boundary=boundary).solve()

    assert flow(1e-7).velocity() / 1e-7 == pytest.approx(flow(1).velocity(), abs=1e-6)


def test_pressure_where_cells_meet_is_their_mean(cavity):
    flow = cavity.solve([0.1, 0.5, 0.02, 1])
    corner = np.array([0.25, 0.75])
    around = flow.pressure_at(corner + 1e-7 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]))
    assert np.ptp(around) > 1e-3
    assert flow.pressure_at(corner) == pytest.approx(around.mean(), abs=1e-5)
    assert flow.pressure_at(cavity.cell_centers) == pytest.approx(flow.pressure())
    assert flow.velocity_at(cavity.nodes) == pytest.approx(flow.velocity(), abs=1e-12)


def box(lid, gravity):
    boundary = dict.fromkeys(SIDES, "no-slip") | {"top": {"velocity": [f"{lid} * x*(1 - x)", 0]}}
    sections = {"parameters": {"nu": [1e-3, 1e-2]}, "viscosity": "nu", "force": {"all": [0, -gravity]}}
    return xrom.Problem(xrom.rectangle(cells=(6, 6)), boundary=boundary, **sections)


def test_a_fluid_at_rest_under_gravity():
    problem = box(0, 10)
    for model in (problem, xrom.train(problem)):
        flow = model.solve([0.002])
        assert abs(flow.velocity()).max() < 1e-9 and flow.pressure_at([0.5, 0]) == pytest.approx(5)


def test_strong_gravity_does_not_hide_an_unconverged_velocity():
    heavy = box(1, 1e4)
    exact = box(1, 0).solve([0.002], 1e-12)
    assert relative_error(heavy.solve([0.002]), exact) < 1e-5
    assert relative_error(xrom.train(heavy, tol=1e-4).solve([0.002]), exact) < 1e-4


def test_a_viscous_region_does_not_hide_that_another_is_unconverged():
    problem = xrom.cavity(16, 2)
    mu = [1e4, 0.01, 0.01, 0.01]
    exact = problem.solve(mu, 1e-14, method="newton", extrapolate=True)
    assert relative_error(problem.solve(mu, extrapolate=True), exact) < 1e-5
