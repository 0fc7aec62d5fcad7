"""Outputs of any expression, and solids."""

import numpy as np
import pytest

import xrom

from . import cases


def poiseuille(outputs, **changes):
    """u = 6 y (1 - y), at one atmosphere, with a density of 2 and a viscosity of 0.5."""
    sections = {
        "fluid": {"density": 2},
        "viscosity": 0.5,
        "boundary": {"left": {"flow_rate": 1}, "right": {"pressure": 101325}, "all": "no-slip"},
    }
    mesh = cases.with_groups(
        xrom.rectangle((0, 2), (0, 1), (4, 4)),
        regions={"front": lambda x, y: x < 1},
        boundaries={"middle": lambda x, y: abs(x - 1) < 1e-9},
    )
    return xrom.Problem(mesh, outputs=outputs, **sections | changes)


EXACT = [
    ({"max": "speed"}, 1.5),
    ({"min": "velocity_x - y", "over": "front"}, -1),
    ({"max": "wall_shear", "over": "top"}, 3),
    ({"mean": "wall_shear", "over": ["top", "bottom"]}, 3),
    ({"max": "shear_rate"}, 6),
    ({"integral": "viscosity * shear_rate^2"}, 12),
    ({"integral": 1, "over": "front"}, 1),
    ({"integral": "x * y", "over": "middle"}, 0.5),
    ({"mean": "pressure", "over": "front"}, 101325 + 9),
    ({"integral": "pressure", "over": "front"}, 101325 + 9),
    ({"max": "pressure - 101325"}, 12),
    ({"mean": "pressure + speed^2", "over": "middle", "weight": "flow"}, 101325 + 6 + 54 / 35),
    ({"mean": lambda y, velocity_x: y * velocity_x}, 0.5),
    ({"value": "sqrt(pressure) + velocity_y", "at": [1, 0.3]}, np.sqrt(101331)),
    ({"value": "viscosity * shear_rate * x", "at": [0.3, 0.1]}, 0.72),
    ({"value": "speed * x", "at": [0.3, 0.1], "attached": False}, 0.162),
]


@pytest.mark.parametrize("moves", [False, True])
def test_statistics_of_poiseuille_flow(moves):
    """A move that only slides the nodes along leaves all of them as they are."""
    outputs = {f"out{number}": entry for number, (entry, _) in enumerate(EXACT)}
    sliding = {"all": {"move": ["0.2 * x * (x - 1) * (x - 2)", 0]}} if moves else {}
    flow = poiseuille(outputs, shape=sliding).solve(tol=1e-12)
    assert flow.ok
    for found, (entry, exact) in zip(flow.outputs().values(), EXACT, strict=True):
        assert found == pytest.approx(exact, abs=2e-6), entry


def test_a_parameter_keeps_its_meaning_under_a_new_name():
    outputs = {"own": {"max": "speed * temperature + velocity_x"}}
    assert poiseuille(outputs, parameters={"speed": 2, "temperature": 5}).solve().outputs()["own"] == pytest.approx(
        11.5
    )


def test_an_expression_with_no_value_is_not_ok():
    assert poiseuille({"root": {"min": "sqrt(speed - 1)"}}).solve().status == "an output is not finite"


def test_the_shear_rate_on_the_axis_has_the_hoop_strain():
    """In the flow (-2 x, y) towards a wall that slips, the shear rate is the root of 12 everywhere."""
    outputs = {
        "least": {"min": "shear_rate"},
        "most": {"max": "shear_rate", "over": "bottom"},
        "at": {"value": "shear_rate", "at": [0.5, 0]},
    }
    boundary = {"bottom": "symmetry", "all": {"velocity": ["-2 * x", "y"]}}
    flow = xrom.Problem(
        xrom.rectangle(cells=(3, 3)), axisymmetric=True, viscosity=1e6, boundary=boundary, outputs=outputs
    ).solve()
    assert list(flow.outputs().values()) == pytest.approx([np.sqrt(12)] * 3, rel=1e-5)


@pytest.mark.parametrize("enclosed", [False, True])
def test_a_solid_is_the_same_as_leaving_it_out(enclosed):
    ends = {"inlet": {"flow_rate": 1}, "outlet": {"pressure": 100}}
    conditions = {"top": {"velocity": ["x * (2 - x)", 0]}, "all": "no-slip"} | ({} if enclosed else ends)
    outputs = {
        "drag": {"force": "floor", "component": "x"},
        "lift": {"force": "floor", "component": "y"},
        "turn": {"moment": "floor", "about": [0, 0]},
        "shear": {"shear": "floor"},
        "p_floor": {"pressure": "floor"},
        "p_at": {"pressure": [0.7, 0]},
        "p_mean": {"mean": "pressure + speed"},
    }
    sections = {"viscosity": "0.1 + y", "force": {"all": [0, "-x"]}, "boundary": conditions, "outputs": outputs}
    alone = xrom.rectangle((0, 2), (0, 1), (8, 4))
    groups = alone.boundaries
    groups |= {"inlet": groups["left"], "outlet": groups["right"], "floor": groups["bottom"]}
    exact = xrom.Problem(alone, **sections).solve(tol=1e-12)
    flow = xrom.Problem(cases.with_base(), solid=["base"], **sections).solve(tol=1e-12)
    assert flow.ok and flow.outputs() == pytest.approx(exact.outputs(), rel=1e-8)
    assert flow.growth_rate() == pytest.approx(exact.growth_rate(), rel=1e-4)
    assert flow.mesh_error_estimates() == pytest.approx(exact.mesh_error_estimates(), rel=0.1, abs=1e-8)


def test_a_species_stays_in_the_fluid_and_may_come_off_a_solid():
    dye = {"diffusivity": 0.1, "boundary": {"inlet": {"value": 2}, "floor": {"flux": 0.25}}}
    outputs = {
        "out": {"mean": "dye", "over": "outlet", "weight": "flow"},
        "back": {"species_flow": "inlet"},
        "least": {"min": "dye"},
    }
    boundary = {"inlet": {"flow_rate": 1}, "outlet": "outflow", "top": "no-slip"}
    sections = {"viscosity": 1, "solid": ["base"], "boundary": boundary, "species": {"dye": dye}, "outputs": outputs}
    flow = xrom.Problem(cases.with_base(), **sections).solve()
    found = flow.outputs()
    assert found["out"] == pytest.approx(2 + 0.5 + found["back"], rel=1e-8) and found["least"] > 1.99
    assert flow.field_at("dye", [1, -0.1]) == 0 and flow.field_at("dye", [1, 0]) > 2
    assert not flow.field("dye")[flow.nodes()[:, 1] < -1e-9].any()
