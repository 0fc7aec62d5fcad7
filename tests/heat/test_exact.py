"""The full model's temperature and species, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest

import xrom
from xrom._mesh.mesh import outline, side_nodes

from . import cases

# With u = (1, 0.5) or (1, 0), the field exp(x) cos(y) has these sources, for a diffusivity k.
PLANE = "exp(x) * (cos(y) - 0.5 * sin(y))"
ROUND = "exp(x) * (cos(y) + k * sin(y) / y)"


def errors_on_finer_meshes(kind, diffusivity, sizes):
    errors = []
    for n in sizes:
        mesh = (
            xrom.box(cells=(n, n, n), shape=kind)
            if kind in ("hex", "tet")
            else xrom.rectangle(cells=(n, n), shape="quad" if kind in ("round", "bent") else kind)
        )
        dimension = mesh.nodes.shape[1]
        wind = [1, 0] if kind == "round" else [1, 0.5, 0.2][:dimension]
        flow = xrom.Problem(
            mesh,
            axisymmetric=kind == "round",
            parameters={"k": diffusivity},
            viscosity=1,
            boundary={"all": {"velocity": wind}},
            shape={"all": {"move": ["0.1 * sin(3 * y)", "0.15 * x^2 * y"]}} if kind == "bent" else {},
            species={
                "c": {
                    "diffusivity": "k",
                    "source": ROUND if kind == "round" else PLANE,
                    "boundary": {"all": {"value": "exp(x) * cos(y)"}},
                }
            },
            outputs={"square": {"integral": "(c - exp(x) * cos(y))^2"}},
        ).solve()
        errors.append(np.sqrt(flow.outputs()["square"]))
    return errors


@pytest.mark.parametrize("diffusivity", [1, 0.02, 1e-6])
@pytest.mark.parametrize("kind", ["quad", "triangle", "round", "bent", "hex", "tet"])
def test_the_error_falls_at_the_elements_order(kind, diffusivity):
    coarse, fine = errors_on_finer_meshes(kind, diffusivity, (2, 4) if kind in ("hex", "tet") else (6, 12))
    least_order = 2.85 if diffusivity == 1 else 2.4  # Where convection rules, theory promises 2.5.
    assert np.log2(coarse / fine) > least_order and fine < 1e-3


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_a_quadratic_field_is_exact_at_any_peclet_number(shape):
    """Without the Laplacian in its stabilisation, it would not be."""
    flow = xrom.Problem(
        xrom.rectangle(cells=(3, 4), shape=shape, grading=(3, 0.5)),
        viscosity=1,
        boundary={"all": {"velocity": [1, 0.5]}},
        heat={
            "conductivity": 0.02,
            "source": "2 * x + y + 0.5 * x - 0.04",
            "boundary": {"all": {"temperature": "x^2 + x * y"}},
        },
    ).solve()
    x, y = flow.nodes().T
    assert flow.field("temperature") == pytest.approx(x**2 + x * y, abs=1e-10)


def test_conduction_through_a_solid_and_a_film():
    flow = xrom.Problem(
        cases.with_base(),
        solid="base",
        viscosity=1,
        fluid={"density": 7},
        boundary={"all": "no-slip"},
        heat={
            "specific_heat": 3,
            "conductivity": {"base": 10, "water": 2},
            "source": {"base": 8},
            "boundary": {"bottom": {"flux": 6}, "top": {"transfer": 5, "ambient": 293}},
        },
        outputs={name: {"heat_flow": name} for name in ("bottom", "floor", "top")} | {"peak": {"max": "temperature"}},
    ).solve()
    at_the_floor = 293 + 10 / 5 + 10 / 2
    assert flow.ok
    assert flow.field_at("temperature", [[1, 1], [1, 0]]) == pytest.approx([295, at_the_floor], abs=1e-9)
    assert list(flow.outputs().values()) == pytest.approx(
        [12, 20, -20, at_the_floor + (6 * 0.5 + 8 * 0.125) / 10], abs=1e-8
    )


def test_radiation_alone_sets_the_level():
    flow = xrom.Problem(
        xrom.rectangle(cells=(2, 2)),
        viscosity=1,
        boundary={"all": "no-slip"},
        heat={
            "conductivity": 50,
            "boundary": {"left": {"flux": 1000}, "right": {"flux": "5.67e-8 * (300^4 - temperature^4)"}},
        },
    ).solve()
    surface = (1000 / 5.67e-8 + 300**4) ** 0.25
    assert flow.field_at("temperature", [[0, 0], [1, 0]]) == pytest.approx([surface + 20, surface], rel=1e-9)


def test_a_conductivity_that_grows_with_the_temperature():
    ends = {"left": {"temperature": 1}, "right": {"temperature": 3}}
    mesh = xrom.rectangle(cells=(16, 1))
    heat = {"conductivity": "temperature", "boundary": ends}
    flow = xrom.Problem(
        mesh, viscosity=1, boundary={"all": "no-slip"}, heat=heat, outputs={"q": {"heat_flow": "right"}}
    ).solve()
    assert flow.field("temperature") == pytest.approx(np.sqrt(1 + 8 * flow.nodes()[:, 0]), rel=1e-4)
    assert flow.outputs()["q"] == pytest.approx(4, rel=1e-9)


def plug_flow(species, cells=(40, 1), **more):
    boundary = {"left": {"velocity": [1, 0]}, "right": "outflow", "all": "slip"}
    return xrom.Problem(xrom.rectangle(cells=cells), viscosity=1, boundary=boundary, species=species, **more)


def test_a_chain_of_eight_reactions():
    """Each decays into the next, so in plug flow they are Poisson's probabilities."""
    species = {
        f"c{i}": {
            "diffusivity": 1e-8,
            "source": f"3 * ({f'c{i - 1}' if i else 0} - c{i})",
            "boundary": {"left": {"value": int(i == 0)}},
        }
        for i in reversed(range(8))
    }
    flow = plug_flow(species).solve()
    exact = np.exp(-3) * np.cumprod([1, *(3 / np.arange(1, 8))])
    assert [flow.field_at(f"c{i}", [1, 0.5]) for i in range(8)] == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("rate", [2, 100])
def test_a_reaction_of_the_second_order(rate):
    species = {
        name: {"diffusivity": 1e-8, "source": f"-{rate} * a * b", "boundary": {"left": {"value": value}}}
        for name, value in (("a", 1), ("b", 1))
    }
    flow = plug_flow(species, cells=(200, 1)).solve()
    assert flow.ok and flow.field_at("a", [1, 0.5]) == pytest.approx(1 / (1 + rate), rel=1e-3)


@pytest.mark.parametrize(("strength", "status"), [(3.4, "ok"), (3.6, "not converged")])
def test_a_thermal_runaway_has_no_answer(strength, status):
    """Bratu's problem has solutions up to 3.5138."""
    heat = {
        "conductivity": 1,
        "source": f"{strength} * exp(temperature)",
        "boundary": {side: {"temperature": 0} for side in ("left", "right")},
    }
    problem = xrom.Problem(xrom.rectangle(cells=(8, 1)), viscosity=1, boundary={"all": "no-slip"}, heat=heat)
    if status == "ok":
        assert problem.solve().status == status
    else:
        with pytest.warns(xrom.XromWarning, match="did not converge"):
            assert problem.solve().status == status


def test_a_species_that_feeds_itself_can_be_unstable():
    ends = {side: {"value": 1} for side in ("left", "right")}
    species = {"c": {"diffusivity": 1, "source": "12 * c", "boundary": ends}}
    flow = xrom.Problem(xrom.rectangle(cells=(8, 2)), viscosity=1, boundary={"all": "no-slip"}, species=species).solve()
    assert flow.status == "unstable" and flow.growth_rate() == pytest.approx(12 - np.pi**2, rel=1e-3)


def test_a_viscosity_that_depends_on_the_temperature():
    """Between a sliding wall and one at rest the stress is uniform, so the velocity's slope goes with exp(2 y)."""
    flow = xrom.Problem(
        xrom.rectangle(cells=(2, 12)),
        viscosity="exp(-(temperature - 300) / 25)",
        boundary={"left": {"periodic": "right"}, "top": {"velocity": [1, 0]}, "bottom": "no-slip"},
        heat={"conductivity": 1, "boundary": {"bottom": {"temperature": 300}, "top": {"temperature": 350}}},
    ).solve()
    assert flow.ok and flow.velocity()[:, 0] == pytest.approx(np.expm1(2 * flow.nodes()[:, 1]) / np.expm1(2), abs=2e-5)


@pytest.mark.parametrize("shape", ["quad", "triangle"])
def test_a_sharp_layer_at_a_peclet_number_of_10000_does_not_overshoot_wildly(shape):
    flow = xrom.Problem(
        xrom.rectangle(cells=(16, 16), shape=shape),
        viscosity=1,
        boundary={"all": {"velocity": [0.8, 0.6]}},
        species={
            "c": {
                "diffusivity": 1e-4,
                "boundary": {
                    "left": {"value": "0.5 + 0.5 * sign(y - 0.2)"},
                    "bottom": {"value": 0},
                    "right": {"value": 0},
                },
            }
        },
    ).solve()
    assert flow.ok and flow.field("c").min() > -0.15 and flow.field("c").max() < 1.3
    assert flow.field_at("c", [[0.3, 0.9], [0.7, 0.2]]) == pytest.approx([1, 0], abs=0.01)


def distorted(mesh, seed):
    """With its inner nodes moved smoothly at random, so that its cells are curved."""
    rng = np.random.default_rng(seed)
    nodes = mesh.nodes + 0.02 * np.sin(mesh.nodes @ rng.normal(0, 3, (mesh.nodes.shape[1],) * 2))
    on_outline = side_nodes(mesh, outline(mesh))
    nodes[on_outline] = mesh.nodes[on_outline]
    return replace(mesh, nodes=nodes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["quad", "triangle", "round quad", "round triangle", "hex", "tet"])
def test_heat_balances(kind, seed):
    rng = np.random.default_rng(seed)
    is_3d = kind in ("hex", "tet")
    mesh = (
        xrom.box((0, 2), cells=(3, 2, 2), shape=kind)
        if is_3d
        else xrom.rectangle((0, 2), (0.5, 1.5), (7, 5), kind.split()[-1])
    )
    jet = "0.5 + 9 * y * (1 - y) * z * (1 - z)" if is_3d else "0.5 + 3 * (y - 0.5) * (1.5 - y)"
    walls = {
        "left": {"temperature": f"300 + {rng.normal()} * y"},
        "top": {"temperature": 310},
        "bottom": {"transfer": rng.uniform(0.1, 1), "ambient": 280, "flux": rng.normal()},
    }
    flow = xrom.Problem(
        distorted(mesh, seed) if kind == "quad" else mesh,
        axisymmetric="round" in kind,
        fluid={"density": 2},
        viscosity=0.1,
        boundary={
            "left": {"velocity": [jet, 0, 0][: 2 + is_3d]},
            "right": "outflow",
            "top": "slip",
            "all": {"velocity": [0.5, 0, 0][: 2 + is_3d]},
        },
        heat={"specific_heat": 3, "conductivity": 10 ** rng.uniform(-2, 0), "source": "4 * x", "boundary": walls},
        outputs={name: {"heat_flow": name} for name in walls}
        | {
            "made": {"integral": "4 * x"},
            "carried": {"integral": "-6 * (temperature - 300)", "over": ["left", "right"], "weight": "flow"},
        },
    ).solve(tol=1e-12)
    parts = np.array(list(flow.outputs().values()))
    assert abs(parts.sum()) < 1e-8 * abs(parts).max()


def test_an_inlet_that_touches_a_good_conductor_does_not_drain_it():
    heat = {"conductivity": {"all": 0.01, "base": 10}, "boundary": {"inlet": {"temperature": 0}, "bottom": {"flux": 1}}}
    outputs = {"peak": {"max": "temperature"}, "back": {"heat_flow": "inlet"}}
    flow = cases.cold_plate(cells=(16, 24), heat=heat, outputs=outputs, parameters={"rate": 2, "a": 0}).solve()
    assert -0.2 * 2 < flow.outputs()["back"] <= 0
