"""An answer whose moves, viscosities or loads training never saw is right, or it is not ok."""

import numpy as np
import pytest

import xrom
from xrom._api.model import unwrap_model

from ..helpers import FAULTS, mixed, true_errors

BLOB = "exp(-((x - 2.2)^2 + (y - 0.15)^2) / 0.1^2)"
SPIKE = "exp(-((a - 0.137) / 1e-5)^2)"  # No sample of training comes near it.
HILL = {"bottom": {"move": [0, "0.5 * a * exp(-((x - 1) / 0.4)^2)"]}}
WALLS = {"left": {"flow_rate": 1}, "right": "outflow", "all": "no-slip"}
UNSEEN = {
    "a move that splits": {"shape": {"bottom": {"move": [0, f"{HILL['bottom']['move'][1]} + 0.1 * {SPIKE} * {BLOB}"]}}},
    "a move that does not": {"shape": {"all": {"move": [0, f"0.3*a*y*sin(x) + 0.02 * {BLOB} * sin(y * 9 * {SPIKE})"]}}},
    "a viscosity": {"viscosity": f"0.1 * (1 + 10 * {SPIKE} * {BLOB})"},
    "a viscosity that splits": {
        "viscosity": f"0.1 + {SPIKE} * {BLOB}",
        "shape": None,
        "force": {"all": [0, "sin(a*x)"]},
    },
    "a law": {"viscosity": f"0.1 * (1 + 10 * {SPIKE} * {BLOB} / (1 + shear_rate))"},
    "a force": {"force": {"all": [f"20 * {SPIKE} * {BLOB}", -9.81]}},
    "a pressure": {"boundary": WALLS | {"right": {"pressure": f"101325 + {SPIKE} * exp(-((y - 0.3) / 0.1)^2)"}}},
    "a jet": {"boundary": WALLS | {"top": {"velocity": [f"{SPIKE} * exp(-((x - 2.2) / 0.1)^2)", 0]}}},
    "an affine viscosity": {"viscosity": f"0.1 + a + {SPIKE} * {BLOB}", "shape": None},
    "an affine force": {"viscosity": "0.1 + a", "force": {"all": [f"20 * {SPIKE} * {BLOB}", 0]}, "shape": None},
}
QUICK = ("a move that splits", "a viscosity", "an affine viscosity")


def channel(name):
    sections = {"viscosity": 0.1, "boundary": WALLS, "shape": HILL, "outputs": {"dp": {"pressure": "left"}}}
    return xrom.Problem(xrom.rectangle((0, 3), (0, 1), (12, 4)), parameters={"a": [0, 0.3]}, **sections | UNSEEN[name])


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.thorough) for name in UNSEEN]
)
def test_data_that_only_one_sample_has(name):
    rom = xrom.train(channel(name))
    mu = np.array([[0.137], [0.136]])
    flows = rom.evaluate(mu)
    errors = true_errors(flows, rom.problem.solve(mu))["velocity"]
    assert errors[0] > 2e-3 > errors[1]
    assert flows.ok.tolist() == [False, True]
    if not unwrap_model(rom).case.affine:  # The check turns away this sample, and hardly any other.
        quick = unwrap_model(rom).quick_answers(np.vstack([mu, mixed(rom.problem, 90)]), 0).errors.fields[:, 0]
        assert np.isinf(quick[0]) and np.isfinite(quick[1:]).mean() > 0.98


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("case", "samples", "at", "right"),
    [
        ("unseen-move.toml", None, [0.37, 0.02], 0.81182),
        ("unseen-viscosity/case.toml", "unseen-viscosity/samples.csv", [0.08844022, 0.00251083, 0.03247353], 1.27135),
    ],
    ids=["move", "viscosity"],
)
def test_the_reported_cases(case, samples, at, right):
    given = samples and np.loadtxt(FAULTS / samples, delimiter=",", skiprows=1)
    rom = xrom.train(xrom.load_case(FAULTS / case), samples=given)
    assert not rom.evaluate(at).ok
    assert rom.evaluate(at, fallback=True).outputs()["dp"] == pytest.approx(right, rel=1e-5)


def test_an_unseen_move_that_folds_the_mesh_spoils_only_its_own_sample():
    move = f"0.5 * a * exp(-((x - 1) / 0.4)^2) + 2 * exp(-((x - 2.25) / 0.05)^2) * sin(x * {SPIKE})"
    problem = xrom.Problem(
        xrom.rectangle((0, 3), (0, 1), (6, 3)),
        parameters={"a": [0, 0.3]},
        viscosity=0.1,
        boundary=WALLS,
        shape={"bottom": {"move": [0, move]}},
    )
    with pytest.warns(xrom.XromWarning, match="the mesh folds"):
        flows = xrom.train(problem, tol=1e-2).evaluate([[0.137], [0.136]])
    assert flows.status.tolist() == ["the mesh folds", "ok"]


@pytest.mark.parametrize(
    "sections",
    [
        {"porous": {"all": {"permeability": f"1 / (1 + 300 * {SPIKE} * {BLOB})"}}},
        {"boundary": WALLS | {"right": {"resistance": f"1 + 10 * {SPIKE}"}}},
    ],
    ids=["drag", "resistance"],
)
def test_no_quick_estimate_is_given_for_an_unseen_drag_or_resistance(sections):
    arguments = {"parameters": {"a": [0, 0.3]}, "viscosity": "0.1 + a", "boundary": WALLS} | sections
    rom = xrom.train(xrom.Problem(xrom.rectangle((0, 3), (0, 1), (6, 3)), **arguments), tol=1e-2)
    estimates = unwrap_model(rom).quick_answers(np.array([[0.137], [0.136]]), 0).errors.worst_field()
    assert np.isfinite(estimates).tolist() == [False, True]
