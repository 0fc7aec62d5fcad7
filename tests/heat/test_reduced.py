"""Reduced models with heat, species and swirl, against the full model."""

import numpy as np
import pytest

import xrom

from ..helpers import assert_trustworthy, mixed, uniform
from . import cases


@pytest.mark.parametrize("name", cases.MODELS)
def test_ok_is_right(model_of, name):
    rom = model_of(name)
    assert_trustworthy(rom, mixed(rom.problem, 18))


@pytest.mark.parametrize("name", cases.MODELS)
def test_gradients(model_of, name):
    rom = model_of(name)
    point = uniform(rom.problem, 1)[0]
    widths = np.ptp(rom.problem.bounds, axis=1)
    steps = 1e-5 * np.diag(widths)
    above = rom.problem.solve(point + steps, 1e-12).outputs()
    below = rom.problem.solve(point - steps, 1e-12).outputs()
    for output, gradient in rom.solve(point).output_gradients().items():
        differences = (above[output] - below[output]) / 2e-5
        assert gradient * widths == pytest.approx(differences, abs=0.03 * abs(differences).max()), output


def test_kelvin_and_celsius_give_the_same_model(plate):
    celsius = xrom.train(cases.cold_plate(level=26.85, cells=(6, 3)), tol=3e-3)
    mu = uniform(plate.problem, 8)
    ours = celsius.evaluate(mu)
    theirs = plate.evaluate(mu)
    assert celsius.n_snapshots == plate.n_snapshots
    assert ours.field("temperature") + 273.15 == pytest.approx(theirs.field("temperature"), abs=1e-4)
    assert ours.outputs()["hottest"] + 273.15 == pytest.approx(theirs.outputs()["hottest"], abs=1e-4)
    assert ours.field_error_estimate("temperature") == pytest.approx(
        theirs.field_error_estimate("temperature"), rel=0.1
    )


def test_a_box_in_which_the_heat_can_be_switched_off():
    parameters = {"rate": [0.5, 2], "q": [0, 10], "a": 0}
    rom = xrom.train(cases.cold_plate(cells=(6, 3), parameters=parameters), tol=3e-3)
    flows = rom.evaluate([[1, 0], [1, 1e-3], [1, 5]])
    truth = rom.problem.solve(flows.parameters)
    assert flows.ok.all() and flows.field("temperature")[0] == pytest.approx(300, abs=1e-6)
    assert flows.outputs()["hottest"][1:] - 300 == pytest.approx(truth.outputs()["hottest"][1:] - 300, rel=5e-3)


def test_conduction_in_a_fluid_at_rest():
    problem = xrom.Problem(
        cases.with_base(),
        parameters={"k": [1, 10], "h": [0.5, 5]},
        solid="base",
        viscosity=1,
        boundary={"all": "no-slip"},
        heat={
            "conductivity": {"base": "k", "water": 1},
            "boundary": {"bottom": {"flux": "x^2"}, "top": {"transfer": "h", "ambient": 293}},
        },
        outputs={"peak": {"max": "temperature"}},
    )
    assert_trustworthy(xrom.train(problem), mixed(problem, 12), vanishing=("velocity", "pressure"))


@pytest.mark.slow
def test_a_box_that_spans_the_onset_of_rolls():
    problem = cases.layer([1000, 5000], cells=(6, 6))
    rom = xrom.train(problem)
    mu = np.array([[1000], [1400], [1680], [1750], [2000], [3000], [5000]])
    flows = rom.evaluate(mu)
    assert flows.ok[[0, 1, 4, 5, 6]].all()
    assert flows.outputs()["Nu"][flows.ok] == pytest.approx(problem.solve(mu).outputs()["Nu"][flows.ok], abs=2e-3)


def test_statistics_of_a_flow_with_no_heat():
    outputs = {
        "peak_shear": {"max": "wall_shear", "over": ["top", "bottom"]},
        "total": {"mean": "pressure + speed^2 / 2", "over": "left", "weight": "flow"},
        "loss": {"integral": "viscosity * shear_rate^2"},
        "backflow": {"min": "velocity_y"},
    }
    problem = xrom.Problem(
        xrom.rectangle((0, 3), (0, 1), (15, 6)),
        parameters={"nu": [0.02, 0.2], "skew": [-0.8, 0.8]},
        viscosity="nu",
        boundary={
            "left": {"velocity": ["y * (1 - y) * (4 + skew * (8 * y - 4))", 0]},
            "right": "outflow",
            "all": "no-slip",
        },
        outputs=outputs,
    )
    assert_trustworthy(xrom.train(problem), mixed(problem, 18))


def test_training_further(plate):
    finer = xrom.train(plate, tol=5e-4)
    assert finer.tolerance == 5e-4
    assert_trustworthy(finer, mixed(plate.problem, 9))


def test_a_product_whose_reaction_can_be_switched_off():
    species = {
        "fuel": {"diffusivity": "D", "source": "-k * fuel", "boundary": {"left": {"value": "y^2"}}},
        "made": {"diffusivity": "D", "source": "k * fuel", "boundary": {"left": {"value": 0}}},
    }
    parameters = {"D": [0.02, 0.1], "k": [0, 5]}
    problem = cases.reactor(parameters=parameters, species=species, viscosity=0.1, heat=None, outputs={})
    rom = xrom.train(problem)
    assert rom.info()["validation"]["passed"] and rom.n_snapshots < 40
    assert rom.evaluate([0.05, 0]).ok
    assert_trustworthy(rom, np.array([[0.02, 0.01], [0.1, 0.1], [0.05, 5]]))
