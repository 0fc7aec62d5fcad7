import os
import re
from pathlib import Path

import numpy as np
import pytest

import xrom

DATA = Path(__file__).parent / "data"
CASES = DATA / "cases"
FAULTS = DATA / "faults"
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
    ours = flows.velocity()
    exact = truth.velocity()
    return np.linalg.norm(ours - exact, axis=(-2, -1)) / np.linalg.norm(exact, axis=(-2, -1))


def missing_tool(reason):
    """A user may lack a compiler. CI may not."""
    if os.environ.get("XROM_REQUIRE_TOOLCHAIN"):
        pytest.fail(reason)
    pytest.skip(reason)


def edited_case(folder, source, **replacements):
    """The case in the file `source`, with the lines of some keys replaced."""
    text = source.read_text("utf-8").replace('file = "', f'file = "{source.parent.as_posix()}/')
    for key, value in replacements.items():
        text, count = re.subn(rf"(?m)^{key} = .*$", f"{key} = {value}", text)
        assert count == 1
    (folder / "edited.toml").write_text(text, "utf-8")
    return xrom.load_case(folder / "edited.toml")


def mixed(problem, count, seed=5):
    """Vertices, log-uniform draws where the range is positive, and uniform draws."""
    low, high = problem.bounds.T
    unit = np.random.default_rng(seed).random((3, count // 3, len(problem.bounds)))
    positive = low > 0
    logarithmic = low * (high / np.where(positive, low, high)) ** unit[1]
    spread = np.where(positive, logarithmic, low + (high - low) * unit[1])
    return np.vstack([np.where(unit[0] < 0.5, low, high), spread, low + (high - low) * unit[2]]).clip(low, high)


def true_errors(flows, truth, vanishing=()):
    """By name, against the full model. The pressure's is relative to the gauge pressure, and an output's to its
    largest magnitude.
    """
    errors = {"velocity": relative_error(flows, truth)} if "velocity" not in vanishing else {}
    if "pressure" not in vanishing:
        exact = truth.pressure()
        case = truth._flows.model.case
        mu = truth.parameters
        gauge = exact - (case.densities(mu) * case.ambient_pressures(mu))[:, None]
        errors["pressure"] = np.linalg.norm(flows.pressure() - exact, axis=1) / np.linalg.norm(gauge, axis=1)
    for name in set(truth._flows.model.case.transported) - set(vanishing):
        exact = truth.field(name)
        variation = np.linalg.norm(exact - exact.mean(axis=1, keepdims=True), axis=1)
        errors[name] = np.linalg.norm(flows.field(name) - exact, axis=1) / variation
    for name, exact in truth.outputs().items():
        if name not in vanishing:
            errors[name] = abs(flows.outputs()[name] - exact) / abs(exact).max()
    return errors


def assert_ok_is_right(flows, errors, tolerance):
    """Nearly all the flows are `ok`, and those that are have small true `errors`."""
    worst = np.max(list(errors.values()), axis=0)[flows.ok]
    assert flows.ok.mean() >= 0.95
    assert np.mean(worst <= 2 * tolerance) >= 0.99 and worst.max() <= 10 * tolerance


def assert_trustworthy(rom, mu, vanishing=()):
    """What `ok` promises, and that the estimates are near the true errors."""
    truth = rom.problem.solve(mu, 1e-10)
    for flows in (rom.solve(mu), rom.evaluate(mu)):
        errors = true_errors(flows, truth, vanishing)
        assert_ok_is_right(flows, errors, rom.tolerance)
        estimated = {"velocity": flows.error_estimate(), "pressure": flows.pressure_error_estimate()}
        estimated |= {name: flows.field_error_estimate(name) for name in rom.problem.field_names}
        for name, estimates in estimated.items():
            if name in errors and (measurable := errors[name] > 1e-7).any():
                ratio = estimates[measurable] / errors[name][measurable]
                assert np.mean((ratio >= 0.4) & (ratio <= 5)) >= 0.99, name
