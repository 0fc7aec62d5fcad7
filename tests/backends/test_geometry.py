"""The boundary data, the probes and the search for folds, on every backend, against the host's full model."""

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._backends import get_backend
from xrom._boundaries.given import GivenVelocities, TurningDirections
from xrom._fem.probe import probes
from xrom._outputs.moving_probe import MovingProbes
from xrom._reduced.cubature.folds import SAFE, FoldGuard

from ..fem.test_inlets import belt
from ..helpers import uniform
from ..shapes import cases
from ..three_dimensions.test_models import moving

WIDER = {"all": {"move": [0, "0.3 * Q * y"]}}
PROBLEMS = {
    "a belt and a fluid that thins": lambda: belt(shape=WIDER, viscosity="(1 + shear_rate^2)^-0.2"),
    "a formula": lambda: belt(
        shape=WIDER, boundary={"left": {"velocity": ["y * (1.5 - y) * exp(U*y)", 0]}, "right": "outflow", "all": "slip"}
    ),
    "slip walls that meet": lambda: moving("slip"),
    "a widening duct": lambda: moving("widening", "tet"),
}


def moved_nodes(model, values, nodes):
    return model.motion.displacements(values).reshape(len(values), model.case.dimension, -1)[:, :, nodes]


@pytest.fixture
def device(backend):
    chosen = get_backend(**backend)
    with chosen.scope():
        yield chosen


@pytest.mark.parametrize("name", PROBLEMS)
def test_given_velocities_and_turning_directions(device, name):
    problem = PROBLEMS[name]()
    model = unwrap_problem(problem)
    values = uniform(problem, 4)
    nodal = moved_nodes(model, values, model.given.nodes)
    expected = model.given.values(values, nodal)
    found = GivenVelocities(device, model.case, model.space).values(values, device.upload(nodal))
    assert expected.any() or model.turning is not None
    assert device.download(found) == pytest.approx(expected, abs=1e-11)
    if model.turning is not None:
        nodal = moved_nodes(model, values, model.turning.nodes)
        found = TurningDirections(device, model.case, model.space).projectors(values, device.upload(nodal))
        assert device.download(found) == pytest.approx(model.turning.projectors(values, nodal), abs=1e-12)


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("kind", ["quad", "triangle"])
def test_probes_read_what_they_would_on_each_moved_mesh(device, kind, count):
    points = np.array([[1.13, 0.57], [1.2, 0.63]])  # The second stays on a mesh line.
    outputs = {"u": {"velocity": points[0].tolist(), "component": "y"}, "p": {"pressure": points[1].tolist()}}
    problem = cases.problem("slip", kind, (10, 4), outputs=outputs, shape={"all": {"move": [0, "a * y * sin(x + b)"]}})
    model = unwrap_problem(problem)
    values = uniform(problem, count)
    fields = model.case.layout.parts(np.random.default_rng(0).standard_normal(model.case.layout.size))
    moving_probes = MovingProbes(device, model.space, list(model.case.outputs.values()), moves=True)
    located = moving_probes.located(count, device.upload(moved_nodes(model, values, moving_probes.nodes)))
    found = located.values(lambda name, reading: fields[name][reading.entries])
    for point, (velocity, pressure) in zip(values, found, strict=True):
        matrices = probes(model.space_at(point), points)
        assert velocity == pytest.approx((matrices.velocity @ fields["velocity"][model.space.n_nodes :])[0])
        assert pressure == pytest.approx((matrices.pressure @ fields["pressure"])[1])
    assert (np.bincount(located.readings["pressure"].samples) == 2).all()


def test_the_shapes_that_fold(device):
    problem = xrom.Problem(
        cases.mesh(),
        parameters={"a": [0, 0.5]},
        viscosity=1,
        boundary={"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"},
        shape={"all": {"move": [0, "-a * y * sin(pi*x/2)^2"]}},
    )
    model = unwrap_problem(problem)
    values = np.linspace(0, 2, 70)[:, None]
    motion = model.case.parameters.evaluate(model.case.shape.terms.coefficients, values)
    margins = FoldGuard(device, model.motion, model.motion.terms, motion[:18]).margins(motion)
    folds = np.array([model.folds(point) for point in values])
    assert folds.any() and np.array_equal(margins <= 0, folds) and (margins[:18] > SAFE).all()
