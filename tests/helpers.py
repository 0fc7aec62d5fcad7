import os
from pathlib import Path

import numpy as np
import pytest

import xrom

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
CYLINDER = ROOT / "examples" / "cylinder"


def channel(cells=(6, 3), shape="triangle", **changes):
    sections = {
        "parameters": {"nu": [0.05, 0.5], "tilt": [-0.5, 0.5], "speed": [0.5, 1.5], "push": [-1, 1]},
        "viscosity": "nu * (1 + tilt*(x - 1))",
        "boundary": {
            "left": {"velocity": ["speed * 4*y*(1 - y)", "0.3*sin(push) * y*(1 - y)"]},
            "top": "no-slip",
            "bottom": "no-slip",
            "right": "outflow",
        },
        "force": {"all": ["0", "push^2 * x"]},
        "outputs": {
            "drag": {"force": "top", "component": "x"},
            "thrust": {"force": "left", "component": "x"},
            "p": {"pressure": [0.5, 0.4]},
            "v": {"velocity": [1.1, 0.3], "component": "y"},
            "out": {"flux": "right"},
            "energy": {"integral": "kinetic-energy"},
        },
    }
    return xrom.Problem(xrom.rectangle((0, 2), (0, 1), cells, shape), **sections | changes)


def uniform(problem, count, seed=7):
    low, high = problem.bounds.T
    return np.random.default_rng(seed).uniform(low, high, (count, len(low)))


def hard_samples(m, count, seed=11):
    """Vertices, log-uniform and uniform draws of the cavity's box, and all blocks at 0.01 and at 0.02."""
    unit = np.random.default_rng(seed).random((3, count // 3, m))
    return np.vstack([0.01 ** unit[0].round(), 0.01 ** unit[1], 0.01 + 0.99 * unit[2], [[0.01] * m, [0.02] * m]])


def relative_error(flows, truth):
    ours, exact = flows.velocity(), truth.velocity()
    return np.linalg.norm(ours - exact, axis=(-2, -1)) / np.linalg.norm(exact, axis=(-2, -1))


def missing_tool(reason):
    """A user may lack a compiler. CI may not."""
    if os.environ.get("XROM_REQUIRE_TOOLCHAIN"):
        pytest.fail(reason)
    pytest.skip(reason)
