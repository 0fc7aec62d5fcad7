"""Small random cases, in random units, have no wrong `ok`, however little they are trained."""

import warnings

import numpy as np
import pytest

import xrom

from ..helpers import mixed, true_errors

pytestmark = [
    pytest.mark.filterwarnings("ignore:Nothing uses the constant"),  # A draw may need only H or only L.
    pytest.mark.filterwarnings(r"ignore:The output \w+ spans \d+ decades"),  # Its speed may run down to nothing.
]


def random_case(rng):
    """It draws the size, the units, the cells, the driving, the forces, and which ranges pass through zero."""
    height = 10 ** rng.uniform(-4, 2)
    speed = 10 ** rng.uniform(-3, 2)
    length = height * 10 ** rng.uniform(0, 1.5)
    viscosity = speed * height / rng.uniform(1, 30)

    def span(size):
        return [size * rng.choice([-1, -0.3, 0, 0.2]), size]

    parameters = {"H": height, "L": length, "nu": [viscosity, viscosity * rng.uniform(1.5, 20)], "U": span(speed)}
    boundary = dict.fromkeys(("left", "right", "bottom", "top"), "no-slip")
    if rng.random() < 0.5:
        boundary["top"] = {"velocity": ["U * 4*x/L*(1 - x/L)", 0]}
    else:
        profile = rng.choice(["4*y/H*(1 - y/H)", "sin(pi*y/H)^2 * (1 + y/H)"])
        boundary |= {"left": {"velocity": [f"U * {profile}", 0]}, "right": "outflow"}
    force = [0, 0]
    if (kind := rng.integers(3)) > 0:
        gravity = kind == 1 and boundary["right"] == "no-slip"
        parameters["g"] = span(
            speed**2 / height * 10 ** rng.uniform(-1, 2) if gravity else viscosity * speed / height**2
        )
        force = [0, "-g"] if gravity else ["g * y/H", "g * sin(3*x/L)"]
    point = [length * rng.uniform(0.1, 0.9), height * rng.uniform(0.1, 0.9)]
    return xrom.Problem(
        xrom.rectangle((0, length), (0, height), rng.integers(3, 7, 2).tolist(), rng.choice(["quad", "triangle"])),
        parameters=parameters,
        viscosity=rng.choice(["nu", "nu * (1 + 2*x/L*y/H)"]),
        boundary=boundary,
        force={"all": force},
        outputs={
            "p": {"pressure": point},
            "u_x": {"velocity": point, "component": "x"},
            "drag": {"force": "bottom", "component": "x"},
            "lift": {"force": "top", "component": "y"},
            "energy": {"integral": "kinetic-energy"},
        },
    )


def check(seed):
    rng = np.random.default_rng(seed)
    problem = random_case(rng)
    mu = mixed(problem, 30, seed)
    mu = mu[mu[:, 1] != 0]  # At rest, a relative error has no meaning.
    truth = problem.solve(mu, 1e-10)
    with warnings.catch_warnings(action="ignore", category=xrom.XromWarning):
        barely = xrom.train(problem, max_snapshots=int(rng.integers(1, 5)), n_trial=20, strategy="greedy")
    for rom, least_ok in ((xrom.train(problem), 0.95), (barely, 0)):
        for flows in (rom.solve(mu), rom.evaluate(mu)):
            worst = np.max(list(true_errors(flows, truth).values()), axis=0)
            assert flows.ok.mean() >= least_ok and (worst[flows.ok] <= 2 * rom.tolerance).all()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.thorough
def test_no_wrong_ok(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8, 80))
def test_no_wrong_ok_in_many_more(seed):
    check(seed)
