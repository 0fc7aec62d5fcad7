"""Natural convection and ducts, against published values. bench/heat.py has the finer meshes."""

import numpy as np
import pytest

import xrom

from . import cases


@pytest.mark.parametrize(("rayleigh", "nusselt"), [(1e3, 1.118), (1e4, 2.24475), (1e5, 4.52164), (1e6, 8.82513)])
def test_the_heated_square(rayleigh, nusselt):
    flow = cases.heated_square(rayleigh, cells=16).solve()
    assert flow.ok
    assert flow.outputs()["hot"] == pytest.approx(nusselt, rel=1e-3)
    assert flow.outputs()["cold"] == pytest.approx(-flow.outputs()["hot"], rel=1e-8)


def test_the_same_in_air_in_si_units_with_its_whole_weight():
    side = 0.02
    rise = 1e4 * 1.8e-5 * (1.8e-5 / cases.AIR) / (1.2**2 * 9.81 / 300 * side**3)
    conductivity = 1.8e-5 * 1005 / cases.AIR
    flow = xrom.Problem(
        xrom.rectangle((0, side), (0, side), (12, 12), grading=[cases.TO_BOTH_WALLS] * 2),
        fluid={"density": 1.2},
        viscosity=1.8e-5,
        boundary={"all": "no-slip"},
        force={"all": [0, "-9.81 * 1.2 * (1 - (temperature - 300) / 300)"]},
        heat={
            "specific_heat": 1005,
            "conductivity": conductivity,
            "boundary": {"left": {"temperature": 300 + rise}, "right": {"temperature": 300}},
        },
        outputs={"watts": {"heat_flow": "left"}},
    ).solve()
    assert flow.ok and flow.outputs()["watts"] / (conductivity * rise) == pytest.approx(2.24475, rel=1e-3)


@pytest.mark.parametrize(("ratio", "nusselt"), [(0.2, 4.623), (5, 4.318)])
def test_the_square_with_a_block(ratio, nusselt):
    mesh = xrom.rectangle(cells=(24, 24))
    mesh = cases.with_groups(mesh, regions={"block": lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.25})
    flow = cases.heated_square(1e5, mesh=mesh, conductivity={"all": 1, "block": ratio}, solid=["block"]).solve()
    assert flow.ok and flow.outputs()["hot"] == pytest.approx(nusselt, rel=2e-3)
    assert not flow.velocity_at([0.5, 0.6]).any()


@pytest.mark.thorough
def test_the_heated_cube():
    mesh = xrom.box(cells=(6, 6, 6), grading=[(2, 0.5)] * 3)
    flow = cases.heated_square(1e4, mesh=mesh, force={"all": [0, f"Ra * {cases.AIR} * temperature", 0]}).solve()
    assert flow.outputs()["hot"] == pytest.approx(2.0542, rel=3e-3)


def test_rolls_begin_at_1708():
    below, above = cases.layer([1000, 2000]).solve([[1707.762 * 0.998], [1707.762 * 1.002]])
    assert below.ok and abs(below.velocity()).max() < 1e-8 and -0.1 < below.growth_rate() < 0
    assert above.ok and above.outputs()["Nu"] > 1.001


@pytest.mark.parametrize(("rayleigh", "nusselt"), [(2000, 1.212), (5000, 2.116), (10000, 2.661)])
@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_heated_from_below_the_answer_is_the_rolls(rayleigh, nusselt, shape):
    flow = cases.layer(rayleigh, shape=shape, cells=(12, 12)).solve()
    assert flow.ok and flow.outputs()["Nu"] == pytest.approx(nusselt, rel=4e-3)


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_rolls_in_a_periodic_layer(shape):
    flow = cases.layer(5000, 2 * np.pi / 3.117, (16, 10), {"left": {"periodic": "right"}}, shape).solve()
    assert flow.ok and flow.outputs()["Nu"] == pytest.approx(2.116, rel=4e-3)
    assert flow.error_estimate() < 1e-5  # They could lie anywhere along the period.


def test_a_square_heated_from_below_has_one_roll():
    flow = cases.layer(1e4, 1, (12, 12), {"all": "no-slip"}).solve()
    assert flow.ok and flow.outputs()["Nu"] == pytest.approx(2.158, rel=1e-3)


def test_heated_from_above_it_stays_at_rest():
    flow = cases.layer(-1e5).solve()
    assert flow.ok and flow.outputs()["Nu"] == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    ("round_", "condition", "nusselt"),
    [
        (True, {"temperature": 0}, 3.6567935),
        (True, {"flux": 1e-4}, 48 / 11),
        (False, {"temperature": 0}, 7.5407),
        (False, {"flux": 1e-4}, 140 / 17),
    ],
)
def test_developed_ducts(round_, condition, nusselt):
    assert cases.nusselt_of_duct(condition, round_=round_) == pytest.approx(nusselt, rel=3e-4)
